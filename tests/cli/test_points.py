"""`ttgn eval`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ttgn.cli import points

RUN = Path(__file__).parents[1] / "fixtures" / "format_1"
CLEAN = "x,xi1\n0.25,0.5\n0.8,-0.9\n"


@pytest.fixture
def evaluate(ttgn_command, tmp_path):
    def run(content):
        (tmp_path / "points.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return ttgn_command("eval", RUN, tmp_path / "points.csv")

    return run


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "x;xi1\n0,25;0,5\n0,8;−0,9\n",
        'x,xi1\n"0,25","0,5"\n"0,8","-0,9"\n',
        "sep=;\nSensors in x and xi1\n X ; XI1 ;\n\n2.5e-1;.5;\n;;\n0.8;-0.9;\n\n",
        "name\txi[1]\tx\nfirst\t0.5\t0.25\nsecond\t-0.9\t0.8",
        "# x xi1\n0.25 0.5\n0.8 -0.9\n",
    ],
)
def test_every_spelling_gives_the_clean_files_result(evaluate, content):
    status, output, _ = evaluate(content)
    table = pd.read_csv(io.StringIO(output))[["x", "xi1", "u"]]
    assert status == 0
    np.testing.assert_allclose(table, [[0.25, 0.5, 0.28125], [0.8, -0.9, 0.016]], atol=1e-7)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "\n1.5,0\n", "line 5: x = 1.5 is outside"),
        (CLEAN + "nan,0\n", "line 4, column x"),
        (CLEAN + "0.5\n", "line 4, column xi1: the cell is empty"),
        ("x,xi1\n0,25,0,5\n", "semicolons"),
        ("x;xi1\n0,25;1.000\n", "thousands"),
        ("x,y\n0.5,0.5\n", "a column for xi1"),
        ("x,xi1,x\n0.5,0.5,0.1\n", "2 columns named x"),
        ("", "no header"),
    ],
)
def test_bad_points_are_named(evaluate, content, cause):
    status, output, error = evaluate(content)
    assert (status, output) == (2, "") and "points.csv" in error and cause in error


def test_other_columns_are_kept_and_stay_text(evaluate):
    output = evaluate('x,xi1,note,u\n0.5,0,"=HYPERLINK(""a"")",-1\n')[1]
    assert output.startswith('x,xi1,note,u_given,u\n0.5,0,"\'=HYPERLINK(""a"")",-1,0.2')


def test_rows_are_written_before_later_ones_are_read(evaluate, monkeypatch):
    monkeypatch.setattr(points, "PIECE", 4)
    status, output, error = evaluate("x,xi1\n" + "0.5,0\n" * 9 + "oops,0\n")
    assert status == 2 and "line 11" in error and output.count("\n") == 1 + 8


def test_feeding_the_output_back_repeats_no_name(evaluate):
    output = CLEAN
    for _ in range(3):
        output = evaluate(output)[1]
    assert output.startswith("x,xi1,u_given,u_given2,u\n")
