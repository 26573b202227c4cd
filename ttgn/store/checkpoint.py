"""Checkpoints that are cheap enough to write after every slab of a march.

While a run goes on, each slab is appended once to a log, and checkpoints hold its address. Only some checkpoints wait
for the disk. The others go to a second file, so that a power cut cannot spoil the last one that did. When the run
ends, `checkpoint.npz` takes in the slabs, and the other files go.
"""

import contextlib
import functools
import io
import os
import uuid
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ttgn.adapt.loop import State
from ttgn.errors import InputError
from ttgn.model.answer import Answer, Slab
from ttgn.store import format_1
from ttgn.store.archive import read_archive, reading, write_archive
from ttgn.store.folder import RunFolder, atomic, writing
from ttgn.store.packing import pack, unpack

LATEST, LOGS = "checkpoint-latest.npz", "checkpoint-slabs-{}.bin"
# The log starts afresh once the slabs still in use fill less than this share, so it is rewritten rarely.
LEAST_SHARE_IN_USE = 0.5

Address = tuple[int, int]  # The first byte in the log, and the length.


@dataclass(frozen=True)
class Checkpoint:
    config: dict[str, Any]
    state: State
    seconds_train: float = 0.0
    seconds_compile: float = 0.0
    answer: Answer | None = None  # Only format 1 has one at hand. Else the method makes it from the state.


def read_checkpoint(folder: RunFolder) -> Checkpoint:
    checkpoint = _read(folder.checkpoint)
    with contextlib.suppress(InputError):
        latest = _read(folder.path / LATEST)
        if latest.state.step > checkpoint.state.step:
            return replace(latest, config=checkpoint.config)
    return checkpoint


def _read(path: Path) -> Checkpoint:
    with reading(path, "checkpoint") as (version, header, arrays):
        config, (train, compiling) = header["config"], header["seconds"]
        if version == 1:
            return Checkpoint(config, format_1.state(header, arrays), train, compiling, format_1.answer(header, arrays))
        fetch = functools.partial(_read_slab, path.with_name(LOGS.format(header["log"])))
        return Checkpoint(config, unpack(header, arrays, fetch), train, compiling)


def _read_slab(log: Path, address: Address) -> Slab:
    with log.open("rb") as file:
        file.seek(address[0])
        _, header, arrays = read_archive(io.BytesIO(file.read(address[1])), "slab")
    return unpack(header, arrays)


class CheckpointWriter:
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder
        self._start_log()

    def save_quickly(self, checkpoint: Checkpoint) -> None:
        """Outlives a kill, but perhaps not a power cut. It leaves out the config, which may hold large tables."""
        checkpoint = replace(checkpoint, config={})
        self._write(self.folder.path / LATEST, checkpoint, self._pack(checkpoint.state), durable=False)

    def save(self, checkpoint: Checkpoint) -> None:
        if sum(length for _, (_, length) in self._logged.values()) < LEAST_SHARE_IN_USE * self._size:
            self._start_log()
        packed = self._pack(checkpoint.state)
        if self._size:
            with writing(self._log), self._log.open("ab") as file:
                os.fsync(file.fileno())
        self._write(self.folder.checkpoint, checkpoint, packed, durable=True)
        self._tidy()

    def save_whole(self, checkpoint: Checkpoint) -> None:
        """In one file, for a run that ends here."""
        self._write(self.folder.checkpoint, checkpoint, pack(checkpoint.state), durable=True)
        self._start_log()
        self._tidy()

    def _start_log(self) -> None:
        self._name, self._size = uuid.uuid4().hex[:8], 0
        self._log = self.folder.path / LOGS.format(self._name)
        # By identity. Holding on to a slab keeps its id from being reused.
        self._logged: dict[int, tuple[Slab, Address]] = {}

    def _pack(self, state: State) -> tuple[dict[str, Any], dict[str, Any]]:
        in_use = {}

        def address(value: Any) -> Address | None:
            if type(value) is not Slab or value.span is None:
                return None
            in_use[id(value)] = self._logged.get(id(value)) or (value, self._append(value))
            return in_use[id(value)][1]

        packed = pack(state, address)
        self._logged = in_use
        return packed

    def _append(self, slab: Slab) -> Address:
        record = io.BytesIO()
        write_archive(record, "slab", *pack(slab))
        with writing(self._log), self._log.open("ab") as file:
            start, length = file.tell(), file.write(record.getbuffer())
        self._size = start + length
        return start, length

    def _write(self, path: Path, checkpoint: Checkpoint, packed: tuple[dict, dict], durable: bool) -> None:
        seconds = [checkpoint.seconds_train, checkpoint.seconds_compile]
        header = {"config": checkpoint.config, "seconds": seconds, "log": self._name if self._size else None}
        with atomic(path, durable) as file:
            write_archive(file, "checkpoint", header | packed[0], packed[1])

    def _tidy(self) -> None:
        """Remove what `checkpoint.npz` has superseded, and what a kill left half written."""
        for pattern in (LATEST, f".{LATEST}.partial", LOGS.format("*")):
            for path in set(self.folder.path.glob(pattern)) - {self._log}:
                with contextlib.suppress(OSError):
                    path.unlink()
