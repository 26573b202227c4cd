"""Benchmarks: each section measures some targets, with its yardsticks in the same run."""
