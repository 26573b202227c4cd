"""`ttgn key=value ...`: a single run, or whatever else Hydra's command line offers."""

import contextlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from ttgn.cli.process import configure_process
from ttgn.cli.single import conclude
from ttgn.errors import InputError, RunError
from ttgn.run.composition import VERSION_BASE, compose, composition_error, resolve
from ttgn.run.config import CONF
from ttgn.run.overrides import as_override
from ttgn.store.folder import RunFolder

# Hydra's flags whose value may look like an override.
FLAGS_WITH_A_PATH = ("--config-path", "-cp", "--config-dir", "-cd", "--config-name", "-cn", "--experimental-rerun")


def launch(arguments: Sequence[str]) -> bool:
    """Whether every job finished."""
    overrides, flags = _sorted_out(arguments)
    if flags or any(_needs_hydras_runner(override) for override in overrides):
        return _through_hydra([*overrides, *flags])
    composed = compose(overrides)
    try:
        folder = RunFolder(os.path.abspath(composed.hydra.run.dir))
    except OmegaConfBaseException as error:
        raise composition_error(error) from None
    return _single_run(composed, folder)


def _sorted_out(arguments: Sequence[str]) -> tuple[list[str], list[str]]:
    """Hydra's argument parser refuses a flag between overrides."""
    sweeping = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(arguments)
    overrides, flags = [], []
    for previous, argument in zip(["", *arguments], arguments):
        is_word = "=" not in argument and not argument.startswith("~")
        if argument.startswith("-") or previous in FLAGS_WITH_A_PATH or (is_word and previous.startswith("-")):
            flags.append(argument)
        else:
            overrides.append(as_override(argument, sweeping))
    return overrides, flags


def _needs_hydras_runner(override: str) -> bool:
    """A plain run does without it, and saves composing the config a second time."""
    key = override.lstrip("+~").partition("=")[0]
    return (key.startswith("hydra") and key != "hydra.run.dir") or "${hydra" in override


def _through_hydra(arguments: Sequence[str]) -> bool:
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.errors import HydraException
    from hydra.types import RunMode

    from ttgn.cli import sweeps

    ledger, finished = sweeps.new_ledger(), []
    errors: list[Exception] = []

    def task(composed: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            sweeps.run_job(composed, ledger)
            return
        try:
            finished.append(_single_run(composed, RunFolder(HydraConfig.get().runtime.output_dir)))
        except (InputError, RunError) as error:
            errors.append(error)  # Raised later, or Hydra would add a message of its own.

    try:
        with _as_command_line(arguments):
            hydra.main(str(CONF), "config", version_base=VERSION_BASE)(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise composition_error(error) from None
    except (InputError, RunError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"cannot write {error.filename}: {error.strerror}; choose another folder") from None
        if sweeps.SweepWatcher.folder is None:
            raise
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise RunError(f"the launcher lost a job ({cause}); run the sweep again to resume it") from None
    finally:
        finished.append(sweeps.close(ledger))
    if errors:
        raise errors[0]
    return all(finished)


@contextlib.contextmanager
def _as_command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and unless told to raise its errors it prints them and exits with 1."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = ["ttgn", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _single_run(composed: DictConfig, folder: RunFolder) -> bool:
    try:
        config = resolve(composed)
        configure_process()
        from ttgn.run import job

        return conclude(lambda: job.run(config, folder), folder)
    except InputError:
        # This removes only what is empty.
        is_default = folder.path.parent.parent.name == "outputs"
        for path in [folder.path, folder.path.parent] if is_default else [folder.path]:
            with contextlib.suppress(OSError):
                if path != Path.cwd():
                    path.rmdir()
        raise
