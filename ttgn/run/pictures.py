"""The pictures of a run, which are trimmings: if they fail, the run has not."""

from ttgn.analysis.solution import Solution
from ttgn.problem.definition import Exact
from ttgn.run.config import RunConfig
from ttgn.run.terminal import trimming
from ttgn.store.folder import RunFolder


def draw_pictures(folder: RunFolder, solution: Solution, exact: Exact | None, config: RunConfig) -> None:
    with trimming("its pictures"):
        from ttgn.report.plots import draw_run

        draw_run(folder, solution, exact, config)
