"""An orthonormal basis of a core's features, in which its head is a well-conditioned linear unknown."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ttgn.model.model import Core, combined
from ttgn.tensor.linalg import svd, triangular_factor

# Combinations of features weaker than this are roundoff, in a layer of width 32. Wider ones are steeper and noisier.
FEATURE_CUT = 1e-15


@dataclass(frozen=True)
class Basis:
    """The functions features @ whitening @ rotation, sorted from smooth to rough.

    The factors are never multiplied out: the whitening has columns up to 1 / FEATURE_CUT, whose rounding
    errors the rotation would spread over all functions.
    """

    whitening: Float[np.ndarray, "feature function"]
    rotation: Float[np.ndarray, "function function"]
    stiffness: Float[np.ndarray, " function"]  # Each function's Sobolev norm, relative to the smoothest.

    @property
    def size(self) -> int:
        return len(self.rotation)

    def functions(self, table: Float[np.ndarray, "*batch feature"]) -> Float[np.ndarray, "*batch function"]:
        return combined(combined(table, self.whitening), self.rotation)

    def head(self, coefficients: Float[np.ndarray, "function output"]) -> Float[np.ndarray, "feature output"]:
        return self.whitening @ (self.rotation @ coefficients)


def orthonormal_basis(
    core: Core,
    rule: tuple[np.ndarray, np.ndarray],
    order: int,
    targets: Float[np.ndarray, "node function"] | None = None,
    cut: float = FEATURE_CUT,
) -> Basis:
    """A basis that is orthonormal under the quadrature `rule`, and orthogonal in the derivatives up to `order`.

    The second property makes the conditioning of a differential operator a matter of diagonal scaling.
    With `targets`, weighted values at the nodes, the basis spans only the features' best fits to those.
    """
    nodes, weights = rule
    table = core.table(nodes, order) * np.sqrt(weights)[:, None, None]
    left, singular, right = svd(table[:, 0])
    kept = singular > cut * max(1.0, len(singular) / 32) * singular[0]
    whitening = right[kept].T / singular[kept]
    if targets is not None:
        whitening = whitening @ np.linalg.qr(left[:, kept].T @ targets)[0]
    if order == 0:
        return Basis(whitening, np.eye(whitening.shape[1]), np.ones(whitening.shape[1]))
    roughness = table[:, 1:].reshape(-1, len(whitening)) @ whitening
    _, seminorms, rotation = svd(triangular_factor(roughness))
    norms = np.hypot(1, seminorms[::-1])
    return Basis(whitening, rotation[::-1].T, norms / norms[0])
