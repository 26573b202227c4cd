"""Probability laws on the reference interval [-1, 1]. Densities hold up to a constant, and weights sum to one."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from ttgn.tensor.backend import namespace

Vector = Float[np.ndarray, " node"]
Rule = tuple[Vector, Vector]


@dataclass(frozen=True)
class Uniform:
    def density(self, reference: Any) -> Any:
        return namespace(reference).ones_like(reference, dtype=float)

    def quantile(self, probability: Vector) -> Vector:
        return 2 * probability - 1

    def gauss(self, count: int) -> Rule:
        nodes, weights = special.roots_legendre(count)
        return nodes, weights / 2


@dataclass(frozen=True)
class Normal:
    """The ends lie `cut` deviations from the mean."""

    cut: float

    def density(self, reference: Any) -> Any:
        return namespace(reference).exp(-((self.cut * reference) ** 2) / 2)

    def quantile(self, probability: Vector) -> Vector:
        return np.sqrt(2) * special.erfinv((2 * probability - 1) * special.erf(self.cut / np.sqrt(2))) / self.cut

    def gauss(self, count: int) -> Rule:
        fine, weights = gauss_rule(Uniform(), 2 * count + 100)
        return _condensed(fine, weights * self.density(fine), count)


@dataclass(frozen=True)
class Beta:
    alpha: float
    beta: float

    def density(self, reference: Any) -> Any:
        # Scaled to 1 at the mean, since large exponents would overflow.
        mean = 2 * self.alpha / (self.alpha + self.beta)
        xp = namespace(reference)
        factors = ((self.alpha - 1, (1 + reference) / mean), (self.beta - 1, (1 - reference) / (2 - mean)))
        with np.errstate(divide="ignore"):
            return xp.exp(sum((power * xp.log(base) for power, base in factors if power), 0.0 * reference))

    def quantile(self, probability: Vector) -> Vector:
        return 2 * special.betaincinv(self.alpha, self.beta, probability) - 1

    def gauss(self, count: int) -> Rule:
        """From the recurrence of the Jacobi polynomials. SciPy's rule overflows for a narrow law."""
        a, b, n = self.beta - 1, self.alpha - 1, np.arange(1, count)
        s = 2 * n + a + b
        diagonal = np.concatenate([[(b - a) / (a + b + 2)], (b * b - a * a) / (s * (s + 2))])
        ratio = np.concatenate([[1.0], (n + a + b)[1:] / (s - 1)[1:]])[: count - 1]  # The first may be 0/0.
        nodes, vectors = linalg.eigh_tridiagonal(diagonal, 2 / s * np.sqrt(n * (n + a) * (n + b) * ratio / (s + 1)))
        return nodes, vectors[0] ** 2


@dataclass(frozen=True)
class Triangular:
    mode: float

    def density(self, reference: Any) -> Any:
        xp = namespace(reference)
        flanks = [(1 + side * reference) / (1 + side * self.mode) for side in (-1, 1) if side * self.mode != -1]
        return xp.minimum(flanks[0], flanks[-1])

    def quantile(self, probability: Vector) -> Vector:
        rising = np.sqrt(2 * probability * (1 + self.mode)) - 1
        return np.where(rising < self.mode, rising, 1 - np.sqrt(2 * (1 - probability) * (1 - self.mode)))

    def gauss(self, count: int) -> Rule:
        """On each flank the density is linear, so a Legendre rule there is exact."""
        nodes, weights = gauss_rule(Uniform(), count + 1)
        flanks = [(start, width) for start, width in ((-1, 1 + self.mode), (self.mode, 1 - self.mode)) if width]
        fine = np.concatenate([start + width * (nodes + 1) / 2 for start, width in flanks])
        return _condensed(fine, np.concatenate([width * weights for _, width in flanks]) * self.density(fine), count)


Law = Uniform | Normal | Beta | Triangular


@functools.cache
def gauss_rule(law: Law, count: int) -> Rule:
    return law.gauss(count)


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


def _condensed(fine: Vector, weights: Vector, count: int) -> Rule:
    """Golub and Welsch, with the Jacobi matrix taken from a finer rule."""
    basis = orthonormal_polynomials(fine, weights, count)
    nodes, vectors = linalg.eigh(basis.T @ (fine[:, None] * basis))
    return nodes, vectors[0] ** 2
