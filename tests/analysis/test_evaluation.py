"""Answers of several slabs and components, as functions."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import teneva

import ttgn
from tests.analysis.built import PLAIN, built, problem_of, random_model
from ttgn.analysis.solution import Solution
from ttgn.model.answer import Answer, Slab
from ttgn.model.legendre import Legendre
from ttgn.model.mlp import MLP
from ttgn.model.model import Model, Shape, random_core
from ttgn.model.spline import Spline

BOX = {"space": {"x": [0, 2]}, "time": {"t": [0, 1]}, "parameters": {"a": [1, 2]}}
POINTS = np.random.default_rng(0).uniform([0, 0, 1], [2, 1, 2], (12, 3))
FUNCTIONS = {"u": lambda x, t, a: np.sin(x - a * t), "v": lambda x, t, a: 1e6 * (x * t + a**2)}
SIZES = np.array([1, 1e6])


def exact(z, xp=np):
    x, t, a = z[..., 0], z[..., 1], z[..., 2]
    return xp.stack([xp.sin(x - a * t), x * t + a**2], axis=-1)


@pytest.fixture(scope="module")
def march():
    return built(BOX, FUNCTIONS, [0, 0.1, 0.55, 1])


def test_several_unknowns_add_a_last_axis(march):
    assert march.unknowns == ["u", "v"] and march(POINTS[0]).shape == (2,) and march(POINTS[:0]).shape == (0, 2)
    np.testing.assert_allclose(march(POINTS.reshape(3, 4, 3)) / SIZES, exact(POINTS.reshape(3, 4, 3)), atol=1e-10)
    np.testing.assert_array_equal(march["v"](POINTS), march(POINTS)[:, 1])
    with pytest.raises(ttgn.InputError, match="no unknown 'V'; did you mean 'v'"):
        march["V"]


def test_ends_and_joints_have_values(march):
    corners = np.array([[x, t, 2] for x in (0, 2) for t in (0, 0.1, 0.55, 1)])
    np.testing.assert_allclose(march(corners) / SIZES, exact(corners), atol=1e-10)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-4)])
def test_slabs_can_be_traced_without_rank_promotion(march, x64, tolerance):
    wanted = jax.vmap(jax.hessian(lambda z: exact(z, jax.numpy)[0]))
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(np.array(jax.jit(march)(POINTS)) / SIZES, exact(POINTS), atol=tolerance)
        found = jax.jit(jax.vmap(jax.hessian(march["u"])))(POINTS)
        np.testing.assert_allclose(found, jax.jit(wanted)(POINTS), atol=tolerance)


def test_fixed_points_work_across_slabs(march):
    field, diagonal = march.at_points(POINTS[:, :2]), np.arange(len(POINTS))
    np.testing.assert_allclose(field(POINTS[:, 2:])[diagonal, diagonal] / SIZES, exact(POINTS), atol=1e-10)
    np.testing.assert_allclose(march.at_points(POINTS[0, :2])(POINTS[0, 2:]) / SIZES, exact(POINTS[0]), atol=1e-10)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(field)(POINTS[3, 2:]), field(POINTS[3, 2:]), rtol=1e-10)
        moving = jax.jit(lambda places: march["u"].at_points(places)([1.5]))(POINTS[:, :2])
    np.testing.assert_allclose(moving, field([1.5])[:, 0], atol=1e-12)


def test_cores_across_slabs_are_one_rounded_train(march):
    grid = np.stack(np.meshgrid(*(np.linspace(*bounds, 7) for bounds in march.bounds), indexing="ij"), axis=-1)
    np.testing.assert_allclose(teneva.full(march.cores(7)) / SIZES, exact(grid), atol=1e-9)
    assert [core.shape[2] for core in march["v"].cores(7)] == [2, 2, 1]


@pytest.mark.parametrize(("joints", "beyond"), [([0, 0.2, 0.4], 0.5), ([0.3, 0.35, 1], 0.1)])
def test_a_march_that_ended_early_refuses_the_rest(joints, beyond):
    solution = built(BOX, {"u": FUNCTIONS["u"]}, joints)
    assert solution.bounds[1].tolist() == [joints[0], joints[-1]]
    assert solution([1, 0.38, 1]) == pytest.approx(np.sin(0.62))
    with pytest.raises(ttgn.InputError, match=f"t = {beyond} was not reached"):
        solution([1, beyond, 1])
    assert np.isnan(jax.jit(solution)(np.array([1, beyond, 1])))


def test_a_march_with_no_slab_says_so():
    with pytest.raises(ttgn.InputError, match="nothing to evaluate"):
        built(BOX, FUNCTIONS, [0])(POINTS)


def test_modes_keep_their_eigenvalues():
    modes = built({"space": {"x": [0, 3]}}, {"u1": np.sin, "u2": np.cos}, eigenvalues=(1.0, 4.0))
    assert modes.eigenvalues.tolist() == [1, 4] and modes["u2"].eigenvalues.tolist() == [4]


def test_networks_may_differ_from_slab_to_slab():
    rng, shape, slabs = np.random.default_rng(0), Shape("tt", (1, 2, 3, 1)), []
    for width, span in ((6, (0.0, 0.5)), (10, (0.5, 1.0))):
        cores = [random_core(MLP((width,), edge_units=2), PLAIN, shape, axis, rng) for axis in range(3)]
        slabs.append(Slab((Model(shape, cores, 0.3),), span))
    problem = problem_of(BOX)
    solution = Solution(problem, Answer(("u",), tuple(slabs)), {}, None)
    wanted = [
        slab.models[0].on_grid([axis.reference(z[None]) for axis, z in zip(slab.axes(problem.axes), point)])
        for point, slab in ((point, slabs[int(point[1] > 0.5)]) for point in POINTS)
    ]
    wanted = [train.entries(np.zeros((1, 3), int))[0] for train in wanted]
    np.testing.assert_allclose(solution(POINTS), wanted, rtol=1e-12)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(solution)(POINTS), wanted, rtol=1e-12)


def test_many_parameters_and_pieces_agree_with_the_plain_product():
    problem = problem_of(
        {"space": {"x": {"count": 2, "range": [-1, 1]}}, "parameters": {"p": {"count": 300, "range": [-1, 1]}}}
    )
    spline = Spline(tuple(np.linspace(-1, 1, 41)), (9, 4) * 20)
    model = random_model([spline, spline, *(Legendre(2 + s % 3) for s in range(300))], [1, 9, *[7] * 20, *[3] * 280, 1])
    model = replace(model, log_scale=2.0)
    solution, points = (
        Solution(problem, Answer.of("u", model), {}, None),
        np.random.default_rng(1).uniform(-1, 1, (5, 302)),
    )
    wanted = model.on_grid(list(points.T)).entries(np.tile(np.arange(5)[:, None], 302))
    field = solution.at_points(points[:, :2])
    for found in (solution(points), np.diag(field(points[:, 2:])), [field(p[2:])[k] for k, p in enumerate(points)]):
        np.testing.assert_allclose(found, wanted, rtol=1e-10)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(solution)(points), wanted, rtol=1e-10)


def test_plain_calls_import_no_jax():
    code = (
        "import sys; from tests.analysis.built import built;"
        f"s = built({BOX}, {{'u': lambda x, t, a: x*t*a}}, [0, 0.5, 1], degree=2);"
        "s([1, 1, 1]); s.at_points([[1, 1]])([1]); s.cores(3); s.stats(); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])
