"""What all of ttgn's figures share."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ttgn.store.folder import atomic

DPI = 110


def panels(
    rows: int, columns: int, title: str = "", size: tuple[float, float] = (4.2, 3.5)
) -> tuple[Figure, np.ndarray]:
    """A figure that needs no display and leaves pyplot's state alone."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3 * bool(title)), layout="constrained")
    if title:
        figure.suptitle(literal(title), fontsize=11)
    return figure, figure.subplots(rows, columns, squeeze=False)


def literal(text: str) -> str:
    """Users' text, kept from being read as mathtext."""
    return text.replace("$", r"\$")


def colour_map(
    axes: Axes,
    grid: dict[str, np.ndarray],
    values: np.ndarray,
    title: str,
    cmap: str = "viridis",
    limits: tuple[float, float] | None = None,
) -> None:
    """`values[i, j]` belongs to the i-th coordinate of the grid's first axis, drawn across."""
    (across, x), (up, y) = grid.items()
    low, high = limits or (None, None)
    extent = (x[0], x[-1], y[0], y[-1])
    image = axes.imshow(values.T, origin="lower", extent=extent, aspect="auto", cmap=cmap, vmin=low, vmax=high)
    axes.set(xlabel=literal(across), ylabel=literal(up), title=literal(title))
    axes.figure.colorbar(image, ax=axes)


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with atomic(path) as file:
            figure.savefig(file, format=path.suffix[1:], dpi=DPI)
