"""-div(a grad u) = 1 on the unit square with u = 0 on its boundary, where a is affine in the parameters."""

import numpy as np
from jaxtyping import Float

from experiments import fem
from experiments.classical.elements import AffineSystem, Space, graded

# The coefficient oscillates within a cell, so Gauss points beyond those of the polynomials pay.
EXTRA_NODES = 2
GRADING = 0.25


class Egsz:
    """The benchmark of Eigel, Gittelson, Schwab and Zander, with each mode's matrix assembled once."""

    def __init__(self, degree: int, cells: int, layers: int, modes: int = 20) -> None:
        line = graded(np.linspace(0, 1, cells + 1), (0, 1), layers, GRADING)
        self.space = space = Space(line, line, degree, degree + EXTRA_NODES)
        weights = [1.0, *fem.egsz_modes(space.x, space.y, modes)]
        pieces = [space.matrix(space.diffusion(weight)) for weight in weights]
        self.system = AffineSystem(pieces, space.vector(space.value), space.free_dofs())

    def solve(self, xi: Float[np.ndarray, " mode"]) -> Float[np.ndarray, " dof"]:
        return self.system.solve(np.append(1.0, xi))

    def __call__(self, points: Float[np.ndarray, "point axis"]) -> Float[np.ndarray, " point"]:
        return fem.at_points(self.solve, self.space.probes, points)


class ThermalBlock:
    """3 × 3 blocks, each with its own conductivity, on a mesh that is graded toward their edges."""

    def __init__(self, degree: int, layers: int, grading: float) -> None:
        edges = np.linspace(0, 1, 4)
        line = graded(edges, edges[1:-1], layers, grading)
        self.space = space = Space(line, line, degree)
        block, self.free = np.floor(3 * space.x) + 3 * np.floor(3 * space.y), space.free_dofs()
        self.pieces = [space.matrix(space.diffusion(block == index)) for index in range(9)]
        self.load = space.vector(space.value)

    def __call__(self, points: Float[np.ndarray, "point axis"]) -> Float[np.ndarray, " point"]:
        return fem.at_points(AffineSystem(self.pieces, self.load, self.free).solve, self.space.probes, points)
