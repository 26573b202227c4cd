"""The paper's results figures, from finished sweeps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

import ttgn
from ttgn.analysis.slices import take_slice
from ttgn.problem.definition import read_problem
from ttgn.report.curves import draw_curves, draw_panels
from ttgn.report.figures import Figure, colour_map, panels, save
from ttgn.report.groups import Group, Run, read_runs
from ttgn.run.config import from_dict
from ttgn.store.folder import RunFolder

# Each problem's title, its norm, and the paper's median error with Gauss-Newton and with Adam.
PROBLEMS = {
    "poisson": ("Poisson, K = 32", "error_l2", {"gn": 2.3e-3}),
    "heat": ("Heat", "error_l2", {"gn": 1.5e-4, "adam": 7e-4}),
    "darcy_affine": ("Affine Darcy", "error_h1", {"gn": 9e-6, "adam": 6e-3}),
    "darcy_quadratic": ("Quadratic Darcy", "error_h1", {"gn": 8e-5, "adam": 1.6e-2}),
}
OPTIMIZERS = {"gn": "Gauss-Newton", "adam": "Adam"}


@dataclass(frozen=True)
class Canvas:
    root: Path
    name: str
    label: str

    def group(self, sweep: str, label: str, where: dict[str, object] | None = None) -> Group:
        runs: list[Run] = read_runs(self.root / sweep) if (self.root / sweep).exists() else []
        return Group(
            label, {}, [run for run in runs if all(run.settings.get(k) == v for k, v in (where or {}).items())]
        )

    def panels(self, rows: int, columns: int, title: str) -> tuple[Figure, np.ndarray]:
        return panels(rows, columns, f"{title}  [{self.label}]" if self.label else title, (4.0, 3.1))

    def save(self, figure: Figure) -> None:
        save(figure, self.root / f"{self.name}.png", self.root / f"{self.name}.pdf")


def draw_poisson(cp_rank: int, tt_rank: int, canvas: Canvas) -> None:
    figure, rows = canvas.panels(2, 3, "Poisson in 25 dimensions, for solutions of CP rank K")
    formats = {f"poisson_cp{cp_rank}": f"CP, R = {cp_rank}", f"poisson_tt{tt_rank}": f"TT, r = {tt_rank}"}
    for row, (sweep, title) in zip(rows, formats.items()):
        groups = [canvas.group(sweep, f"K = {k}", {"problem.K": k}) for k in (4, 8, 16, 32)]
        styles = [{"color": f"C{index}"} for index, group in enumerate(groups) if group.runs]
        draw_panels(row, [group for group in groups if group.runs], "error_l2", styles)
        row[0].set_title(title, loc="left")
        row[1].legend(fontsize=8)
    canvas.save(figure)


def draw_runs(title: str, cases: list[tuple[str, str]], canvas: Canvas) -> None:
    """A row of panels for each pair of problem and optimizer that the protocol has run."""
    groups = {case: canvas.group("_".join(case), "median") for case in cases}
    groups = {case: group for case, group in groups.items() if group.runs}
    figure, rows = canvas.panels(len(groups), 3, title)
    for row, ((problem, optimizer), group) in zip(rows, groups.items()):
        name, norm, published = PROBLEMS[problem]
        draw_panels(row, [group], norm)
        row[0].set_title(f"{name}, {OPTIMIZERS[optimizer]}", loc="left")
        row[1].axhline(published[optimizer], color="grey", linestyle=":", label="the paper's final median")
        row[1].legend(fontsize=8)
    canvas.save(figure)


def draw_collage(problem: str, height: float, canvas: Canvas) -> None:
    """From the run of median error."""
    runs = sorted(canvas.group(f"{problem}_gn", "").finished, key=lambda run: run.final("error_h1"))
    path = runs[len(runs) // 2].path
    _, exact = read_problem(from_dict(RunFolder(path).read_config()).definition)
    surrogate, rng = ttgn.load(path)._surrogate, np.random.default_rng(0)
    figure, rows = canvas.panels(3, 3, f"{PROBLEMS[problem][0]} on x3 = {height}, for three random ξ")
    for number, column in enumerate(rows.T, start=1):
        fixed = {2: height} | {index: rng.uniform(-1, 1) for index in range(3, len(surrogate.axes))}
        view = take_slice(surrogate, 0, exact[0] if exact else None, fixed)
        assert view.exact is not None
        limits = (view.exact.min(), view.exact.max())
        colour_map(column[0], view.grid, view.values, f"prediction, ξ no. {number}", limits=limits)
        colour_map(column[1], view.grid, view.exact, "reference", limits=limits)
        colour_map(column[2], view.grid, np.abs(view.values - view.exact), "absolute error", "magma")
    canvas.save(figure)


def draw_defaults(canvas: Canvas) -> None:
    figure, rows = canvas.panels(2, 2, "ttgn's defaults beside preset=paper")
    for axes, (problem, (name, norm, published)) in zip(rows.ravel(), PROBLEMS.items()):
        paper = (
            canvas.group("poisson_tt2", "", {"problem.K": 32})
            if problem == "poisson"
            else canvas.group(f"{problem}_gn", "")
        )
        groups = [canvas.group("defaults", "defaults", {"problem.name": problem}), replace(paper, label="preset=paper")]
        draw_curves(axes, groups, "seconds", norm)
        axes.axhline(published["gn"], color="grey", linestyle=":", label="the paper's final median")
        axes.set(xscale="log", title=name)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend(fontsize=7, loc="lower right")
    canvas.save(figure)


@dataclass(frozen=True)
class Recipe:
    sweeps: tuple[str, ...]
    draw: Callable[[Canvas], None]


def _runs(title: str, *cases: tuple[str, str]) -> Recipe:
    return Recipe(tuple("_".join(case) for case in cases), partial(draw_runs, title, list(cases)))


FIGURES = {
    "poisson-low": Recipe(("poisson_cp4", "poisson_tt2"), partial(draw_poisson, 4, 2)),
    "poisson-high": Recipe(("poisson_cp9", "poisson_tt3"), partial(draw_poisson, 9, 3)),
    "heat": _runs("The heat equation in 10 + 1 dimensions", ("heat", "gn"), ("heat", "adam")),
    "darcy-gn": _runs("Darcy with 25 parameters", ("darcy_affine", "gn"), ("darcy_quadratic", "gn")),
    "darcy-adam": _runs("Darcy with 25 parameters", ("darcy_affine", "adam"), ("darcy_quadratic", "adam")),
    "collage-affine": Recipe(("darcy_affine_gn",), partial(draw_collage, "darcy_affine", 0.5)),
    "collage-quadratic": Recipe(("darcy_quadratic_gn",), partial(draw_collage, "darcy_quadratic", 0.35)),
    "defaults": Recipe(("defaults", "poisson_tt2", "heat_gn", "darcy_affine_gn", "darcy_quadratic_gn"), draw_defaults),
}
