"""The problems of examples/gallery, their targets, and a solution's error against their references."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

import ttgn

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
KINDS = ("linear", "evolution", "systems", "eigen")


def problems(*kinds: str) -> dict[str, Path]:
    """The problem files by name: all, or those in some of the folders `KINDS`."""
    return {path.stem: path for kind in kinds or KINDS for path in sorted((GALLERY / kind).glob("*.yaml"))}


def target_of(path: Path) -> float:
    return _targets(path)[0]


def time_target_of(path: Path) -> float:
    """For the whole command, in LU factorisations of a dense matrix of size 8192."""
    return _targets(path)[1]


def reference_of(path: Path) -> dict[str, Float[np.ndarray, " point"]]:
    """The columns of a problem's reference: its coordinates, and `ref_` before each real component's name."""
    header, *rows = path.with_suffix(".csv").read_text().splitlines()
    return dict(zip(header.split(","), np.loadtxt(rows, delimiter=",").T))


def error_of(solution: "ttgn.Solution", path: Path) -> float:
    """The worst unknown's root-mean-square error over its deviation, or the worst eigenvalue's relative error.

    It is infinite if eigenvalues are missing, or if a march has stopped short of the reference's points.
    """
    if listed := re.search(r"# Eigenvalues (.*)", path.read_text()):
        wanted, found = np.array(listed[1].split(), float), solution.eigenvalues
        return float(np.abs(found / wanted - 1).max()) if len(found) == len(wanted) else np.inf
    columns = reference_of(path)
    points = np.column_stack([columns[name] for name in solution.names])
    reached = solution.summary["reached"]
    if reached is not None and ((points < solution.bounds[:, 0]) | (points > solution.bounds[:, 1])).any():
        return np.inf
    errors = [
        np.sqrt(np.mean((solution[name.removeprefix("ref_")](points) - wanted) ** 2)) / wanted.std()
        for name, wanted in columns.items()
        if name.startswith("ref_")
    ]
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf))


def _targets(path: Path) -> tuple[float, float]:
    found = re.search(r"Target (\S+) within (\S+) LU", path.read_text())
    if not found:
        raise ValueError(f"{path} does not begin with a line such as '# Target 1e-6 within 2 LU.'")
    return float(found[1]), float(found[2])
