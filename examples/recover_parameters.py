"""Recover a permeability's parameters from noisy point measurements, through the surrogate's derivatives."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

import ttgn

PROBLEM = {
    "space": {"x": [0, 1]},
    "parameters": {"xi": {"count": 3, "range": [-1, 1]}},
    "define": {"a": "1 + 0.4*sum(xi[j]*sin(j*pi*x)/j for j in range(1, 4))"},
    "equation": "-div(a*grad(u)) = 1",
    "conditions": [{"where": "boundary", "holds": "u = 0"}],
}
TRUTH = np.array([0.6, -0.4, 0.3])
SENSORS = np.linspace(0.05, 0.95, 19)
NOISE = 1e-4


def measure(xi: Float[np.ndarray, "3"], rng: np.random.Generator) -> Float[np.ndarray, " sensor"]:
    """Simulated sensors, by quadrature and not by the surrogate: u' = (c - x) / a."""
    edges = np.linspace(0, 1, 4001)
    x = (edges[1:] + edges[:-1]) / 2
    a = 1 + 0.4 * sum(xi[j - 1] * np.sin(j * np.pi * x) / j for j in (1, 2, 3))
    slope = (np.sum(x / a) / np.sum(1 / a) - x) / a
    return np.interp(SENSORS, edges[1:], np.cumsum(slope) / len(x)) + NOISE * rng.normal(size=len(SENSORS))


def recover() -> tuple[Float[np.ndarray, "3"], Float[np.ndarray, "3"]]:
    """The estimate and its standard errors."""
    data = measure(TRUTH, np.random.default_rng(0))
    at_sensors = ttgn.solve(PROBLEM, tol=1e-4).at_points(SENSORS[:, None])
    with jax.enable_x64(True):
        jacobian = jax.jit(jax.jacfwd(at_sensors))
        fit = least_squares(lambda xi: at_sensors(xi) - data, np.zeros(3), jacobian, bounds=(-1, 1), gtol=1e-14)
    return fit.x, NOISE * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


if __name__ == "__main__":
    for true, found, error in zip(TRUTH, *recover()):
        print(f"true {true:+.3f}   recovered {found:+.3f} ± {error:.3f}")
