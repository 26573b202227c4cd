"""`ttgn report`: a tidy CSV, a table and the three panels for all runs under a folder."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ttgn.report.curves import LABELS, draw_panels
from ttgn.report.figures import default_style, panels, save
from ttgn.report.groups import Group, group_runs, read_runs
from ttgn.report.tables import aligned, markdown, scientific
from ttgn.store.csv_file import as_text_cell
from ttgn.store.folder import write_text

RESULTS = (
    "status",
    "steps",
    "residual",
    "error_l2",
    "error_h1",
    "seconds_train",
    "seconds_compile",
    "parameters",
    "n_eff",
    "reason",
)


@default_style()
def write_report(folder: Path) -> str:
    groups = group_runs(read_runs(folder))
    finished = [run for group in groups for run in group.finished]
    # Runs are compared by one measure, so a single run without an exact solution makes it the residual.
    measure = "error_l2" if finished and all(np.isfinite(run.final("error_l2")) for run in finished) else "residual"
    write_text(folder / "report.csv", _tidy(groups, folder).to_csv(index=False))
    table, caption = (
        summary_table(groups, measure),
        f"{LABELS[measure]} and training time, over each group's finished runs",
    )
    write_text(folder / "report.md", f"The {caption}.\n\n{markdown(table)}")
    figure, (row,) = panels(1, 3, size=(4.2, 3.4 + 0.2 * ((len(groups) + 1) // 2)))
    draw_panels(row, groups, measure)
    figure.legend(
        row[0].lines,
        [str(line.get_label()) for line in row[0].lines],
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    save(figure, folder / "report.png", folder / "report.pdf")
    return f"{caption}\n{aligned(table)}\nWrote report.csv, report.md, report.png and report.pdf in {folder}"


def summary_table(groups: Sequence[Group], measure: str) -> list[list[str]]:
    rows = [["group", "runs", "statuses", "median", "25%", "75%", "worst", "worst seed", "median seconds"]]
    for group in groups:
        statuses = Counter(run.summary["status"] for run in group.runs)
        row = [
            group.label,
            str(len(group.runs)),
            ", ".join(f"{count} {status}" for status, count in sorted(statuses.items())),
        ]
        values = group.finals(measure)
        if len(values):
            worst = group.finished[int(np.argmax(values))]
            row += [
                *map(scientific, np.quantile(values, [0.5, 0.25, 0.75, 1.0])),
                str(worst.settings.get("seed")),
            ]
            row.append(f"{np.median(group.finals('seconds_train')):.1f}")
        rows.append(row + ["-"] * (len(rows[0]) - len(row)))
    return rows


def _tidy(groups: Sequence[Group], folder: Path) -> pd.DataFrame:
    """One row per run. A setting that shares its name with a result gets the suffix _setting."""
    records = [
        {"run": str(run.path.relative_to(folder)), "group": group.label}
        | {f"{key}_setting" if key in RESULTS else key: value for key, value in group.varied.items()}
        | {"seed": run.settings.get("seed")}
        | {key: run.summary.get(key) for key in RESULTS}
        for group in groups
        for run in group.runs
    ]
    table = pd.DataFrame(records, dtype=object)
    return table.map(lambda cell: as_text_cell(cell) if isinstance(cell, str) else cell)
