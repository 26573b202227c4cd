"""Parametric problems with no closed form, against finite elements and closed-form Sobol indices."""

import functools
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from scipy.stats import qmc, truncnorm

import ttgn
from experiments import fem
from experiments.bench.harness import ROOT, TARGET_HEADER, Rows, run_process, target

ENERGY, DEVIATION = 0.190117, 1.930e-3
EGSZ = (f"problem_file='{ROOT / 'examples' / 'egsz.yaml'}'", "rank=auto", "tol=5e-3")


def egsz() -> Rows:
    yield TARGET_HEADER
    with tempfile.TemporaryDirectory() as scratch:
        cold = run_process(*EGSZ, cache=scratch, folder=Path(scratch) / "cold")
        warm = run_process(*EGSZ, cache=scratch)
        solution = ttgn.load(Path(scratch) / "cold")
    stats = solution.stats()
    energy = stats.mean**0.5
    yield target("√(E ∫u)", f"{energy:.7f}", f"{ENERGY} ± 5e-6", abs(energy - ENERGY) <= 5e-6)
    yield target("std(∫u)", f"{stats.std:.4e}", f"{DEVIATION:.3e} ± 0.5%", abs(stats.std / DEVIATION - 1) <= 5e-3)
    start = time.perf_counter()
    reference = fem.Darcy(fem.egsz)
    integrals = np.array([reference.load @ reference.solve(xi) for xi in 2 * qmc.Sobol(20, seed=0).random(1024) - 1])
    seconds = time.perf_counter() - start
    yield [
        "P3 elements, 1024 Sobol points",
        f"{integrals.mean() ** 0.5:.7f}, {integrals.std():.4e} in {seconds:.1f} s",
        "",
        "",
    ]
    for label, run in (("cold", cold), ("warm", warm)):
        measured = f"{run.seconds:.1f} s: {seconds / run.seconds:.1f}× as fast; {run.gigabytes:.1f} GB"
        yield target(
            f"whole process, {label} cache",
            measured,
            "≥ 1× (aim 3×), ≤ 4 GB",
            run.seconds <= seconds and run.gigabytes <= 4,
        )
    rng = np.random.default_rng(1)
    points, xi = rng.uniform(0, 1, (2000, 2)), rng.uniform(-1, 1, 20)
    field, everything = solution.at_points(points), np.hstack([points, np.tile(xi, (2000, 1))])
    for label, call in {"at_points(x)(ξ)": lambda: field(xi), "a plain call": lambda: solution(everything)}.items():
        once = min(timeit.repeat(call, number=10, repeat=5)) / 10
        ratio = seconds / 1024 / once
        row = target(
            f"2000 points for a new ξ, by {label}",
            f"{once * 1e3:.2f} ms: {ratio:.0f}× one FEM solve",
            "≥ 100×",
            ratio >= 100,
        )
        yield row if "at_points" in label else [*row[:2], "", ""]


def against_fem() -> Rows:
    yield TARGET_HEADER
    rng = np.random.default_rng(2)
    cases = {
        "egsz": (EGSZ, fem.egsz, rng.uniform(-1, 1, (20, 20))),
        "log_uniform": (
            (ROOT / "examples" / "log_uniform.yaml", "tol=5e-3"),
            fem.log_uniform,
            rng.uniform(-1, 1, (20, 8)),
        ),
        "darcy_lognormal": (
            ("problem=darcy_lognormal",),
            fem.lognormal,
            truncnorm.rvs(-4, 4, size=(20, 8), random_state=rng),
        ),
    }
    for name, (keys, coefficient, parameters) in cases.items():
        errors = fem.Darcy(coefficient, cells=32).errors(ttgn.solve(*keys), parameters)
        measured = f"worst {errors.max():.1e}, median {np.median(errors):.1e}"
        yield target(f"{name} at 20 unseen parameter vectors", measured, "≤ 1e-3", errors.max() <= 1e-3)


def many_modes() -> Rows:
    yield TARGET_HEADER
    seconds = []
    for modes in (20, 100):
        with tempfile.TemporaryDirectory() as folder:
            run = run_process("problem=darcy_egsz", f"problem.d_xi={modes}", folder=Path(folder))
            solution, summary = ttgn.load(folder), run.summary
        seconds.append(run.seconds)
        reference = fem.Darcy(functools.partial(fem.egsz, count=modes), cells=32)
        errors = reference.errors(solution, np.random.default_rng(2).uniform(-1, 1, (20, modes)))
        measured = (
            f"{summary['status']} at {summary['residual']:.1e}, ranks to {max(summary['ranks'])}, "
            f"worst error {errors.max():.1e}; "
            f"{run.seconds:.0f} s ({run.seconds / seconds[0]:.1f}×), {run.gigabytes:.1f} GB"
        )
        yield target(f"egsz with {modes} modes", measured, "≤ 8 GB", run.gigabytes <= 8)


def sobol() -> Rows:
    yield TARGET_HEADER
    darcy = ttgn.solve(problem="darcy_affine").stats()
    gap = max(abs(index - 1 / 25) for index in [*darcy.sobol_first.values(), *darcy.sobol_total.values()])
    yield target("affine Darcy: largest gap to 1/25", f"{gap:.0e}", "≤ 1e-7", gap <= 1e-7)
    ishigami = ttgn.solve(ROOT / "examples" / "ishigami.yaml").stats()
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    first, second, both = parts / parts.sum()
    found = [*ishigami.sobol_first.values(), *ishigami.sobol_total.values()]
    gap = float(np.abs(np.subtract(found, [first, second, 0, first + both, second, both])).max())
    yield target("Ishigami: largest gap to the closed forms", f"{gap:.0e}", "≤ 1e-7", gap <= 1e-7)
