"""Coordinates, their probability measures and their quadrature rules.

Rules live on the reference interval [-1, 1], and their weights sum to one.
"""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

Vector = Float[np.ndarray, " node"]
Kind = Literal["space", "time", "parameter"]

LOWER, UPPER = -1, 1


@dataclass(frozen=True)
class Axis:
    """One coordinate. With a `cut` it is normal, and the ends lie that many deviations from the mean."""

    name: str
    kind: Kind
    lower: float
    upper: float
    cut: float | None = None

    @property
    def centre(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    def end(self, side: int) -> float:
        return self.lower if side == LOWER else self.upper

    def physical(self, reference: Vector) -> Vector:
        # Exact at both ends, where a square root or a logarithm would notice the last bit.
        return (self.lower * (1 - reference) + self.upper * (1 + reference)) / 2

    def reference(self, physical: Vector) -> Vector:
        return (physical - self.centre) / self.half_width

    def gauss(self, count: int) -> tuple[Vector, Vector]:
        return _gauss_rule(count, self.cut)

    def midpoints(self, count: int) -> tuple[Vector, Vector]:
        nodes = (2 * np.arange(count) + 1) / count - 1
        density = _density(nodes, self.cut)
        return nodes, density / density.sum()

    def sample(self, count: int, rng: np.random.Generator) -> Vector:
        uniform = rng.uniform(-1, 1, count)
        if self.cut is None:
            return uniform
        return np.sqrt(2) * special.erfinv(uniform * special.erf(self.cut / np.sqrt(2))) / self.cut


def orthonormal_polynomials(nodes: Vector, weights: Vector, count: int) -> Float[np.ndarray, "node degree"]:
    """√weight times the first polynomials that are orthonormal under a rule, by Lanczos."""
    basis = np.zeros((len(nodes), count))
    vector = np.sqrt(weights)
    for degree in range(count):
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        basis[:, degree] = vector / np.linalg.norm(vector)
        vector = nodes * basis[:, degree]
    return basis


def _density(nodes: Vector, cut: float | None) -> Vector:
    return np.exp(-(((cut or 0.0) * nodes) ** 2) / 2)


@functools.cache
def _gauss_rule(count: int, cut: float | None) -> tuple[Vector, Vector]:
    if cut is None:
        nodes, weights = special.roots_legendre(count)
        return nodes, weights / 2
    # Golub and Welsch, with the Jacobi matrix taken from a far finer rule.
    fine, weights = _gauss_rule(2 * count + 100, None)
    basis = orthonormal_polynomials(fine, weights * _density(fine, cut), count)
    nodes, vectors = linalg.eigh(basis.T @ (fine[:, None] * basis))
    return nodes, vectors[0] ** 2
