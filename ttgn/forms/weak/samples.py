"""Polynomials of the parameters, and their interpolation on a sparse grid that grows where it is needed."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from ttgn.model.spline import legendre_table
from ttgn.problem.domain import Axis, Vector

# Leja points are picked from this many Gauss nodes, which bounds the degree to about a quarter of that.
CANDIDATES, MAX_DEGREE = 401, 96
# The first point lies this many deviations off the mean, or ξ₁ξ₂ would vanish on both axes and stay unseen.
OFF_CENTRE = 0.15

Indices = Int[np.ndarray, "sample parameter"]
Degrees = tuple[tuple[int, int], ...]  # The nonzero entries of an index, as (parameter, degree).


def measure_of(axis: Axis) -> Axis:
    """The same for all parameters of one law in the reference coordinate, so that they share what is cached."""
    return replace(axis, name="", lower=-1.0, upper=1.0, is_logarithmic=False)


@functools.cache
def orthonormal_series(axis: Axis, count: int) -> Float[np.ndarray, "legendre polynomial"]:
    """The axis's orthonormal polynomials, as series in the Legendre polynomials of unit mean square."""
    nodes, weights = axis.gauss(count + 1)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * legendre_table(nodes, count - 1, 0)[0], mode="r")
    return linalg.solve_triangular(triangle * np.sign(np.diag(triangle))[:, None], np.eye(count))


def polynomial_table(axis: Axis, nodes: Vector, count: int) -> Float[np.ndarray, "node polynomial"]:
    return legendre_table(nodes, count - 1, 0)[0] @ orthonormal_series(measure_of(axis), count)


@functools.cache
def _leja_points(axis: Axis) -> Vector:
    """Nested points: each maximises the weighted product of its distances to the earlier ones."""
    nodes, weights = axis.gauss(CANDIDATES)
    mean = weights @ nodes
    points = [mean + OFF_CENTRE * math.sqrt(weights @ (nodes - mean) ** 2)]
    score = np.sqrt(weights)
    for _ in range(MAX_DEGREE):
        score = score * np.abs(nodes - points[-1]) / score.max()
        points.append(nodes[score.argmax()])
    return np.array(points)


@functools.cache
def _newton_factors(axis: Axis, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From values at the Leja points to the sizes of Newton's corrections, and from those to orthonormal series."""
    points, (nodes, weights) = _leja_points(axis)[:count], axis.gauss(count)

    def newton(where: Vector) -> Float[np.ndarray, "point polynomial"]:
        return np.cumprod(np.column_stack([np.ones(len(where)), 2 * (where[:, None] - points[:-1])]), axis=1)

    series = np.triu(polynomial_table(axis, nodes, count).T * weights @ newton(nodes))
    norms = np.linalg.norm(series, axis=0)
    return linalg.solve_triangular(newton(points) / norms, np.eye(count), lower=True), series / norms


@dataclass(frozen=True)
class SparseGrid:
    """Row k of `indices` names a point and a product of polynomials. With an index, all lower ones are present."""

    axes: Sequence[Axis]
    indices: Indices

    @staticmethod
    def first(axes: Sequence[Axis]) -> "SparseGrid":
        """Parabolas along each axis."""
        unit = np.eye(len(axes), dtype=int)
        return SparseGrid(axes, np.vstack([np.zeros((1, len(axes)), int), unit, 2 * unit]))

    def reference_points(self, indices: Indices) -> Float[np.ndarray, "parameter sample"]:
        columns = [_leja_points(measure_of(axis))[column] for axis, column in zip(self.axes, indices.T)]
        return np.reshape(columns, (len(self.axes), len(indices)))

    def surpluses(self, values: Float[np.ndarray, "sample rest"]) -> Float[np.ndarray, "sample rest"]:
        """What each point adds to the interpolant of the lower ones, in the mean square."""
        return functools.reduce(lambda array, pair: pair[0] @ array, self._transforms, values)

    def from_surpluses(self, surpluses: Float[np.ndarray, "sample rest"]) -> Float[np.ndarray, "sample rest"]:
        """The interpolant's coefficients for the orthonormal polynomials."""
        return functools.reduce(lambda array, pair: pair[1] @ array, self._transforms, surpluses)

    def interpolated(self, values: Float[np.ndarray, "sample rest"], at: Indices) -> Float[np.ndarray, "new rest"]:
        basis = np.ones((len(at), len(self.indices)))
        for axis, points, degrees in zip(self.axes, self.reference_points(at), self.indices.T):
            basis *= polynomial_table(axis, points, degrees.max() + 1)[:, degrees]
        return basis @ self.from_surpluses(self.surpluses(values))

    def frontier(self, sizes: Float[np.ndarray, " sample"]) -> tuple[Indices, Vector]:
        """The indices that could join, and the surplus that each can expect from the decay of those below it."""
        size_of = dict(zip(self._rows, np.maximum(sizes, 1e-300).tolist()))
        candidates = dict.fromkeys(_raised(row, axis, 1) for row in self._rows for axis in range(len(self.axes)))

        def guesses(row: Degrees) -> Iterator[float]:
            for axis, degree in row:
                below = size_of[_raised(row, axis, -1)]
                yield below * (min(max(below / size_of[_raised(row, axis, -2)], 0.2), 1.0) if degree > 1 else 0.5)

        found = [r for r in candidates if r not in size_of and all(_raised(r, axis, -1) in size_of for axis, _ in r)]
        indices = np.zeros((len(found), len(self.axes)), int)
        for index, row in zip(indices, found):
            index[[axis for axis, _ in row]] = [degree for _, degree in row]
        return indices, np.array([math.exp(sum(map(math.log, guesses(row))) / len(row)) for row in found])

    @functools.cached_property
    def _rows(self) -> dict[Degrees, int]:
        rows = [tuple((axis, k) for axis, k in enumerate(index) if k) for index in self.indices.tolist()]
        return {row: number for number, row in enumerate(rows)}

    @functools.cached_property
    def _transforms(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """Newton's two triangular factors, applied along the lines of each axis."""
        transforms = []
        for number, (axis, degrees) in enumerate(zip(self.axes, self.indices.T)):
            feet = [self._rows[_raised(row, number, -degree)] for row, degree in zip(self._rows, degrees.tolist())]
            lines = sparse.csr_array((np.ones(len(feet)), (np.arange(len(feet)), feet)))
            rows, columns = (lines @ lines.T).nonzero()
            lower, upper = (
                sparse.csr_array((factor[degrees[rows], degrees[columns]], (rows, columns)))
                for factor in _newton_factors(measure_of(axis), int(degrees.max()) + 1)
            )
            transforms.append((lower, upper))
        return transforms


def _raised(row: Degrees, axis: int, by: int) -> Degrees:
    degrees = dict(row)
    degrees[axis] = degrees.get(axis, 0) + by
    return tuple(sorted(pair for pair in degrees.items() if pair[1]))
