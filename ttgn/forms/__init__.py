"""A problem and its bases as operator and data: in the strong form or the weak."""
