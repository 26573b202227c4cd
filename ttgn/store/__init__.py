"""Run folders and their formats, and users' text files."""
