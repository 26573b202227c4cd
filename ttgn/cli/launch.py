"""Single runs and sweeps through Hydra."""

import contextlib
import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ttgn.errors import InputError, RunError
from ttgn.report.tables import describe_result, describe_sweep
from ttgn.run.config import CONF, composition_error, resolve
from ttgn.run.runtime import configure_process
from ttgn.store.folder import FINISHED, FORMAT_VERSION, RunFolder, write_json


class SweepWatcher(Callback):
    """Tells `launch` where a sweep is written, since Hydra returns nothing."""

    folder: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        SweepWatcher.folder = Path(config.hydra.sweep.dir)


def launch(arguments: Sequence[str]) -> bool:
    """Whether every job finished."""
    # Jobs may run on other machines, so each leaves its outcome in a folder of this name.
    ledger, finished = f".jobs-{uuid.uuid4().hex}", []
    errors: list[Exception] = []
    SweepWatcher.folder = None

    def task(composed: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            _sweep_job(composed, ledger)
            return
        try:
            finished.append(_single_run(composed))
        except (InputError, RunError) as error:
            errors.append(error)  # Raised later, or Hydra would add a message of its own.

    try:
        with _as_command_line(arguments):
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise composition_error(error) from None
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}; choose another folder") from None
    except (InputError, RunError):
        raise
    except Exception as error:
        if SweepWatcher.folder is None:
            raise
        raise RunError(
            f"the launcher lost a job ({str(error).strip().splitlines()[0]}); run the sweep again to resume it"
        ) from None
    finally:
        if SweepWatcher.folder is not None:
            finished.append(_close_sweep(SweepWatcher.folder, ledger))
    if errors:
        raise errors[0]
    return all(finished)


@contextlib.contextmanager
def _as_command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and unless told to raise its errors it prints them and exits with 1."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Its argument parser refuses a flag between overrides.
    flags = [argument for argument in arguments if argument in ("-m", "--multirun")]
    sys.argv = ["ttgn", *flags, *(argument for argument in arguments if argument not in flags)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _solve(composed: DictConfig, folder: RunFolder) -> dict[str, Any]:
    config = resolve(composed)
    configure_process()
    from ttgn.run import job

    return job.run(config, folder).summary


def _single_run(composed: DictConfig) -> bool:
    folder = RunFolder(HydraConfig.get().runtime.output_dir)
    try:
        summary = _solve(composed, folder)
    except InputError:
        # Hydra has made the folder already. This removes only what is empty.
        for path in [folder.path, folder.path.parent] if folder.path.parent.parent.name == "outputs" else [folder.path]:
            with contextlib.suppress(OSError):
                if path != Path.cwd():
                    path.rmdir()
        raise
    print(describe_result(summary, folder.path))
    return summary["status"] in FINISHED


def _sweep_job(composed: DictConfig, ledger: str) -> None:
    """Never raises for a job's own failure, which would end the whole sweep."""
    context = HydraConfig.get()
    folder = RunFolder(context.runtime.output_dir)
    entry = Path(context.sweep.dir) / ledger / f"{int(context.job.num):06d}.json"
    entry.parent.mkdir(exist_ok=True)
    write_json(entry, {"job": folder.path.name, "status": "interrupted"})
    if "joblib" in context.launcher._target_:
        _share_cores(context.launcher.n_jobs)
        composed.progress = False
    try:
        skipped = folder.read_summary().get("status") in FINISHED
        summary = _solve(composed, folder)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | RunError) else f"{type(error).__name__}: {error}"
        skipped, summary = False, {"format_version": FORMAT_VERSION, "status": "failed", "reason": reason}
        # A refusal must not touch another run that the folder holds.
        if not (isinstance(error, InputError) and folder.holds_a_run):
            with contextlib.suppress(RunError):
                write_json(folder.summary, summary)
    write_json(entry, summary | {"job": folder.path.name, "skipped": skipped})
    print(
        f"[{context.job.num}] {folder.path.name}: {summary['status']}{' (done before)' * skipped}",
        file=sys.stderr,
    )
    if summary["status"] == "interrupted":
        raise KeyboardInterrupt


def _share_cores(workers: int) -> None:
    """XLA sizes its thread pool by NPROC. joblib's -1 is one worker per core, -2 one fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    os.environ.setdefault("NPROC", str(max(1, cores // max(1, workers if workers > 0 else cores + 1 + workers))))


def _close_sweep(folder: Path, ledger: str) -> bool:
    jobs = [json.loads(path.read_text()) for path in sorted((folder / ledger).glob("*.json"))]
    shutil.rmtree(folder / ledger, ignore_errors=True)
    if jobs:
        print(describe_sweep(jobs, folder))
    return all(job["status"] in FINISHED for job in jobs)
