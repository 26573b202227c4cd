"""Galerkin solves of the weak form: sweeps on trains, and Newton's method on few axes."""
