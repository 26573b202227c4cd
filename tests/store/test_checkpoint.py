"""Storing any work, and the checkpoints of a march."""

import json
import math
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pytest

from ttgn import InputError
from ttgn.adapt.loop import State
from ttgn.adapt.method import Estimate
from ttgn.model.answer import Answer, Slab
from ttgn.model.features import Frame
from ttgn.model.model import Core, Model, Shape
from ttgn.model.spline import Spline
from ttgn.store import archive
from ttgn.store.checkpoint import LATEST, Checkpoint, CheckpointWriter, read_checkpoint
from ttgn.store.folder import RunFolder
from ttgn.store.packing import pack, unpack
from ttgn.store.stored_types import STORED_TYPES, name_of, type_named


class Colour(Enum):
    RED = "red"


@dataclass(frozen=True)
class Unlisted:
    size: int


def through_json(tree):
    packed, arrays = pack(tree)
    return unpack(json.loads(json.dumps(packed)), arrays)


def slab(start):
    head = np.random.default_rng(start).normal(size=(500, 1))
    core = Core(Spline((-1.0, 0.1, 1.0), (249, 249)), Frame(np.array([0.0, 1.0]), np.array([1.0, 0, 0])), {}, head)
    return Slab((Model(Shape("tt", (1, 1)), [core], 0.5),) * 2, (float(start), start + 1.0))


def after(slabs, step=None):
    return Checkpoint({"seed": 1}, State(tuple(slabs), len(slabs) if step is None else step))


def heads(slabs):
    return [(each.span, each.models[0].cores[0].head.tobytes()) for each in slabs]


def test_every_listed_type_exists_under_its_name():
    assert [name_of(type_named(name)) for name in STORED_TYPES] == list(STORED_TYPES)


def test_plain_values_and_containers_come_back_with_their_types(monkeypatch):
    monkeypatch.setitem(STORED_TYPES, "Colour", f"{__name__}.Colour")
    numbers = [0.1 + 0.2, -0.0, math.inf, math.nan, 2**70, np.float64(1 / 3), np.int64(3), np.True_]
    tree = {"plain": [None, True, "ξ", *numbers], "nested": ((), [[0]], {"elsewhere": (1,)}), "enum": Colour.RED}
    assert repr(through_json((tree, Estimate(None, 1.0)))) == repr((tree, Estimate(None, 1.0)))


def test_arrays_keep_their_bits_their_layout_and_their_sharing():
    cube = np.random.default_rng(0).normal(size=(2, 3, 4))
    arrays = [cube, cube.T, cube.transpose(1, 2, 0), cube > 0, np.array([2**62 + 1]), np.zeros((0, 3)), np.array(1j)]
    found = through_json([*arrays, cube[:, ::-2], cube])
    for before, back in zip(arrays, found):
        assert (back.dtype, back.shape, back.tobytes()) == (before.dtype, before.shape, before.tobytes())
        assert back.strides == before.strides or not back.size
    assert np.array_equal(found[-2], cube[:, ::-2]) and found[-1] is found[0]


@pytest.mark.parametrize("value", [Unlisted(1), {1: 2}, np.array([None]), len, {1}])
def test_nothing_unlisted_is_written(value):
    with pytest.raises(TypeError, match="stored"):
        pack([value])


def test_nothing_unlisted_is_read(tmp_path):
    with (tmp_path / "model.npz").open("wb") as file:
        header = {"config": {}, "root": [0], "nodes": [["pathlib.Path", {}]]}
        archive.write_archive(file, "model", header, {})
    with pytest.raises(InputError, match="unknown type pathlib.Path"):
        archive.read_model(tmp_path / "model.npz")


def test_a_field_that_a_file_lacks_takes_its_default():
    assert unpack({"root": [0], "nodes": [["State", {"work": 7}]]}, {}) == State(7)


def test_a_model_file_holds_slabs_components_and_eigenvalues(tmp_path):
    answer = Answer(("u", "v"), (slab(0), slab(1)), (1.5, 2.5))
    archive.write_model(tmp_path / "model.npz", answer, {"seed": 1})
    found, config = archive.read_model(tmp_path / "model.npz")
    assert (repr(found), heads(found.slabs), config) == (repr(answer), heads(answer.slabs), {"seed": 1})


@pytest.fixture
def march(tmp_path):
    folder, slabs = RunFolder(tmp_path), [slab(start) for start in range(30)]
    writer = CheckpointWriter(folder)
    writer.save(after(slabs[:2]))
    for count in range(3, 31):
        writer.save_quickly(after(slabs[:count]))
    return folder, writer, slabs


def test_a_march_writes_each_slab_once_and_a_kill_loses_none(march):
    folder, _, slabs = march
    found = read_checkpoint(folder)
    assert heads(found.state.work) == heads(slabs) and found.config == {"seed": 1}
    (log,) = folder.path.glob("*.bin")
    assert log.read_bytes().count(heads(slabs)[5][1]) == 1
    assert (folder.path / LATEST).stat().st_size < len(heads(slabs)[0][1])


@pytest.mark.parametrize("pattern", [LATEST, "*.bin"])
def test_a_power_cut_falls_back_on_the_last_checkpoint_that_reached_the_disk(march, pattern):
    folder, _, slabs = march
    (path,) = folder.path.glob(pattern)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert heads(read_checkpoint(folder).state.work) == heads(slabs[:2])


def test_slabs_that_are_dropped_leave_the_disk(march):
    folder, writer, slabs = march
    for step in (31, 32):
        writer.save(after(slabs[-2:], step))
    (log,) = folder.path.glob("*.bin")
    assert [head in log.read_bytes() for _, head in heads(slabs[-3:])] == [False, True, True]
    assert heads(read_checkpoint(folder).state.work) == heads(slabs[-2:])


def test_a_later_sitting_ends_with_one_file(march):
    folder, _, slabs = march
    found, writer = read_checkpoint(folder), CheckpointWriter(folder)
    writer.save(found)
    assert len(list(folder.path.iterdir())) == 2
    writer.save_whole(found)
    assert list(folder.path.iterdir()) == [folder.checkpoint]
    assert heads(read_checkpoint(folder).state.work) == heads(slabs)
