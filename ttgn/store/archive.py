"""The .npz files of a run: plain arrays and one JSON header, never a pickle."""

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ttgn.errors import InputError, located
from ttgn.model.answer import Answer
from ttgn.store import format_1
from ttgn.store.folder import FORMAT_VERSION, atomic, require_known_format
from ttgn.store.packing import Arrays, pack, unpack

DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, zipfile.BadZipFile, zlib.error)


class Archive(NamedTuple):
    version: int
    header: dict[str, Any]
    arrays: Arrays


def write_model(path: Path, answer: Answer, config: dict[str, Any]) -> None:
    packed, arrays = pack(answer)
    with atomic(path) as file:
        write_archive(file, "model", {"config": config, **packed}, arrays)


def read_model(path: Path) -> tuple[Answer, dict[str, Any]]:
    with reading(path, "model") as (version, header, arrays):
        return format_1.answer(header, arrays) if version == 1 else unpack(header, arrays), header["config"]


def write_archive(file: IO[bytes], kind: str, header: dict[str, Any], arrays: Arrays) -> None:
    text = np.frombuffer(json.dumps({"kind": kind, **header}, separators=(",", ":")).encode(), np.uint8)
    members: dict[str, Any] = {"format_version": FORMAT_VERSION, "header": text, **arrays}
    np.savez(file, **members)


def read_archive(file: IO[bytes], kind: str) -> Archive:
    with np.lib.npyio.NpzFile(file, allow_pickle=False) as members:
        version: Any = members["format_version"].item() if "format_version" in members else None
        require_known_format(version)
        header = json.loads(members["header"].tobytes())
        if header["kind"] != kind:
            raise InputError(f"it holds a {header['kind']}, not a {kind}")
        return Archive(version, header, dict(members))


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[Archive]:
    """Whatever goes wrong inside is put down to the file."""
    with located(str(path)):
        if not path.exists():
            raise InputError("there is no such file; is this a run folder?")
        try:
            with path.open("rb") as file:
                yield read_archive(file, kind)
        except InputError:
            raise
        except DAMAGE as error:
            raise InputError(f"it is truncated, damaged or no ttgn {kind} ({error}); restore it from a copy") from None
