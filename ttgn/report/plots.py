"""The two pictures of a run folder."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from ttgn.analysis.slices import Slice, default_slice
from ttgn.analysis.solution import Solution
from ttgn.problem.expression import Expression
from ttgn.report.figures import colour_map, literal, panels, save
from ttgn.run.config import RunConfig
from ttgn.store.folder import HISTORY_COLUMNS, RunFolder

CURVES = {"residual": "residual, training grid", "error_l2": "L² error", "error_h1": "H¹ error"}


def draw_run(folder: RunFolder, solution: Solution, exact: Expression | None, config: RunConfig) -> None:
    _draw_convergence(folder, solution, config)
    _draw_solution(folder, default_slice(solution._axes, solution._model, exact), config.name)


def _draw_convergence(folder: RunFolder, solution: Solution, config: RunConfig) -> None:
    rows = np.array([[float(cell or "nan") for cell in row[:-1]] for row in folder.history_rows()])
    history = dict(zip(HISTORY_COLUMNS, rows.T))
    summary = solution.summary
    title = f"{config.name}: {summary['status']}, residual {summary['residual']:.1e} on the finer grid"
    figure, (row,) = panels(1, 2, title if summary["status"] != "failed" else f"{config.name}: failed", (4.6, 3.5))
    for axes, (key, label) in zip(row, {"step": "step", "seconds": "training time (s)"}.items()):
        for column, name in CURVES.items():
            shown = np.isfinite(history[column]) & (history[column] > 0) & (history[column] < 1e100)
            if shown.any():
                axes.semilogy(
                    history[key][shown],
                    history[column][shown],
                    marker="." if len(rows) < 60 else "",
                    label=name,
                )
        if config.tol:
            axes.axhline(config.tol, color="grey", linestyle=":", label="tol")
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
        # Plain tick labels spare the half second that starting matplotlib's formula engine takes.
        axes.yaxis.set_major_formatter("{x:.0e}")
        axes.minorticks_off()
    row[0].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    row[0].set_ylabel("relative size")
    row[0].legend(fontsize=9)
    save(figure, folder.path / "convergence.png")


def _draw_solution(folder: RunFolder, view: Slice, name: str) -> None:
    shown = {"u": view.values} | ({} if view.exact is None else {"|u - exact|": np.abs(view.values - view.exact)})
    title = f"{name} at {view.place}" if view.place else name
    figure, (row,) = panels(1, len(shown), title, (4.8 if len(shown) > 1 else 6.0, 3.8))
    for axes, (label, values), cmap in zip(row, shown.items(), ("viridis", "magma")):
        if len(view.grid) == 2:
            colour_map(axes, view.grid, values, label, cmap)
        else:
            ((across, coordinates),) = view.grid.items()
            axes.plot(coordinates, values)
            axes.set(xlabel=literal(across), title=label)
    save(figure, folder.path / "solution.png")
