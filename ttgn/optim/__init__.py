"""Gauss-Newton steps, sweeps, Adam, and the plan that strings them together."""
