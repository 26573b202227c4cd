"""Block LOBPCG for the lowest eigenvalues of a symmetric pencil.

SciPy's version stops on the plain residual, which graded pieces make huge, and cannot take a mere two iterations
from a guess that lacks rank. This one measures the residual by the preconditioner, and drops dependent directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Block = Float[np.ndarray, "entry vector"]
Map = Callable[[Block], Block]

# Directions of a search space that are this nearly dependent, in the square, are dropped.
DEPENDENT = 1e-12


class Eigenpairs(NamedTuple):
    """The vectors are orthonormal under B. `errors` are the roots of what the values can still gain, relatively."""

    values: Float[np.ndarray, " vector"]
    vectors: Block
    errors: Float[np.ndarray, " vector"]


def lowest(
    stiffness: Map, mass: Map, inverse: Map, guess: Block, tolerances: np.ndarray, max_iterations: int
) -> Eigenpairs:
    """As many pairs as there are `tolerances`, or as the space has."""

    def with_images(vectors: Block) -> Float[np.ndarray, "3 entry vector"]:
        return np.array([vectors, stiffness(vectors), mass(vectors)])

    given, extra = np.split(with_images(guess), [len(tolerances)], axis=2)
    space, count = _extended(_orthonormal(given), extra), 0
    for iteration in range(max_iterations + 1):
        values, turn = np.linalg.eigh(_symmetric(space[0].T @ space[1]))
        values, turn = values[: len(tolerances)], turn[:, : len(tolerances)]
        current, previous = space @ turn, space[:, :, count:] @ turn[count:]
        residuals, count = current[1] - current[2] * values, len(values)
        corrections, sizes = inverse(residuals), np.maximum(np.abs(values), np.ptp(values) / count)
        errors = np.sqrt(np.abs((residuals * corrections).sum(axis=0)) / (sizes + 1e-300))
        is_open = errors > tolerances[:count]
        if not is_open.any() or iteration == max_iterations:
            break
        corrections = corrections[:, is_open]
        corrections = with_images(corrections - current[0] @ (current[2].T @ corrections))
        fresh = np.concatenate([corrections, previous[:, :, is_open]], axis=2) if iteration else corrections
        space = _extended(current, fresh)
    return Eigenpairs(values, current[0], errors)


def _extended(space: Float[np.ndarray, "3 entry vector"], fresh: Float[np.ndarray, "3 entry more"]) -> np.ndarray:
    """An orthonormal space, and what is new in more vectors. Each comes with its two images."""
    sizes = np.einsum("ev,ev->v", fresh[0], fresh[2])
    for _ in range(2):
        fresh = fresh - space @ (space[2].T @ fresh[0])
        fresh = _orthonormal(fresh[:, :, np.einsum("ev,ev->v", fresh[0], fresh[2]) > DEPENDENT * sizes])
        sizes = np.ones(fresh.shape[2])
    return np.concatenate([space, fresh], axis=2)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _orthonormal(space: Float[np.ndarray, "3 entry vector"]) -> Float[np.ndarray, "3 entry fewer"]:
    gram = _symmetric(space[0].T @ space[2])
    scale = 1 / np.sqrt(np.abs(np.diag(gram)) + 1e-300)
    squares, turn = np.linalg.eigh(scale[:, None] * gram * scale)
    kept = squares > DEPENDENT
    return space @ (scale[:, None] * turn[:, kept] / np.sqrt(squares[kept]))
