"""`ttgn eval`: stream a CSV of points through a solution."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from ttgn.analysis.solution import PIECE, Box, Solution
from ttgn.errors import InputError, located
from ttgn.report.tables import NUMBER, as_text_cell
from ttgn.store.text_files import open_text, undecodable

DELIMITERS = ",;\t| "
# A title or a spreadsheet's "sep=;" may stand above the header.
MAX_LINES_ABOVE_HEADER = 20
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


def evaluate_file(solution: Solution, path: Path, output: TextIO) -> None:
    """The output has commas and decimal points, whatever the input had. Memory use is bounded."""
    with located(str(path)), open_text(path) as file:
        try:
            header, columns, rows, delimiter = _read_header(file, solution.names)
            numbers, writer = _Numbers(delimiter), csv.writer(output, lineterminator="\n")
            names = [as_text_cell("u_given" if cell.lower() == "u" else cell) for cell in header]
            for column, name in zip(columns, solution.names):
                names[column] = name
            pending = [[*names, "u"]]
            while piece := list(itertools.islice(rows, PIECE)):
                table = [_cells(line, cells, header, columns, numbers) for line, cells in piece]
                points = np.array([[cells[column] for column in columns] for cells in table], float)
                Box(solution._axes).require_inside(points, lambda row: f"line {piece[row][0]}")
                writer.writerows(
                    pending + [[*cells, repr(value)] for cells, value in zip(table, solution(points).tolist())]
                )
                pending = []
            writer.writerows(pending)
        except UnicodeError as error:
            raise undecodable(error) from None
        except csv.Error as error:
            raise InputError(f"it is not valid CSV ({error}); check its quotes") from None


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).strip(" \t\u200b\ufeff")


def _read_header(file: TextIO, names: Sequence[str]) -> tuple[list[str], list[int], Iterator[Row], str]:
    """The header's cells, each coordinate's column, the numbered rows below, and the delimiter."""
    missing = list(names)
    for number, line in enumerate(itertools.islice(file, MAX_LINES_ABOVE_HEADER), start=1):
        for delimiter in DELIMITERS:
            cells = csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True)
            header = [_tidy(cell) for cell in next(cells, [])]
            found = {name: _column(header, name, names) for name in names}
            columns = [column for column in found.values() if column is not None]
            is_title = delimiter == " " and sum(map(bool, header)) > len(names)
            if len(columns) == len(names) and not is_title:
                while not header[-1]:
                    header.pop()
                # A lone column shows no delimiter, and a comma in it is a decimal one.
                delimiter = ";" if len(header) == 1 and delimiter not in line else delimiter
                return header, columns, _rows(file, delimiter, number), delimiter
            missing = min(missing, [name for name in names if found[name] is None] or missing, key=len)
    listed = ", ".join(missing[:8]) + (", ..." if len(missing) > 8 else "")
    raise InputError(f"no header line has a column for {listed}; name every coordinate in the first line")


def _column(header: Sequence[str], name: str, names: Sequence[str]) -> int | None:
    """An exact match, or else one in another case or written as x[1]."""
    found = [index for index, cell in enumerate(header) if cell == name]
    if not found:
        loose = [None if cell in names else re.sub(r"\[(\d+)\]", r"\1", cell).lower() for cell in header]
        found = [index for index, cell in enumerate(loose) if cell == name.lower()]
    if len(found) > 1:
        raise InputError(f"the header has {len(found)} columns named {name}; keep one")
    return found[0] if found else None


def _rows(file: TextIO, delimiter: str, lines_before: int) -> Iterator[Row]:
    reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        if any(cell.strip(" \t\x1a\xa0") for cell in cells):
            yield lines_before + reader.line_num, cells


def _cells(
    line: int, cells: list[str], header: Sequence[str], columns: Sequence[int], numbers: "_Numbers"
) -> list[str]:
    if any(cell.strip() for cell in cells[len(header) :]):
        raise InputError(
            f"line {line} has {len(cells)} cells, and the header {len(header)}; "
            "with decimal commas, separate the columns by semicolons"
        )
    cells = (cells + [""] * len(header))[: len(header)]
    coordinates = {column: numbers.read(cells[column], line, header[column]) for column in columns}
    return [coordinates.get(column) or as_text_cell(cell) for column, cell in enumerate(cells)]


class _Numbers:
    """Reads decimal points or commas, and stops where a mark may as well group thousands."""

    def __init__(self, delimiter: str) -> None:
        self.marks = {"."} if delimiter == "," else set()

    def read(self, cell: str, line: int, name: str) -> str:
        text = _tidy(cell).replace("−", "-").replace("–", "-")
        plain = text.replace(",", ".")
        if not NUMBER.fullmatch(plain):
            found = f"'{cell[:40]}' is not a number" if text else "the cell is empty"
            raise InputError(f"line {line}, column {name}: {found}; write it as in 0.25 or 2.5e-1")
        mark = "," if "," in text else "." if "." in text else None
        if mark and self.marks - {mark} and _MAYBE_THOUSANDS.fullmatch(text):
            raise InputError(
                f"line {line}, column {name}: '{text}' may be a decimal or thousands; keep to one decimal mark"
            )
        self.marks |= {mark} if mark else set()
        return plain
