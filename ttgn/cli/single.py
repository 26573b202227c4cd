"""How a single run ends on the command line."""

import sys
from collections.abc import Callable

import ttgn
from ttgn.report.tables import describe_result
from ttgn.run.signals import Stopped
from ttgn.run.terminal import say
from ttgn.store.folder import FINISHED, RunFolder


def conclude(run: Callable[[], "ttgn.Solution"], folder: RunFolder) -> bool:
    """Print the result. Returns whether the run finished with nobody asking it to stop."""
    try:
        summary, stopped = run().summary, False
    except Stopped as stop:
        summary, stopped = stop.summary, True
    say(describe_result(summary, folder.path), sys.stdout)
    return summary["status"] in FINISHED and not stopped
