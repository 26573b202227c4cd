"""`ttgn.solve` and `ttgn.load`."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ttgn.analysis.solution import Solution
from ttgn.errors import RunError
from ttgn.run import job
from ttgn.run.config import RunConfig, compose, resolve
from ttgn.store.folder import RunFolder


def solve(
    *arguments: str | os.PathLike | Mapping[str, Any], folder: str | os.PathLike | None = None, **keys: Any
) -> Solution:
    """Solve a problem, with the keys of the command line.

        solve(problem="heat", rank=2, seed=3)
        solve("problem=poisson", "problem.K=8", arch="cp", rank=9)
        solve(problem_file="my_pde.yaml", tol=1e-6)
        solve({"space": {"x": [0, 1]}, "equation": "-laplace(u) = 1", "conditions": [...]})

    A positional argument is a "key=value" override, a built-in problem's name, a problem file, or a mapping
    in that file's format. Nothing is written unless a run `folder` is given.
    Raises InputError for bad input and RunError for a failed run; look at `summary["status"]` for the rest.
    """
    solution = job.run(make_config(*arguments, **keys), None if folder is None else RunFolder(Path(folder)))
    if solution.summary["status"] == "interrupted":
        raise KeyboardInterrupt
    if solution.summary["status"] == "failed":
        raise RunError(solution.summary["reason"])
    return solution


def load(folder: str | os.PathLike) -> Solution:
    """Reopen the solution in a run folder."""
    return job.open_run(RunFolder(Path(folder)))


def make_config(*arguments: str | os.PathLike | Mapping[str, Any], **keys: Any) -> RunConfig:
    overrides, definition = ["progress=false"], None
    problems = [keys.pop("problem")] if "problem" in keys else []
    problem_file = keys.pop("problem_file", None)
    for argument in [*arguments, *problems]:
        if isinstance(argument, Mapping):
            definition = argument
        elif isinstance(argument, str) and ("=" in argument or argument.isidentifier()):
            overrides.append(argument if "=" in argument else f"problem={argument}")
        else:
            problem_file = argument
    overrides += [f"+options.{name}={_literal(value)}" for name, value in keys.pop("options", {}).items()]
    composed = compose([*overrides, *(f"{key}={_literal(value)}" for key, value in keys.items())])
    if problem_file is not None:
        composed.problem_file = os.fspath(problem_file).replace("${", r"\${")
    return resolve(composed, definition)


def _literal(value: Any) -> str:
    """A Python value in Hydra's override grammar."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, str) else json.dumps(value, default=str)
