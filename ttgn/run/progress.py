"""The progress bar."""

import sys
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from ttgn.adapt.loop import State
from ttgn.adapt.method import Glance
from ttgn.problem.domain import Axis
from ttgn.report.tables import scientific
from ttgn.run.config import RunConfig
from ttgn.run.terminal import Forgiving

# Seconds between redrawings. A log file keeps them all.
ON_A_TERMINAL, IN_A_LOG = 0.1, 30.0


class ProgressBar:
    def __init__(self, config: RunConfig, state: State, time_axis: Axis | None) -> None:
        self._stream: Any = Forgiving(sys.stderr)
        self._time_axis, self._notes_shown = time_axis, len(state.notes)
        # A budget of steps is a length only for runs that do not stop by themselves.
        has_length = config.optimizer.name == "adam" or not config.adapt
        self._bar = tqdm(
            total=config.steps or config.optimizer.steps if has_length else None,
            initial=state.step,
            desc=config.name,
            unit=" steps",
            file=self._stream,
            mininterval=ON_A_TERMINAL if self._stream.isatty() else IN_A_LOG,
            dynamic_ncols=self._stream.isatty(),
            leave=False,
        )

    def show(self, state: State, glance: Glance, error: float | None) -> None:
        self._bar.set_postfix_str(", ".join(self._facts(state, glance, error)), refresh=False)
        self._write(state.notes[self._notes_shown :])
        self._bar.update(state.step - self._bar.n)

    def close(self) -> None:
        self._bar.close()

    def _facts(self, state: State, glance: Glance, error: float | None) -> list[str]:
        """The most telling first, since a narrow terminal cuts the line."""
        estimate = state.estimate.error if state.estimate else None
        facts = [glance.phase, f"estimate {'unknown' if estimate is None else scientific(estimate)}"]
        if glance.reached is not None and self._time_axis:
            facts.insert(1, f"{self._time_axis.name} = {glance.reached:.4g} of {self._time_axis.upper:g}")
        facts.append(f"residual {scientific(glance.residual)}")
        return facts if error is None else [*facts, f"error {scientific(error)}"]

    def _write(self, notes: Sequence[str]) -> None:
        for note in notes:
            self._bar.clear()
            self._stream.write(note + "\n")
            self._bar.refresh()
        self._notes_shown += len(notes)
