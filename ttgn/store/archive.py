"""Models and checkpoints as .npz files: plain arrays and one JSON header, never a pickle."""

import json
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from ttgn.adapt.strong.state import Progress, State
from ttgn.errors import InputError, located
from ttgn.model.features import Frame
from ttgn.model.model import KINDS, Core, Model, Shape
from ttgn.store.folder import FORMAT_VERSION, require_known_format

Parsed = TypeVar("Parsed")
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoint:
    config: dict[str, Any]
    state: State
    seconds_train: float
    seconds_compile: float


def write_model(file: IO[bytes], model: Model, config: dict[str, Any]) -> None:
    arrays: Arrays = {}
    _write(file, "model", {"config": config, "model": _pack_model(model, "model", arrays)}, arrays)


def read_model(path: Path) -> tuple[Model, dict[str, Any]]:
    return _read(
        path,
        "model",
        lambda header, arrays: (_unpack_model(header["model"], "model", arrays), header["config"]),
    )


def write_checkpoint(file: IO[bytes], checkpoint: Checkpoint) -> None:
    state = checkpoint.state
    arrays: Arrays = {}
    header = {
        "config": checkpoint.config,
        "seconds": [checkpoint.seconds_train, checkpoint.seconds_compile],
        "progress": asdict(state.progress),
        "model": _pack_model(state.model, "model", arrays),
        "best": state.best and _pack_model(state.best, "best", arrays),
        "arrays": [[list(array.shape), array.dtype.name] for array in state.arrays],
    }
    arrays["optimizer"] = _joined(state.arrays)
    _write(file, "checkpoint", header, arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    def parse(header: dict[str, Any], arrays: Arrays) -> Checkpoint:
        parts = _split(arrays["optimizer"], [shape for shape, _ in header["arrays"]])
        state = State(
            Progress(**header["progress"]),
            _unpack_model(header["model"], "model", arrays),
            [part.astype(dtype) for part, (_, dtype) in zip(parts, header["arrays"])],
            header["best"] and _unpack_model(header["best"], "best", arrays),
        )
        return Checkpoint(header["config"], state, *header["seconds"])

    return _read(path, "checkpoint", parse)


def _write(file: IO[bytes], kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    text = np.frombuffer(json.dumps({"kind": kind, **header}).encode(), np.uint8)
    np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, header=text, **arrays)


def _read(path: Path, kind: str, parse: Callable[[dict[str, Any], Arrays], Parsed]) -> Parsed:
    with located(str(path)):
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                require_known_format(archive["format_version"].item() if "format_version" in archive else None)
                header = json.loads(archive["header"].tobytes())
                if header["kind"] != kind:
                    raise InputError(f"it holds a {header['kind']}, not a {kind}")
                return parse(header, dict(archive))
        except InputError:
            raise
        except FileNotFoundError:
            raise InputError("there is no such file; is this a run folder?") from None
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"it is truncated, damaged or no ttgn {kind} ({error}); restore it from a copy") from None


def _pack_model(model: Model, name: str, arrays: Arrays) -> dict[str, Any]:
    """All weights go into one vector, since a thousand cores in a member each would be slow to write."""
    cores = []
    parts: list[np.ndarray] = []
    for core in model.cores:
        named = {"head": core.head, **core.frame._asdict()}
        named |= {f"{layer}/{key}": array for layer, group in core.hidden.items() for key, array in group.items()}
        kind = next(key for key, family in KINDS.items() if isinstance(core.features, family))
        shapes = {key: list(array.shape) for key, array in named.items()}
        cores.append({"kind": kind, "features": vars(core.features), "shapes": shapes})
        parts += named.values()
    arrays[name] = _joined(parts)
    return {
        "arch": model.shape.arch,
        "ranks": model.shape.ranks,
        "log_scale": model.log_scale,
        "cores": cores,
    }


def _unpack_model(header: dict[str, Any], name: str, arrays: Arrays) -> Model:
    parts = iter(_split(arrays[name], [shape for core in header["cores"] for shape in core["shapes"].values()]))
    cores = []
    for core in header["cores"]:
        named = {key: next(parts) for key in core["shapes"]}
        head, frame = named.pop("head"), Frame(*(named.pop(key) for key in Frame._fields))
        hidden: dict[str, Arrays] = {}
        for path, array in named.items():
            layer, key = path.split("/")
            hidden.setdefault(layer, {})[key] = array
        options = {key: tuple(value) if isinstance(value, list) else value for key, value in core["features"].items()}
        cores.append(Core(KINDS[core["kind"]](**options), frame, hidden, head))
    return Model(Shape(header["arch"], tuple(header["ranks"])), cores, header["log_scale"])


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])


def _split(vector: np.ndarray, shapes: list[list[int]]) -> list[np.ndarray]:
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes], dtype=int)
    return [part.reshape(shape).copy() for part, shape in zip(np.split(vector, ends[:-1]), shapes)]
