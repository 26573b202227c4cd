"""Ordinary ways to say the same thing, and names as they are typed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

import ttgn
from ttgn.run.api import make_config

NAMES = ["my pde (v2)", "[old]", "wärme ξ", "2026_12_21", "1e3", "true", "a,b", "it's", "x=1", "50% {a: b}", " a"]


@pytest.mark.parametrize("name", NAMES)
def test_paths_are_taken_as_typed(march, ttgn_command, name):
    shutil.copy("ramp.yaml", f"{name}.yaml")
    assert ttgn_command(f"problem_file={name}.yaml", "plots=false", f"hydra.run.dir={name}")[0] == 0
    assert ttgn.load(name).summary["problem"] == name
    assert make_config(f"{name}.yaml").name == make_config(f"problem_file={name}.yaml").name == name


@pytest.mark.parametrize("name", ["2026_12_21", "my sweep (ä), [2]"])
def test_a_sweep_takes_paths_as_typed(march, ttgn_command, name):
    shutil.copy("ramp.yaml", "wärme (2).yaml")
    assert ttgn_command("-m", "problem_file=ramp.yaml,wärme (2).yaml", "plots=false", f"hydra.sweep.dir={name}")[0] == 0
    assert {ttgn.load(path.parent).summary["problem"] for path in Path(name).glob("*/model.npz")} == {
        "ramp",
        "wärme (2)",
    }
    assert Path(name, "problem_file=ramp.yaml").is_dir()


def test_a_tilde_is_home_and_hydras_own_spellings_still_work(march, ttgn_command, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    folders = {
        "~/x": "x",
        "'~/a b'": "a b",
        "'q (1)'": "q (1)",
        r"c\ d": "c d",
        "ä (${seed})": "ä (0)",
        "out/${hydra.job.name}": "out/ttgn",
    }
    for typed, meant in folders.items():
        assert ttgn_command("problem_file=~/ramp.yaml", "plots=false", f"hydra.run.dir={typed}")[0] == 0
        assert (tmp_path / meant / "model.npz").exists()
    assert ttgn.solve("~/ramp.yaml", plots=False, folder="~/y").folder == ttgn.load("~/y").folder == tmp_path / "y"


def test_keys_may_be_nested_and_come_from_omegaconf(march):
    dotted = make_config("problem=heat", "problem.d=2", "core=legendre", "core.size=[4,5,6]", "rank=3")
    nested = {"problem": {"name": "heat", "d": 2}, "core": {"size": [4, 5, 6], "name": "legendre"}, "rank": 3}
    assert make_config(**nested) == make_config(**OmegaConf.create(nested)) == dotted
    assert make_config(core={"size": np.int64(16)}, rank=(2, np.int64(3))) == make_config("core.size=16", "rank=[2,3]")
    assert ttgn.solve(OmegaConf.load("ramp.yaml"), plots=False, folder="run")([1.0]) == pytest.approx(1)
    assert make_config("ramp.yaml", options={"k": "sin(pi/2)"}).problem["options"] == {"k": "sin(pi/2)"}


@pytest.mark.parametrize("line", ["problem=heat --cfg job rank=3", "--cfg job problem=heat --resolve rank=3"])
def test_flags_may_stand_between_keys(ttgn_command, capsys, line):
    status, output, _ = ttgn_command(*line.split())
    assert status == 0 and "name: heat" in output and "\nrank: 3" in output


@pytest.mark.parametrize("restated", ["+options.k=1", "options.k=1.0", "steps=600", "optimizer.steps=600", "rank=auto"])
def test_restating_a_default_is_the_same_run(march, ttgn_command, restated):
    assert ttgn_command(*march.keys, "hydra.run.dir=run")[0] == 0
    assert ttgn_command(*march.keys, restated, "hydra.run.dir=run")[0] == 0
    status, _, error = ttgn_command(*march.keys, "+options.k=2", "hydra.run.dir=run")
    assert status == 2 and "problem.options.k is 1 there and 2 here" in error


def test_a_difference_late_in_a_formula_is_shown(march, ttgn_command):
    text = Path("ramp.yaml").read_text().replace("= k", "= k" + " + 0*t" * 20 + " + 0")
    for ending in ("*7", "*8"):
        Path("ramp.yaml").write_text(text.replace(" + 0\n", f" + 0{ending}\n"))
        error = ttgn_command(*march.keys, "hydra.run.dir=run")[2]
    assert "0*7 there" in error and "0*8 here" in error


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ("", (None, None, None, 50_000)),
        ("optimizer.steps=5", (None, None, 5, 50_000)),
        ("optimizer=adam steps=7", (None, None, 7, 7)),
        ("optimizer=adam optimizer.steps=8", (None, None, 8, 8)),
        ("problem=darcy_egsz", (None, 5e-3, None, 50_000)),
        ("problem=darcy_egsz tol=1e-3", (1e-3, None, None, 50_000)),
        ("problem=darcy_egsz error_tol=1e-6", (None, 1e-6, None, 50_000)),
        ("preset=paper", (0, None, 200, 50_000)),
    ],
)
def test_tolerances_and_steps_are_none_unless_given_or_suggested(keys, expected):
    config = make_config(*keys.split())
    assert (config.tol, config.error_tol, config.steps, config.optimizer.decay_steps) == expected
