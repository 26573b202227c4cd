"""The course of a run in the weak form."""
