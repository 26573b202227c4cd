"""The course of a run in the strong form."""
