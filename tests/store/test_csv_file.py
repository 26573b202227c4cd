"""The reader of users' tables."""

import io

import numpy as np
import pytest

from ttgn import InputError
from ttgn.store.csv_file import open_table, read_columns, table_writer


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


def test_optional_columns_may_be_absent_or_have_gaps(saved):
    columns = read_columns(saved("Sensors, x\nx;u;note\n0,5;;a\n\n0,25;2;b\n"), ["x"], ["u", "v"])
    assert list(columns.values) == ["x", "u"] and columns.lines.tolist() == [3, 5]
    np.testing.assert_array_equal(list(columns.values.values()), [[0.5, 0.25], [np.nan, 2]])


def test_a_required_column_may_have_no_gap(saved):
    with pytest.raises(InputError, match=r"table.csv: line 2, column u: the cell is empty"):
        read_columns(saved("x,u\n1,\n"), ["x", "u"])


@pytest.mark.parametrize(
    ("encoding", "name", "note"),
    [("utf-8", "ξ", "m²"), ("cp1252", "höhe", "Müller"), ("cp1251", "икс", "Жук"), ("cp932", "高", "表示")],
)
def test_any_code_page_is_read_and_other_cells_keep_their_bytes(saved, encoding, name, note):
    path = saved(f'#,{name},"{note}\r\nin two lines",b\n# 1,0.5,{note}, indented\n', encoding)
    output = io.TextIOWrapper(io.BytesIO(), "ascii", newline="")
    with open_table(path, [name]) as table:
        rows = list(table.rows)
        table_writer(output).writerows([table.header, rows[0].cells])
    assert table.numbers(rows) == {name: [0.5]} and rows[0].line == 3
    output.flush()
    assert output.buffer.getvalue() == path.read_bytes()


@pytest.mark.parametrize(
    "text", ['"a\nb",x,y\n1,2,3\n', 'x;"a\ny,x\nb";y\n2;1;3\n', "# x,y\n2,3\n", 'x, "y"\n2, "3"\n', " x  y\n 2  3\n"]
)
def test_headers(saved, text):
    assert read_columns(saved(text), ["x", "y"]).values == {"x": [2], "y": [3]}


def test_units_and_sums_are_no_data_and_a_gap_is_no_unit(saved):
    text = "name,x,u\n,[m],°C\na,1,2\ntotal,5,5\nb,0.5,3\nTotal,6.5,10\n"
    assert read_columns(saved(text), ["x", "u"]).lines.tolist() == [3, 4, 5]
    for row in ("n/a,NaN", "m,2", "oops,", "(0.5),(0.5)"):
        with pytest.raises(InputError, match="line 2, column x"):
            read_columns(saved(f"x,u\n{row}\n1,2\n"), ["x", "u"])
