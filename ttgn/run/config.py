"""From Hydra's composed config to a typed, validated and resolved one."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ttgn.errors import InputError, located, suggestion
from ttgn.problem.definition import KEYS
from ttgn.settings import Settings
from ttgn.store.problem_file import read_problem_file, with_tables

# A wheel carries conf/ inside the package; a checkout has it beside the package.
_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

CHOICES = {
    "arch.name": ("tt", "cp"),
    "core.name": ("auto", "mlp", "legendre", "spline"),
    "core.activation": ("auto", "sin", "tanh"),
    "core.init": ("spread", "uniform"),
    "grid.name": ("gauss", "random"),
    "optimizer.name": ("gn", "adam"),
    "optimizer.solver": ("reduced", "dense"),
    "optimizer.strategy": ("auto", "global", "sweeps"),
    "optimizer.start": ("sweeps", "random"),
    "optimizer.weights": ("auto", "head", "all"),
    "optimizer.line_search": ("halving", "logarithmic"),
    "form": ("auto", "strong", "weak"),
    "backend": ("auto", "jax", "numpy"),
}
DEFAULT_STEPS = {"gn": 600, "adam": 50_000}
# These take one number, or one for each bond, axis or layer.
LISTS = ("arch.rank", "core.size", "core.widths", "grid.nodes")
# Whole numbers with their limits.
COUNTS = {
    "arch.rank": (1, 100_000),
    "arch.max_rank": (1, 1000),
    "core.size": (1, 2048),
    "core.max_size": (4, 2048),
    "core.widths": (1, 2048),
    "grid.nodes": (1, 4096),
    "optimizer.chunk": (1, 10**6),
    "steps": (1, 10**9),
    "optimizer.steps": (1, 10**9),
    "optimizer.decay_steps": (1, 10**9),
    "slabs": (1, 10**6),
    "seed": (0, 2**63),
    "error_points": (2, 4096),
}
POSITIVE = (
    "optimizer.damping",
    "optimizer.learning_rate",
    "optimizer.final_learning_rate",
    "coefficient_tol",
    "memory_gb",
)
# These may differ between the sittings of one run.
COSMETIC = ("plots", "progress", "problem_file")


@dataclass
class RunConfig(Settings):
    """`problem` holds its name, its options and the rest of its definition, as the files in conf/problem do."""

    problem: dict[str, Any] = field(default_factory=dict)
    problem_file: str | None = None
    preset: str = "none"
    error_points: int = 128
    plots: bool = True
    progress: bool = True

    @property
    def name(self) -> str:
        return self.problem["name"]

    @property
    def source(self) -> str:
        """Where the problem came from, for messages."""
        return self.problem_file or f"problem={self.name}"

    @property
    def definition(self) -> dict[str, Any]:
        """The problem in the format of a problem file."""
        own = {key: value for key, value in self.problem.items() if key != "name"}
        if self.problem_file is not None:
            return own
        options = {key: own.pop(key) for key in list(own) if key not in KEYS}
        return {"options": options, **own}

    def as_dict(self) -> dict[str, Any]:
        return {"rank": self.arch.rank, **asdict(self)}


def flatten(mapping: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in mapping.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


def resolve(composed: DictConfig, definition: Mapping[str, Any] | None = None) -> RunConfig:
    """`definition` is a problem given in Python, in place of a file."""
    is_own = definition is not None or composed.problem_file is not None
    if "paper" in composed and (is_own or composed.problem.name not in composed.paper):
        raise InputError(f"preset=paper has settings for {', '.join(composed.paper)} only; drop the preset")
    try:
        values: Any = OmegaConf.to_container(composed, resolve=True)
    except OmegaConfBaseException as error:
        raise InputError(str(error).splitlines()[0]) from None
    values["preset"] = "paper" if values.pop("paper", None) else "none"
    options, suggested = values.pop("options"), values["problem"].pop("suggested", {})
    if is_own:
        if composed.problem != OmegaConf.load(CONF / "problem" / f"{composed.problem.name}.yaml"):
            raise InputError("problem.NAME is for built-in problems; set a file's options as in +options.d=10")
        values["problem_file"], suggested = str(values["problem_file"] or "problem"), {"rank": "auto"}
        with located(values["problem_file"]):
            own = read_problem_file(Path(values["problem_file"])) if definition is None else definition
            values["problem"] = _own_problem(own, options, Path(values["problem_file"]).stem)
            values["problem"] = with_tables(values["problem"], Path(values["problem_file"]).parent)
    elif options:
        raise InputError("options.NAME is for problem files; set a built-in problem's as in problem.d=10")
    values.pop("rank")
    if isinstance(values["arch"], dict) and values["arch"].get("rank") is None:
        values["arch"]["rank"] = suggested.get("rank", 2)
    if values["tol"] is None and values["error_tol"] is None:
        values["error_tol"] = suggested.get("error_tol")
    if isinstance(values["optimizer"], dict):
        _settle_steps(values, values["optimizer"])
    return from_dict(values)


def _settle_steps(values: dict[str, Any], optimizer: dict[str, Any]) -> None:
    """`steps` stays None unless it was given, under either of its names."""
    if values["steps"] is None:
        values["steps"] = optimizer.get("steps")
    if optimizer.get("steps") is None:
        optimizer["steps"] = DEFAULT_STEPS.get(str(optimizer.get("name")), DEFAULT_STEPS["gn"])
    if "decay_steps" in optimizer and optimizer["decay_steps"] is None:
        optimizer["decay_steps"] = optimizer["steps"] if values["steps"] is None else values["steps"]


def _own_problem(definition: Any, options: Mapping[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(definition, Mapping):
        raise InputError("expected 'key: value' pairs such as 'space: {x: [0, 1]}' and 'equation: ...'")
    problem = {"name": name, **_copied(definition)}
    for key, value in options.items():
        if not isinstance(problem.get("options"), dict) or key not in problem["options"]:
            raise InputError(f"it has no option '{key}'; list it under 'options:' there")
        problem["options"][key] = value
    if not isinstance(problem["name"], str):
        raise InputError("name: expected text")
    return problem


def _copied(value: Any) -> Any:
    """With the types that YAML can store."""
    if isinstance(value, Mapping):
        return {str(key): _copied(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_copied(entry) for entry in value] if isinstance(value, list | tuple) else value


def from_dict(values: Any) -> RunConfig:
    """Also reads a run's stored config. Keys that it lacks take their defaults."""
    if not isinstance(values, dict) or not isinstance(values.get("problem"), dict) or "name" not in values["problem"]:
        raise InputError("the config names no problem")
    config = _typed(RunConfig, {key: value for key, value in values.items() if key != "rank"}, "")
    _validate(config)
    return config


