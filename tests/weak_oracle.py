"""Weak forms by brute force: Gauss quadrature on the full tensor grid, with numpy.polynomial. It imports no ttgn.

All integrals are divided by the volume of the box, except that `with_values` takes the mean over a face.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, legendre

LOWER, UPPER = 0, -1


def contracted(matrices, array):
    """One matrix applied to each axis."""
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


class Pieces:
    """Functions of one coordinate. Their `coefficients` are for each piece's Legendre polynomials in turn, which are
    scaled to unit mean square over the whole interval. `knots` lie in [-1, 1], and `nodes` counts those of a piece.
    """

    def __init__(self, interval, knots, degrees, coefficients=None, nodes=16):
        self.breaks = np.interp(knots, [-1, 1], interval)
        self.length, self.nodes = interval[1] - interval[0], nodes
        self._polynomials = [
            (piece, Legendre.basis(k, domain=(a, b)) * np.sqrt((2 * k + 1) * self.length / (b - a)))
            for piece, (a, b, degree) in enumerate(zip(self.breaks, self.breaks[1:], degrees))
            for k in range(degree + 1)
        ]
        self.coefficients = np.eye(len(self._polynomials)) if coefficients is None else coefficients

    def rule(self, side=None):
        """Points and weights, inside or at one end."""
        if side is not None:
            return self.breaks[[side]], np.array([1 / self.length])
        nodes, weights = legendre.leggauss(self.nodes)
        widths = np.diff(self.breaks)[:, None]
        return (self.breaks[:-1, None] + widths * (nodes + 1) / 2).ravel(), (widths * weights).ravel() / 2 / self.length

    def table(self, points, order=0, pieces=None):
        """At a break, `pieces` says from which side."""
        pieces = np.searchsorted(self.breaks[1:-1], points) if pieces is None else pieces
        columns = [(pieces == piece) * polynomial.deriv(order)(points) for piece, polynomial in self._polynomials]
        return np.transpose(columns) @ self.coefficients

    def upwind(self, backward):
        """The matrix from coefficients, followed by the start, to those of the discontinuous Galerkin derivative w.

        On each piece, ∫ w v = -∫ u v' + [û v], where û at a break is u's value on the side that time comes from.
        """
        (points, weights), pieces = self.rule(), np.arange(len(self.breaks) - 1)
        values, slopes = self.table(points), self.table(points, 1)
        left, right = self.table(self.breaks[:-1], 0, pieces), self.table(self.breaks[1:], 0, pieces)
        start, widened = np.eye(values.shape[1] + 1)[-1], lambda table: np.pad(table, ((0, 0), (0, 1)))
        known = np.vstack([widened(left), start] if backward else [start, widened(right)])
        moments = (right.T @ known[1:] - left.T @ known[:-1]) / self.length - slopes.T * weights @ widened(values)
        return np.linalg.solve(values.T * weights @ values, moments)


class Samples:
    """Values of a parameter, each with a problem of its own."""

    def __init__(self, points):
        self.points = np.asarray(points)

    def rule(self, side=None):
        return self.points, np.ones(len(self.points))

    def table(self, points, order=0):
        return np.eye(len(points))


@dataclass(frozen=True)
class Grid:
    """The tensor products of some functions of each named axis, inside the box or on the face given by `sides`."""

    lines: dict
    sides: tuple = ()

    def on(self, name, side):
        return replace(self, sides=((name, side),))

    def __getitem__(self, name):
        """A coordinate, shaped to broadcast."""
        return np.ix_(*(points for points, _ in self._rules()))[list(self.lines).index(name)]

    def values(self, coefficients, derivative=""):
        """`derivative` has a letter for each differentiation, as in "xy"."""
        return contracted(self._tables(derivative), coefficients)

    def tested(self, integrand, derivative=""):
        """The integral against that derivative of every function."""
        weights = [weights for _, weights in self._rules()]
        tables = [table.T * own for table, own in zip(self._tables(derivative), weights)]
        return contracted(tables, np.broadcast_to(integrand, [len(own) for own in weights]))

    def reaches(self):
        """Which functions do not vanish here."""
        sizes = [np.abs(table).max(axis=0) > 1e-10 for table in self._tables("")]
        return np.logical_and.reduce(np.broadcast_arrays(*np.ix_(*(size.astype(float) for size in sizes))))

    def _rules(self):
        return [line.rule(dict(self.sides).get(name)) for name, line in self.lines.items()]

    def _tables(self, derivative):
        pairs = zip(self.lines.items(), self._rules())
        return [line.table(points, derivative.count(name)) for (name, line), (points, _) in pairs]


@dataclass(frozen=True)
class Field:
    """An unknown, and the `tests` that its equation meets. `starts` are its value, its rate and so on at the start."""

    grid: Grid
    coefficients: np.ndarray
    tests: Grid
    starts: tuple = ()

    def __call__(self, derivative=""):
        return self.grid.values(self.coefficients, derivative)

    def __getitem__(self, name):
        return self.grid[name]

    def on(self, name, side):
        return replace(self, grid=self.grid.on(name, side), tests=self.tests.on(name, side))

    def tested(self, integrand, derivative=""):
        return self.tests.tested(integrand, derivative)

    def rate(self, backward=False):
        axis = list(self.grid.lines).index("t")
        known = np.concatenate([self.coefficients, self.starts[0]], axis)
        found = np.moveaxis(np.tensordot(self.grid.lines["t"].upwind(backward), known, (1, axis)), 0, axis)
        return replace(self, coefficients=found, starts=self.starts[1:])


def with_values(residual, *faces):
    """For test functions that reach a face with a given value, the equation is that value's mismatch.

    Each face is the field on it, and the value.
    """
    reached = np.logical_or.reduce([face.tests.reaches() for face, _ in faces])
    lengths = [face.grid.lines[face.grid.sides[0][0]].length for face, _ in faces]
    mismatch = sum(length * face.tested(face() - value) for length, (face, value) in zip(lengths, faces))
    return np.where(reached, mismatch, residual)
