"""Nonlinear evolution: error against time beside Fourier modes with ETDRK4, and the cost of a longer horizon."""

import functools
from collections.abc import Callable, Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

import ttgn
from experiments.bench.harness import OUTPUT, TARGET_HEADER, Rows, target
from experiments.bench.runs import Run, command, reference, solved
from experiments.bench.tuning import Trial, cheapest, duration, import_seconds, speedup, timed
from experiments.classical import fourier
from ttgn.report.figures import default_style, panels, save

# Each ladder ends with one more rung, at the gallery's target.
LADDERS = {"burgers_shock": (1e-2, 1e-4, 1e-6), "allen_cahn": (1e-2, 1e-4), "kdv": (1e-2, 1e-4)}
SIZES = {
    "burgers_shock": (256, 320, 384, 512, 640, 768, 1024, 1280, 1536),
    "allen_cahn": (128, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048),
    "kdv": (96, 128, 160, 192, 256),
    "burgers_uncertain": (64, 80, 96, 128, 160, 192, 256),
}
STEPS = (100, 200, 300, 400, 600, 800, 1200, 1600, 2400, 3200, 4800, 6400)
# Errors relative to the norm of u, and seconds on a GPU where they were reported.
PUBLISHED: dict[str, list[tuple[str, float, int | None]]] = {
    "burgers_shock": [("PirateNet", 8.2e-5, None), ("SSBroyden", 1.6e-8, 2812)],
    "allen_cahn": [("PirateNet", 2.2e-5, None), ("SSBroyden", 9.4e-7, 2000)],
    "kdv": [("PirateNet", 4.3e-4, None)],
}
SOLITON, HORIZONS, SOLITON_TOL = Path(__file__).with_name("soliton.yaml"), (2, 4, 8), 1e-4
# What "at most about doubles" and "does not grow" allow.
MAX_TIME_GROWTH, MAX_MEMORY_GROWTH = 2.4, 1.1


def _etdrk4(name: str, equation: fourier.Equation, *solve: np.ndarray) -> Callable[[float], Trial]:
    """From an error to the cheapest setting that reaches it. No setting is run twice."""

    def solver(size: int, steps: int) -> Callable[[np.ndarray], np.ndarray]:
        spectra = fourier.etdrk4(equation, size, steps)
        return lambda points: fourier.evaluate(spectra, points, *solve)

    attempt = functools.cache(reference(name).trial(solver))
    return functools.partial(cheapest, attempt, {"size": SIZES[name], "steps": STEPS})


def error_against_time() -> Rows:
    yield ["problem", "error_tol", "ttgn", "Fourier with ETDRK4, tuned to that error", "solving alone", "with start-up"]
    curves = {}
    for name, ladder in LADDERS.items():
        runs, tune = [*(solved(name, tol) for tol in ladder), solved(name)], _etdrk4(name, fourier.EQUATIONS[name])
        curves[name] = [(run, tune(run.error)) for run in runs]
        for run, peer in curves[name]:
            ratios = peer.seconds / run.training, (peer.seconds + import_seconds("fourier")) / run.seconds
            yield [name, f"{run.error_tol:.0e}", str(run), peer.beside(run.error), *map(speedup, ratios)]
        results = [f"{who} {error:.1e}" + f" in {seconds} s" * bool(seconds) for who, error, seconds in PUBLISHED[name]]
        yield [name, "", f"published, not measured here: {'; '.join(results)}", "", "", ""]
    with default_style():
        _draw(curves)


def _draw(curves: Mapping[str, list[tuple[Run, Trial]]]) -> None:
    figure, (row,) = panels(1, len(curves), "Error against time", (4.0, 3.8))
    for axes, (name, pairs) in zip(row, curves.items()):
        errors = [run.error for run, _ in pairs]
        axes.loglog([run.seconds for run, _ in pairs], errors, "o-", color="C0", label="ttgn, whole command")
        axes.loglog([run.training for run, _ in pairs], errors, "o--", color="C0", mfc="w", label="ttgn, solving alone")
        seconds, errors = [peer.seconds for _, peer in pairs], [peer.error for _, peer in pairs]
        started = np.add(seconds, import_seconds("fourier"))
        axes.loglog(started, errors, "s-", color="C1", label="Fourier with ETDRK4, with start-up")
        axes.loglog(seconds, errors, "s--", color="C1", mfc="w", label="Fourier with ETDRK4, solving alone")
        for who, error, spent in PUBLISHED[name]:
            label = f"{who}: published, not measured here"
            if spent:
                axes.plot(spent, error, "*", color="0.4", markersize=10, label=label)
            else:
                axes.axhline(error, color="0.4", linestyle=":", label=label)
        axes.set(title=name, xlabel="seconds", ylabel="error")
        axes.grid(alpha=0.3)
    figure.legend(handles=row[0].get_lines(), loc="outside lower center", ncols=3, frameon=False)
    save(figure, OUTPUT / "evolution.png")


def payback() -> Rows:
    yield ["what", "measured"]
    name = "burgers_uncertain"
    run = solved(name)
    parameters, which = np.unique(reference(name).points[:, 2:], axis=0, return_inverse=True)
    batch = _etdrk4(name, fourier.uncertain_burgers(parameters), which)(run.error)
    yield [f"ttgn on {name}, error_tol={run.error_tol:g}", str(run)]
    yield [f"Fourier with ETDRK4, {len(parameters)} solves in one batch", batch.beside(run.error)]
    single = functools.partial(fourier.etdrk4, fourier.uncertain_burgers(parameters[:1]), **batch.setting)
    alone = min(timed(single)[1] for _ in range(3))
    for how, each in {"in batches": batch.seconds / len(parameters), "one by one": alone}.items():
        measured = f"{run.seconds / each:,.0f} solves of {duration(each)}"
        yield [f"the whole command has paid for itself, against solves {how}, after", measured]


def _soliton_error(solution: "ttgn.Solution") -> float:
    points = np.random.default_rng(0).uniform(solution.bounds[:, 0], solution.bounds[:, 1], (2000, 2))
    wanted = 2 / np.cosh((points[:, 0] - 4 * points[:, 1] + 10) % 20 - 10) ** 2
    return np.sqrt(np.mean((solution(points) - wanted) ** 2)) / wanted.std()


def horizon() -> Rows:
    yield TARGET_HEADER
    runs, beyond = {}, {}
    for end in HORIZONS:
        runs[end] = run = command(
            f"problem_file='{SOLITON}'", f"+options.T={end}", error_tol=SOLITON_TOL, error=_soliton_error
        )
        beyond[end] = run.gigabytes - run.summary["parameters"] * np.dtype(float).itemsize / 1e9
        measured = f"{run}; {run.summary['slabs']} slabs; {beyond[end]:.3f} GB beyond the model"
        yield target(f"a KdV soliton on a ring, to T = {end}", measured, "converged, and right", run.is_right)
    for short, long in pairwise(HORIZONS):
        ratio = runs[long].training / runs[short].training
        what = f"training time, T = {long} over T = {short}"
        yield target(what, f"{ratio:.2f}×", f"about 2×: ≤ {MAX_TIME_GROWTH}×", ratio <= MAX_TIME_GROWTH)
    ratio = beyond[HORIZONS[-1]] / beyond[HORIZONS[0]]
    what = f"memory beyond the model, T = {HORIZONS[-1]} over T = {HORIZONS[0]}"
    yield target(what, f"{ratio:.2f}×", f"no growth: ≤ {MAX_MEMORY_GROWTH}×", ratio <= MAX_MEMORY_GROWTH)
