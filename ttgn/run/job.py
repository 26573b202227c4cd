"""One run from its config to its result, in a folder or in memory."""

import contextlib
import importlib
import platform
import sys
import threading
import time
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import jax
from numpy.linalg import LinAlgError
from tqdm import tqdm

import ttgn
from ttgn.adapt.strong.state import State
from ttgn.adapt.strong.trainer import Outcome, Trainer
from ttgn.analysis.errors import ErrorMeter
from ttgn.analysis.solution import Solution
from ttgn.errors import InputError, RunError, located
from ttgn.forms.strong.problem import strong_problem, warnings_about
from ttgn.model.answer import Answer
from ttgn.model.model import Model
from ttgn.problem.definition import read_problem
from ttgn.run.config import RunConfig, differences, from_dict
from ttgn.run.runtime import deferred_signals, numerics
from ttgn.store import archive
from ttgn.store.folder import FINISHED, FORMAT_VERSION, RunFolder, atomic, write_json
from ttgn.tensor.compiled import compile_seconds

CHECKPOINT_SECONDS = 5.0


@dataclass
class _Clock:
    """Training time leaves out compiling, measuring errors and writing files."""

    train: float = 0.0
    compile: float = 0.0

    @contextlib.contextmanager
    def running(self, training: bool = True) -> Any:
        start, compiling = time.perf_counter(), compile_seconds()
        try:
            yield
        finally:
            compiling = compile_seconds() - compiling
            self.compile += compiling
            self.train += training * (time.perf_counter() - start - compiling)


def run(config: RunConfig, folder: RunFolder | None) -> Solution:
    """Start a run, or go on with the same one if the folder holds it. A failure is in the summary's status."""
    with numerics(all_blas_threads=config.optimizer.solver == "dense"):
        if folder is None:
            return _Job(config, None).train(None)
        with folder.locked():
            if not folder.holds_a_run:
                return _Job(config, folder).train(None)
            changed = differences(from_dict(folder.read_config()), config)
            if changed:
                raise InputError(
                    f"{folder.path} holds a run with other settings ({'; '.join(changed[:3])}); choose another "
                    "folder, or extend that run with 'ttgn resume'"
                )
            return _continued(config, folder, extend=False)


def resume(folder: RunFolder, steps: int | None = None, progress: bool = True) -> Solution:
    folder.require_run()
    with folder.locked():
        stored = (
            archive.read_checkpoint(folder.checkpoint).config if folder.checkpoint.exists() else folder.read_config()
        )
        config = from_dict(stored | {"progress": progress} | ({} if steps is None else {"steps": steps}))
        with numerics(all_blas_threads=config.optimizer.solver == "dense"):
            return _continued(config, folder, extend=config.steps != stored["steps"])


def open_run(folder: RunFolder) -> Solution:
    """The folder's final model, or that of its checkpoint if it was cut short."""
    folder.require_run()
    summary = folder.read_summary()
    if summary.get("status") not in FINISHED and folder.checkpoint.exists():
        checkpoint = archive.read_checkpoint(folder.checkpoint)
        model, config = checkpoint.state.model, checkpoint.config
    else:
        model, config = archive.read_model(folder.model)
    return Solution(read_problem(from_dict(config).definition)[0], Answer.of("u", model), summary, folder.path)


def _continued(config: RunConfig, folder: RunFolder, extend: bool) -> Solution:
    summary = folder.read_summary()
    if summary.get("status") in FINISHED and not extend:
        return open_run(folder)
    checkpoint = archive.read_checkpoint(folder.checkpoint) if folder.checkpoint.exists() else None
    if checkpoint is None and summary.get("status") in FINISHED:
        raise InputError(f"{folder.checkpoint} is missing, so the run cannot be extended")
    if checkpoint and config.steps and checkpoint.state.progress.step > config.steps:
        raise InputError(f"the run has already taken {checkpoint.state.progress.step} steps; steps=N is the new total")
    return _Job(config, folder).train(checkpoint)


