"""`ttgn eval`: stream a CSV of points through a solution."""

import itertools
from pathlib import Path
from typing import TextIO

import numpy as np

from ttgn.analysis.solution import PIECE, Box, Solution
from ttgn.store.csv_file import as_text_cell, open_table, table_writer


def evaluate_file(solution: Solution, path: Path, output: TextIO) -> None:
    """The output has commas and decimal points, whatever the input had. Memory use is bounded."""
    with open_table(path, solution.names) as table:
        names = ["u_given" if cell.strip().lower() == "u" else cell for cell in table.header]
        for name, column in table.columns.items():
            names[column] = name
        writer, pending = table_writer(output), [[*map(as_text_cell, names), "u"]]
        while piece := list(itertools.islice(table.rows, PIECE)):
            points = np.column_stack(list(table.numbers(piece).values()))
            Box(solution._axes).require_inside(points, lambda row: f"line {piece[row].line}")
            values = solution(points).tolist()
            writer.writerows(pending + [[*map(as_text_cell, row.cells), repr(u)] for row, u in zip(piece, values)])
            pending = []
        writer.writerows(pending)
