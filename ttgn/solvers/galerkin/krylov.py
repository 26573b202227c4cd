"""Generalised conjugate residuals: GMRES's iterates, without a Hessenberg matrix, for a batch of systems at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ttgn.tensor.backend import Array, namespace

Vectors = Float[Array, "entry system"]


class Solved(NamedTuple):
    solution: Vectors
    residual: Float[np.ndarray, " system"]
    iterations: int


def norms(vectors: Vectors) -> Float[np.ndarray, " system"]:
    return np.sqrt(np.asarray(_dots(vectors, vectors)))


def minimal_residuals(
    matrix: Callable[[Vectors], Vectors], rhs: Vectors, goals: np.ndarray | float, max_iterations: int
) -> Solved:
    """From zero, until every column's residual is within its goal. The matrix includes its preconditioner."""
    xp = namespace(rhs)
    solution, residual, history = xp.zeros_like(rhs), rhs, list[tuple[Vectors, Vectors]]()
    while (norms(residual) > goals).any() and len(history) < max_iterations:
        direction, image = residual, matrix(residual)
        for old_direction, old_image in history:
            share = _dots(old_image, image)
            direction, image = direction - share * old_direction, image - share * old_image
        scale = 1 / (xp.sqrt(_dots(image, image)) + 1e-300)
        history.append((scale * direction, scale * image))
        length = _dots(history[-1][1], residual)
        solution, residual = solution + length * history[-1][0], residual - length * history[-1][1]
    return Solved(solution, norms(residual), len(history))


def _dots(first: Vectors, second: Vectors) -> Float[Array, " system"]:
    return first[:, 0] @ second if first.shape[1] == 1 else namespace(first).einsum("es,es->s", first, second)
