"""Time and memory of the whole command."""

import tempfile
from pathlib import Path

import pandas as pd

from experiments.bench.harness import NORMS, TARGET_HEADER, Rows, lu_seconds, run_process, target


def whole_process() -> Rows:
    yield TARGET_HEADER
    unit = lu_seconds()
    yield ["LU of an 8192² matrix", f"{unit:.1f} s", "", ""]
    for problem in NORMS:
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (run_process(f"problem={problem}", cache=cache) for _ in range(2))
        for label, run, limit in (("cold", cold, 4), ("warm", warm, 1.5)):
            measured = f"{run.seconds:.1f} s = {run.seconds / unit:.2f} LU, {run.gigabytes:.2f} GB"
            holds = run.seconds <= limit * unit and run.gigabytes <= 2
            yield target(f"{problem}, {label} cache", measured, f"≤ {limit} LU, ≤ 2 GB", holds)


def phases() -> Rows:
    yield ["problem", "training", "set-up", "sweeps", "global steps", "review"]
    for problem in NORMS:
        with tempfile.TemporaryDirectory() as folder:
            total = run_process(f"problem={problem}", cache=folder, folder=Path(folder) / "run").summary[
                "seconds_train"
            ]
            rows = pd.read_csv(Path(folder) / "run" / "history.csv")
        spent, shares = rows["seconds"].diff(), []
        for kinds in (["start", "sweeps"], ["head"]):
            part = spent[rows["phase"].isin(kinds)]
            shares.append(f"{part.sum() / total:.0%} for {len(part)}")
        first, last = rows["seconds"].iloc[[0, -1]] / total
        yield [problem, f"{total:.2f} s", f"{first:.0%}", *shares, f"{1 - last:.0%}"]


def scaling() -> Rows:
    yield TARGET_HEADER
    cases = [("poisson", f"d={d}") for d in (25, 100, 1000)] + [("darcy_quadratic", "d_xi=250"), ("heat", "d=100")]
    runs = {}
    for problem, size in cases:
        run = runs[problem, size] = run_process(f"problem={problem}", f"problem.{size}")
        error, summary = run.summary[NORMS[problem]], run.summary
        parts = f"{summary['seconds_train']:.1f} training, {summary['seconds_compile']:.1f} compiling"
        times = f"{run.seconds:.1f} s in all, {parts}"
        yield target(
            f"{problem}, {size}", f"error {error:.1e}; {times}; {run.gigabytes:.2f} GB", "error ≤ 1e-6", error <= 1e-6
        )
    small, large = runs["poisson", "d=100"], runs["poisson", "d=1000"]
    ratios = {
        "time in all": (large.seconds / small.seconds, 15),
        "training time": (large.summary["seconds_train"] / small.summary["seconds_train"], 15),
        "memory": (large.gigabytes / small.gigabytes, 15),
        "compile time": (large.summary["seconds_compile"] / small.summary["seconds_compile"], 2),
    }
    for what, (ratio, limit) in ratios.items():
        yield target(f"poisson, d=1000 against d=100: {what}", f"{ratio:.1f}×", f"≤ {limit}×", ratio <= limit)
