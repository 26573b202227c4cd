"""Tensor trains. Knows no PDE and no network."""
