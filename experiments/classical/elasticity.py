"""The gallery's cantilever: a clamped plate in plane stress under its own weight."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator

from experiments.classical.elements import AffineSystem, Space, graded

LENGTH, HEIGHT, WEIGHT, POISSON = 2.0, 0.5, 7850 * 9.81, (0.2, 0.35)
GRADING = 0.2


class Cantilever:
    """Every E and ν from a few solves: the displacement is proportional to 1/E, and is interpolated in ν."""

    def __init__(self, degree: int, layers: int, solves: int) -> None:
        x = graded([0, HEIGHT, LENGTH], [0], layers, GRADING)
        self.space = space = Space(x, graded([0, HEIGHT], [0, HEIGHT], layers, GRADING), degree)
        xx, xy, yy = space.local(space.dx, space.dx), space.local(space.dx, space.dy), space.local(space.dy, space.dy)
        yx, zero = xy.transpose(0, 2, 1), np.zeros_like(xx)
        stretch, contraction, shear = [[xx, zero], [zero, yy]], [[zero, xy], [yx, zero]], [[yy, yx], [xy, xx]]
        pieces = [
            sparse.block_array([[space.matrix(block) for block in row] for row in piece], format="csr")
            for piece in (stretch, contraction, shear)
        ]
        free = space.free_dofs(lambda point: point[0] == 0)
        load = np.append(np.zeros(space.size), space.vector(space.value, -WEIGHT))
        system = AffineSystem(pieces, load, np.column_stack([free, space.size + free]).ravel())
        self.ratios = np.mean(POISSON) + np.ptp(POISSON) / 2 * np.polynomial.chebyshev.chebpts1(solves)
        self.fields = np.array([system.solve(np.array([1, nu, (1 - nu) / 2]) / (1 - nu**2)) for nu in self.ratios])

    def __call__(self, points: Float[np.ndarray, "point 4"]) -> Float[np.ndarray, "point 2"]:
        young, poisson = points[:, 2:].T
        weights = BarycentricInterpolator(self.ratios, np.eye(len(self.ratios)))(poisson) / young[:, None]
        probes = self.space.probes(points[:, :2])
        return np.transpose([((probes @ part.T) * weights).sum(axis=1) for part in np.hsplit(self.fields, 2)])
