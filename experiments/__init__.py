"""The paper's figures and the benchmarks. Run from a checkout, through make."""