def _typed(kind: Any, values: Any, prefix: str) -> Any:
    if not isinstance(values, dict):
        raise InputError(f"{prefix[:-1]} is a group of keys, and cannot be set to '{values}'")
    types, typed = {entry.name: entry.type for entry in fields(kind)}, {}
    for key, value in values.items():
        if key not in types:
            raise InputError(f"unknown key '{prefix}{key}'; {suggestion(key, types)}")
        expected = types[key]
        if expected in (int | None, float | None) and value is not None:
            expected = get_args(expected)[0]
        if is_dataclass(expected):
            value = _typed(expected, value, f"{prefix}{key}.")
        elif expected is float and type(value) is int:
            value = float(value)
        elif expected is int and type(value) is float and value.is_integer():
            value = int(value)
        elif expected in (int, float, bool, str) and type(value) is not expected:
            wanted = {int: "a whole number", float: "a number", bool: "true or false", str: "a name"}[expected]
            raise InputError(f"{_as_typed(prefix + key)} must be {wanted}, found '{value}'")
        typed[key] = value
    return kind(**typed)


def _as_typed(key: str) -> str:
    """The name under which users set a key."""
    return {"arch.rank": "rank", "optimizer.decay_steps": "steps (or optimizer.decay_steps)"}.get(key, key)


