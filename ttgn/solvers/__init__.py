"""A fixed discretisation in, a better model out. No policy."""