class _Job:
    def __init__(self, config: RunConfig, folder: RunFolder | None) -> None:
        self.config, self.folder, self.clock = config, folder, _Clock()
        with located(config.source):
            self.problem, self.exact = read_problem(config.definition)
            self.trainer = Trainer(strong_problem(self.problem), config)
        self.warnings = warnings_about(self.problem)
        self.meter: ErrorMeter | None = None

    def train(self, checkpoint: archive.Checkpoint | None) -> Solution:
        config, folder = self.config, self.folder
        for warning in self.warnings:
            print(f"warning: {warning}", file=sys.stderr)
        if checkpoint is None:
            with self.clock.running(), located(config.source):
                state = self.trainer.initial_state()
        else:
            state, self.clock = checkpoint.state, _Clock(checkpoint.seconds_train, checkpoint.seconds_compile)
        if self.exact and self.exact[0]:
            self.meter = ErrorMeter(self.problem.axes, self.exact[0], config.error_points)
        if folder and config.plots:
            # Matplotlib loads while compiled code runs.
            threading.Thread(target=importlib.import_module, args=["ttgn.report.plots"]).start()
        with deferred_signals() as signals:
            if folder:
                folder.write_config(config.as_dict())
                # What a kill leaves behind.
                write_json(folder.summary, self._summary(state, None, "interrupted", "the run has not ended"))
                folder.rewind_history(state.progress.step if checkpoint else -1)
                if checkpoint is None:
                    self._record(state)
                self._save(state)
            state, failure = self._loop(state, signals)
            status = "failed" if failure else "interrupted" if signals and self._has_steps_left(state) else None
            return self._finish(state, status, failure)

    def _has_steps_left(self, state: State) -> bool:
        return state.progress.status is None and state.progress.step < self.trainer.settings.steps

    def _loop(self, state: State, signals: list[int]) -> tuple[State, str | None]:
        """The last good state, and why training failed if it did."""
        config, saved_at = self.config, time.perf_counter()
        # A budget of steps is a length only for runs that do not stop by themselves.
        total = config.steps if config.optimizer.name == "adam" or not config.adapt else None
        with tqdm(
            total=total,
            initial=state.progress.step,
            desc=config.name,
            unit=" steps",
            disable=not config.progress,
            mininterval=0.1 if sys.stderr.isatty() else 30,
            leave=False,
        ) as bar:
            while self._has_steps_left(state) and not signals:
                try:
                    with self.clock.running():
                        previous, state = state, self.trainer.advance(state)
                except (
                    RunError,
                    InputError,
                    MemoryError,
                    ArithmeticError,
                    LinAlgError,
                    jax.errors.JaxRuntimeError,
                ) as error:
                    return state, str(error).splitlines()[0] if str(error) else "out of memory"
                for note in state.progress.notes[len(previous.progress.notes) :] if config.progress else ():
                    bar.write(note, file=sys.stderr)
                if state.progress.step > previous.progress.step and (self.folder or config.progress):
                    row = self._record(state)
                    error_text = "" if row["error_l2"] is None else f", error {row['error_l2']:.2e}"
                    bar.set_postfix_str(f"{row['phase']}, residual {row['residual']:.2e}{error_text}", refresh=False)
                    bar.update(state.progress.step - previous.progress.step)
                if time.perf_counter() - saved_at > CHECKPOINT_SECONDS:
                    self._save(state)
                    saved_at = time.perf_counter()
        return state, None

    def _errors(self, model: Model) -> tuple[float | None, float | None]:
        with self.clock.running(training=False):
            return self.meter(model) if self.meter else (None, None)

    def _record(self, state: State) -> dict[str, Any]:
        progress = state.progress
        error_l2, error_h1 = self._errors(state.model)
        row = {
            "step": progress.step,
            "seconds": round(self.clock.train, 4),
            "loss": self.trainer.loss(state),
            "residual": progress.residual,
            "error_l2": error_l2,
            "error_h1": error_h1,
            "phase": progress.last_kind,
        }
        if self.folder:
            self.folder.append_history(row)
        return row

    def _save(self, state: State) -> None:
        if self.folder:
            with atomic(self.folder.checkpoint) as file:
                archive.write_checkpoint(
                    file,
                    archive.Checkpoint(self.config.as_dict(), state, self.clock.train, self.clock.compile),
                )

    def _finish(self, state: State, status: str | None, failure: str | None) -> Solution:
        self._save(state)
        outcome = None
        if status is None:
            with self.clock.running():
                outcome = self.trainer.outcome(state)
            status = (
                "converged" if outcome.residual <= self.trainer.settings.tol else state.progress.status or "max_steps"
            )
        model = outcome.model if outcome else state.model
        summary = self._summary(state, outcome, status, failure)
        summary["error_l2"], summary["error_h1"] = self._errors(model)
        solution = Solution(self.problem, Answer.of("u", model), summary, self.folder.path if self.folder else None)
        if self.folder:
            with atomic(self.folder.model) as file:
                archive.write_model(file, model, self.config.as_dict())
            if self.config.plots and status != "interrupted":
                from ttgn.report.plots import draw_run

                draw_run(self.folder, solution, self.exact, self.config)
            write_json(self.folder.summary, summary)
        return solution

    def _summary(self, state: State, outcome: Outcome | None, status: str, reason: str | None) -> dict[str, Any]:
        progress = state.progress
        model, nodes = (outcome.model, outcome.nodes) if outcome else (state.model, progress.nodes)
        return {
            "format_version": FORMAT_VERSION,
            "problem": self.config.name,
            "status": status,
            "reason": reason,
            "steps": progress.step,
            "residual": outcome.residual if outcome else progress.residual,
            "training_residual": progress.residual,
            "error_l2": None,
            "error_h1": None,
            "coefficient_error": outcome and outcome.coefficient_error,
            "seconds_train": self.clock.train,
            "seconds_compile": self.clock.compile,
            "parameters": model.parameter_count,
            "n_eff": self.trainer.effective_size(model, nodes),
            "ranks": list(model.shape.ranks[1:-1]),
            "notes": progress.notes,
            "warnings": self.warnings,
            "choices": self.trainer.choices(state, model, nodes),
            "versions": {"ttgn": ttgn.__version__, "python": platform.python_version()}
            | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")},
            "device": jax.devices()[0].device_kind,
        }
