"""Solutions built from known functions, with no solver."""

import itertools

import numpy as np
from numpy.polynomial.legendre import leggauss

import ttgn
from ttgn.analysis.solution import Solution
from ttgn.model.answer import Answer, Slab
from ttgn.model.features import Frame, cutoff_polynomial
from ttgn.model.legendre import Legendre
from ttgn.model.model import Core, Model, Shape
from ttgn.model.spline import Spline
from ttgn.problem.definition import read_problem

PLAIN = Frame(np.array([0.0, 1.0]), cutoff_polynomial(False, False))
CONVERGED = {"status": "converged", "error_estimate": 1e-9}


def problem_of(definition, unknowns=("u",)):
    """Where the equations do not matter, u = 0 and the like stand in."""
    stand_in = {"unknowns": list(unknowns), "equation": [f"{name} = 0" for name in unknowns]}
    return read_problem(definition if "equation" in definition else stand_in | definition)[0]


def interpolant(axes, function, features):
    """By the SVD of the values at each piece's Gauss nodes."""
    lines = []
    for kind in features:
        knots, degrees = (kind.knots, kind.degrees) if isinstance(kind, Spline) else ((-1, 1), (kind.count - 1,))
        cells = zip(itertools.pairwise(knots), degrees)
        lines.append(np.concatenate([(a + b + (b - a) * leggauss(p + 1)[0]) / 2 for (a, b), p in cells]))
    values = function(*np.meshgrid(*(axis.physical(line) for axis, line in zip(axes, lines)), indexing="ij"))
    rest, ranks, cores = values.reshape(1, -1), [1], []
    for kind, line in zip(features, lines):
        basis, singular, rest = np.linalg.svd(rest.reshape(ranks[-1] * len(line), -1), full_matrices=False)
        rank = max(1, int((singular > 1e-14 * singular[0]).sum()))
        basis, rest = basis[:, :rank], singular[:rank, None] * rest[:rank]
        basis = basis * rest if len(cores) == len(lines) - 1 else basis
        outputs = basis.reshape(ranks[-1], len(line), rank).transpose(1, 0, 2).reshape(len(line), -1)
        table = Core(kind, PLAIN, {}, outputs).table(line)[:, 0]
        cores.append(Core(kind, PLAIN, {}, np.linalg.solve(table, outputs)))
        ranks.append(rank)
    return Model(Shape("tt", tuple(ranks)), cores)


def built(definition, functions, joints=None, degree=14, summary=CONVERGED, eigenvalues=(), knots=None):
    """Splines in space and time, on other knots in each slab between the `joints`, and polynomials in parameters."""
    problem, rng, slabs = problem_of(definition, functions), np.random.default_rng(0), []
    for span in [None] if joints is None else itertools.pairwise(joints):
        axes, features = Slab((), span).axes(problem.axes), []
        for axis in axes:
            inner = np.sort(rng.uniform(-0.6, 0.6, rng.integers(1, 3))) if knots is None else knots
            degrees = tuple((degree + rng.integers(0, 2, len(inner) + 1)).tolist())
            features.append(Legendre(degree + 1) if axis.kind == "parameter" else Spline((-1.0, *inner, 1.0), degrees))
        slabs.append(Slab(tuple(interpolant(axes, function, features) for function in functions.values()), span))
    return Solution(problem, Answer(tuple(functions), tuple(slabs), tuple(eigenvalues)), summary, None)


def stored(folder, definition, functions, monkeypatch, **keys):
    """A folder that the commands take for a run with this solution."""
    solution = built(definition, functions, **keys)
    monkeypatch.setattr(ttgn, "load", lambda _: solution)
    return folder


def random_model(features, ranks, seed=0):
    """Of moderate size in any dimension."""
    rng, shape, cores = np.random.default_rng(seed), Shape("tt", tuple(ranks)), []
    for index, kind in enumerate(features):
        head = rng.normal(size=(kind.count, shape.outputs(index))) / np.sqrt(len(features) * kind.count * ranks[index])
        head[-1] += shape.identity(index)
        cores.append(Core(kind, PLAIN, {}, head))
    return Model(shape, cores)
