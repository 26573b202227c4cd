"""The two pictures of a run."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.analysis.built import built
from ttgn.problem import expression as ex
from ttgn.report import plots
from ttgn.report.figures import matplotlib
from ttgn.store.folder import RunFolder

CONFIG = SimpleNamespace(name="cost in $ and $", tol=None, error_tol=1e-4)
EVOLVING = {"space": {"x": [0, 1]}, "time": {"t": [0, 1]}}
STALLED = {"status": "stalled", "error_estimate": None, "reached": 0.5}


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """The texts in each picture."""

    def draw(solution, exact=None):
        texts, save = {}, plots.save

        def spy(figure, path):
            texts[path.stem] = " ".join(text.get_text() for text in figure.findobj(matplotlib.text.Text))
            save(figure, path)

        monkeypatch.setattr(plots, "save", spy)
        plots.draw_run(RunFolder(tmp_path), solution, exact, CONFIG)
        assert all((tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG") for name in texts)
        return texts["solution"], texts["convergence"]

    return draw


def test_both_pictures_show_status_and_estimate(drawn):
    texts = drawn(built(EVOLVING, {"u": np.add, "v": np.multiply}, degree=2), (ex.coordinate(0), None))
    assert all("converged, estimated error 1.0e-09" in text and "NOT" not in text for text in texts)
    assert "|u - exact|" in texts[0] and "|v - exact|" not in texts[0]


@pytest.mark.parametrize(("joints", "stamps"), [([0, 0.2, 0.5], 2), ([0], 1)])
def test_a_stalled_march_does_not_look_like_a_result(drawn, joints, stamps):
    texts = drawn(built(EVOLVING, {"u": np.add}, joints, degree=2, summary=STALLED))
    assert all("NOT CONVERGED (stalled), error unknown, reached 0.5" in text for text in texts)
    assert texts[0].count("NOT CONVERGED") == stamps


def test_modes_are_titled_with_their_eigenvalues(drawn):
    text, _ = drawn(built({"space": {"x": [0, 3]}}, {"u1": np.sin, "u2": np.cos}, eigenvalues=(1.5, 4.25)))
    assert "u2, eigenvalue 4.25" in text


@pytest.mark.parametrize("backend", ["no such backend", "svg"])
def test_a_users_matplotlib_settings_neither_matter_nor_change(tmp_path, backend):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nsavefig.bbox: tight\n")
    code = f"""
import os, types
from tests.analysis.built import built
from ttgn.report.plots import RunFolder, draw_run
solution = built({{"time": {{"t": [0, 1]}}}}, {{"u": lambda t: t}})
draw_run(RunFolder({str(tmp_path)!r}), solution, None, types.SimpleNamespace(name="a_b", tol=1, error_tol=None))
import matplotlib
assert matplotlib.rcParams["text.usetex"] and os.environ["MPLBACKEND"] == {backend!r}
assert {backend!r} != "svg" or matplotlib.get_backend() == "svg"
"""
    environment = os.environ | {"MPLBACKEND": backend, "MATPLOTLIBRC": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=Path(__file__).parents[2])
    assert (tmp_path / "solution.png").exists()
