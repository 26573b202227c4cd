"""The pictures of a run, which are trimmings: if they fail, the run has not."""

from ttgn.analysis.solution import Solution
from ttgn.problem.definition import Exact
from ttgn.run.config import RunConfig
from ttgn.run.terminal import warn
from ttgn.store.folder import RunFolder


def draw_pictures(folder: RunFolder, solution: Solution, exact: Exact | None, config: RunConfig) -> None:
    try:
        from ttgn.report.plots import draw_run

        draw_run(folder, solution, exact, config)
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[0]
        warn(f"the result is saved, but not its pictures ({type(error).__name__}: {cause}); 'ttgn resume' tries again")
