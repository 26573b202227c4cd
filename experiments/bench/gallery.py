"""Every problem of the gallery at its target. The table also goes into the docs."""

import subprocess

from experiments import gallery
from experiments.bench.harness import ROOT, TARGET_HEADER, Rows, lu_seconds, target
from experiments.bench.runs import LOOSE, solved, solved_with
from ttgn.report.tables import markdown, scientific

PAGE = ROOT / "docs" / "gallery.md"
BEGIN, END = "<!-- `make bench` writes from here -->\n", "<!-- to here -->\n"


def table() -> Rows:
    header = ["problem", "status", "target", "error", "estimate", "time, LU", "limit, LU", "holds"]
    rows = [_row(name) for name in gallery.problems()]
    holding = sum(row[-1] == "yes" for row in rows)
    verdict = f"{holding} of {len(rows)} hold. One LU took {lu_seconds():.1f} s."
    PAGE.write_text(between_markers(PAGE.read_text(), f"\n{markdown([header, *rows])}\n{verdict}\n\n"))
    yield from [header, *rows]


def between_markers(page: str, text: str) -> str:
    return page[: page.index(BEGIN)] + BEGIN + text + page[page.index(END) :]


def _row(name: str) -> list[str]:
    path = gallery.problems()[name]
    goal, limit = f"{gallery.target_of(path):.0e}", gallery.time_target_of(path)
    try:
        run = solved(name)
    except subprocess.CalledProcessError:
        return [f"`{name}`", "failed", goal, "-", "-", "-", f"{limit:g}", "NO"]
    spent, errors = run.seconds / lu_seconds(), map(scientific, (run.error, run.summary["error_estimate"]))
    holds = "yes" if run.is_right and spent <= limit else "NO"
    return [f"`{name}`", run.summary["status"], goal, *errors, f"{spent:.2f}", f"{limit:g}", holds]


def real_data() -> Rows:
    yield TARGET_HEADER
    for what, run in {
        "unit_source_2d by default keys": solved_with("unit_source_2d", None),
        "egsz_20 with error_tol=5e-3": solved("egsz_20", LOOSE),
    }.items():
        yield target(what, str(run), "converged, and right against the reference", run.is_right)
