"""The tutorial's files, commands and code, taken from its page."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parents[1] / "docs" / "uq.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_tutorial_runs_and_finds_what_it_says(ttgn_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fin.yaml").write_text(*blocks("yaml"))
    Path("sensors.csv").write_text(*blocks("csv"))
    for line in "".join(blocks("sh")).splitlines():
        status, _, error = ttgn_command(*shlex.split(line)[1:])
        assert status == 0 and "warning" not in error, line
    found = json.loads(Path("outputs/fin/stats.json").read_text())["quantities"]
    assert [found["base"]["mean"], found["base"]["std"]] == pytest.approx([85.5, 23.6], abs=0.05)
    assert [found["too_hot"]["mean"], found["base"]["sobol"]["first"]["h"]] == pytest.approx([0.51, 0.72], abs=0.01)
    posterior = json.loads(Path("outputs/fin/fit.json").read_text())["parameters"]
    assert [own["mean"] for own in posterior.values()] == pytest.approx([42.6, 111, 36500], rel=5e-3)
    assert 'Name="T_std"' in Path("prior.vtr").read_text() and 'Name="flux"' in Path("fitted.vtr").read_text()
    names = {}
    exec(*blocks("python"), names)
    # T - 20 is proportional to q, and the two sensors read 75.9 and 38.7.
    np.testing.assert_allclose(np.asarray(names["sensitivities"])[:, 2] * 36500, [55.9, 18.7], rtol=0.01)
