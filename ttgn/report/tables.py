"""Results as text: for the terminal, and for the cells of a CSV."""

import math
import shlex
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any


def scientific(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.1e}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows)


def markdown(rows: Sequence[Sequence[str]]) -> str:
    lines = [[cell.replace("|", r"\|") for cell in row] for row in [rows[0], ["---"] * len(rows[0]), *rows[1:]]]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def run_lengths(values: Sequence[Any]) -> str:
    """A long list with its repeats folded, as in "2 (×24), 1"."""
    runs = [(value, len(list(group))) for value, group in groupby(values)]
    return (
        ", ".join(f"{value} (×{count})" if count > 2 else ", ".join([str(value)] * count) for value, count in runs)
        or "-"
    )


def _shown(path: Path) -> str:
    path = path.resolve()
    return shlex.quote(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))


def describe_result(summary: Mapping[str, Any], folder: Path) -> str:
    status, residual = summary["status"], scientific(summary["residual"])
    resume = f"ttgn resume {_shown(folder)}"
    explanations = {
        "stalled": f"a relative residual of {residual} remains, above tol",
        "max_steps": f"a relative residual of {residual} remains; go on with: {resume} steps=N",
        "interrupted": f"go on with: {resume}",
        "failed": summary["reason"],
    }
    rows = [["status", status + (f": {explanations[status]}" if status in explanations else "")]]
    rows.append(
        [
            "residual",
            residual
            + (" in training" if status in ("failed", "interrupted") else " on a finer grid than the training grid"),
        ]
    )
    if summary["error_l2"] is not None:
        rows.append(["error", f"L2 {scientific(summary['error_l2'])}, H1 {scientific(summary['error_h1'])}"])
    if summary["coefficient_error"] is not None:
        rows.append(["coefficients", f"approximated to {scientific(summary['coefficient_error'])} at fresh points"])
    sizes = f"{summary['parameters']:,} weights; N_eff {summary['n_eff']:,}"
    rows.append(["model", f"ranks {run_lengths(summary['ranks'])}; {sizes}"])
    rows.append(["solver", summary["choices"]["solver"] or "starting sweeps"])
    seconds = f"{summary['seconds_train']:.1f} s, and {summary['seconds_compile']:.1f} s compiling"
    rows.append(["time", f"{summary['steps']} steps in {seconds}"])
    rows.append(["folder", _shown(folder)])
    return "\n".join([f"{summary['problem']}", *("  " + line for line in aligned(rows).splitlines())])


def describe_sweep(jobs: Sequence[Mapping[str, Any]], folder: Path) -> str:
    rows = [["job", "status", "steps", "residual", "error L2", "seconds", ""]]
    for job in jobs:
        seconds = job.get("seconds_train")
        rows.append(
            [
                job["job"],
                job["status"],
                str(job.get("steps", "-")),
                scientific(job.get("residual")),
                scientific(job.get("error_l2")),
                "-" if seconds is None else f"{seconds:.1f}",
                job.get("reason") or ("done before" if job.get("skipped") else ""),
            ]
        )
    broken = sum(job["status"] in ("failed", "interrupted") for job in jobs)
    return f"{aligned(rows)}\n{len(jobs) - broken} of {len(jobs)} jobs finished. Next: ttgn report {_shown(folder)}"