def _validate(config: RunConfig) -> None:
    flat = flatten(asdict(config))
    for key, choices in CHOICES.items():
        if flat[key] not in choices:
            raise InputError(f"unknown {key} '{flat[key]}'; choose from {', '.join(choices)}")
    for key, (least, most) in COUNTS.items():
        entries = flat[key] if isinstance(flat[key], list) and key in LISTS else [flat[key]]
        valid = all(type(entry) is int and least <= entry <= most for entry in entries)
        if flat[key] != (None if key == "steps" else "auto") and not valid:
            lists = ", a list of such, or auto" if key in LISTS else ", or auto" if key == "slabs" else ""
            raise InputError(
                f"{_as_typed(key)} must be a whole number from {least} to {most}{lists}; found '{flat[key]}'"
            )
    for key in POSITIVE:
        if flat[key] != "auto" and not (type(flat[key]) in (int, float) and 0 < flat[key] < math.inf):
            raise InputError(f"{key} must be a positive number, found '{flat[key]}'")
    if config.error_tol is not None and not 0 < config.error_tol < 1:
        raise InputError(f"error_tol is a relative error, so it must lie in (0, 1); found {config.error_tol:g}")
    if config.tol is not None and not 0 <= config.tol < 1:
        raise InputError(f"tol is a relative residual, so it must lie in [0, 1); found {config.tol:g}")
    if isinstance(config.core.widths, int):
        config.core.widths = [config.core.widths]
    if not 1 <= len(config.core.widths) <= 16:
        raise InputError("core.widths must list from 1 to 16 hidden layers, as in core.widths=[32,32]")
    if config.arch.name == "cp" and not isinstance(config.arch.rank, int):
        raise InputError("arch=cp takes one rank, as in rank=4; lists and rank=auto need arch=tt")
    if config.optimizer.strategy == "sweeps" and config.trains_all_weights:
        raise InputError("sweeps train the heads alone; drop optimizer.strategy=sweeps or optimizer.weights=all")


def differences(stored: RunConfig, wanted: RunConfig) -> list[str]:
    """The settings in which two runs differ, as text."""
    old, new = (
        flatten(asdict(config))
        | {f"the order of {key}": list(config.problem.get(key) or ()) for key in ("space", "parameters")}
        for config in (stored, wanted)
    )
    keys = [key for key in {**old, **new} if key not in COSMETIC and old.get(key) != new.get(key)]
    return [f"{_as_typed(key)} is {str(old.get(key))[:40]} there and {str(new.get(key))[:40]} here" for key in keys]


def folder_name(overrides: str) -> str:
    """A sweep job's overrides as one safe path component, still distinct for distinct overrides."""
    safe = re.sub(r"[^\w=,.+\-\[\]]", "_", overrides)
    if safe == overrides and 0 < len(safe) <= 150:
        return safe
    return f"{safe[-140:] or 'defaults'}~{hashlib.sha256(overrides.encode()).hexdigest()[:8]}"


def _label(problem_file: str | None, name: str) -> str:
    return re.sub(r"[^\w.\-]", "_", Path(str(problem_file)).stem if problem_file else str(name))


def compose(overrides: Sequence[str]) -> DictConfig:
    """Hydra's composition, leaving alone any Hydra application that is calling us."""
    import hydra
    from hydra.core.global_hydra import GlobalHydra
    from hydra.errors import HydraException

    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose("config", list(overrides))
    except (HydraException, OmegaConfBaseException) as error:
        raise composition_error(error) from None
    finally:
        GlobalHydra.instance().hydra = outer


def composition_error(error: Exception) -> InputError:
    """Hydra's complaint, in ttgn's terms."""
    text = str(error).strip()
    if found := re.search(r"Could not find '([\w/]+)/([^']*)'", text):
        group, name = found.groups()
        if group == "hydra/launcher":
            return InputError(f"the launcher '{name}' is not installed; install ttgn's extra [joblib] or [slurm]")
        known = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
        hint = "; a file goes in problem_file=" if group == "problem" and "." in name else ""
        return InputError(f"unknown {group} '{name}'; choose from {', '.join(known)}{hint}")
    if found := re.search(r"Could not override '([^']*)'", text):
        key = found.group(1)
        if key.startswith("options."):
            return InputError(f"set a problem file's option with a plus, as in +{key}=1")
        known = [*flatten(asdict(Settings())), "rank", "problem_file", "error_points", "plots", "progress"]
        known += [
            "problem.d",
            "problem.K",
            "problem.d_xi",
            *(path.name for path in CONF.iterdir() if path.is_dir()),
        ]
        if key in known:
            return InputError(
                f"'{key}' does not apply to the chosen {key.split('.')[0]}; add --cfg job to see its keys"
            )
        return InputError(f"unknown key '{key}'; {suggestion(key, known)}")
    lines = [line for line in text.splitlines() if line.strip() and "http" not in line] or [type(error).__name__]
    hint = (
        "to sweep over several values, add -m"
        if "Ambiguous value" in text
        else "arguments are key=value; see ttgn --help"
    )
    return InputError(f"{lines[0].rstrip('.')}; {hint}")


OmegaConf.register_new_resolver("ttgn_folder", folder_name, replace=True)
OmegaConf.register_new_resolver("ttgn_label", _label, replace=True)
