"""scikit-fem's quadrilaterals of any degree on a graded tensor mesh, assembled and solved as fast as we know how."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy.linalg
import skfem
from jaxtyping import Float
from scipy import sparse

Line = Float[np.ndarray, " knot"]
Field = Float[np.ndarray, "cell node"]
Shapes = Float[np.ndarray, "cell function node"]


def graded(breaks: Sequence[float] | Line, toward: Sequence[float] | Line, layers: int, ratio: float) -> Line:
    """The breaks, and knots that shrink geometrically toward some of them."""
    knots, shares = list(breaks), ratio ** np.arange(1, layers + 1)
    for low, high in pairwise(breaks):
        knots += [*(low + (high - low) * shares)] * (low in toward) + [*(high - (high - low) * shares)] * (
            high in toward
        )
    return np.unique(knots)


class Space:
    """Continuous polynomials of one degree in each direction, tabulated at `nodes`² Gauss points a cell."""

    def __init__(self, x: Line, y: Line, degree: int, nodes: int | None = None) -> None:
        element = skfem.ElementQuadP(degree) if degree > 2 else [skfem.ElementQuad1, skfem.ElementQuad2][degree - 1]()
        self.basis = skfem.Basis(skfem.MeshQuad.init_tensor(x, y), element, intorder=2 * (nodes or degree + 1) - 1)
        self.size, self.dofs = self.basis.N, self.basis.element_dofs.T
        self.x, self.y = np.asarray(self.basis.global_coordinates())
        self.value = np.stack([np.asarray(shape) for (shape,) in self.basis.basis], axis=1)
        self.dx, self.dy = np.stack([shape.grad for (shape,) in self.basis.basis], axis=2)

    def local(self, test: Shapes, trial: Shapes, weight: Field | float = 1.0) -> Float[np.ndarray, "cell test trial"]:
        """One batched product: a `skfem.BilinearForm` loops in Python over all pairs of shape functions."""
        return (test * (weight * self.basis.dx)[:, None]) @ trial.transpose(0, 2, 1)

    def diffusion(self, weight: Field | float = 1.0) -> Float[np.ndarray, "cell test trial"]:
        return self.local(self.dx, self.dx, weight) + self.local(self.dy, self.dy, weight)

    def matrix(self, local: Float[np.ndarray, "cell test trial"], trial: "Space | None" = None) -> sparse.csr_array:
        trial = trial or self
        rows, columns = np.broadcast_arrays(self.dofs[:, :, None], trial.dofs[:, None, :])
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=(self.size, trial.size))

    def vector(self, test: Shapes, weight: Field | float = 1.0) -> Float[np.ndarray, " dof"]:
        local = np.einsum("cfn,cn->cf", test, weight * self.basis.dx)
        return np.bincount(self.dofs.ravel(), local.ravel(), self.size)

    def field(self, shapes: Shapes, coefficients: Float[np.ndarray, " dof"]) -> Field:
        return np.einsum("cfn,cf->cn", shapes, coefficients[self.dofs])

    def free_dofs(self, fixed: Callable[[np.ndarray], np.ndarray] | None = None) -> np.ndarray:
        """Those off the `fixed` edges, or off the boundary. They come column by column, which keeps the band narrow."""
        free, owners = self.basis.complement_dofs(self.basis.get_dofs(fixed)), self.dofs.ravel()
        cells = [np.unique(along.mean(axis=1).round(12), return_inverse=True)[1] for along in (self.y, self.x)]
        places = [np.bincount(owners, cell.repeat(self.dofs.shape[1])) / np.bincount(owners) for cell in cells]
        return free[np.lexsort([place[free] for place in places])]

    def probes(self, points: Float[np.ndarray, "point 2"]) -> sparse.csr_array:
        """The map from coefficients to values at the points."""
        return sparse.csr_array(self.basis.probes(points.T))


class AffineSystem:
    """Solves (Σ θ_m A_m) u = f on the free unknowns by banded Cholesky. The A_m share one pattern, and are kept."""

    def __init__(self, pieces: Sequence[sparse.csr_array], load: np.ndarray, free: np.ndarray) -> None:
        first = pieces[0]
        places = sparse.csr_array((np.arange(1, first.nnz + 1), first.indices, first.indptr), shape=first.shape)
        lower = sparse.tril(places[free][:, free]).tocoo()
        self.band, self.column = lower.row - lower.col, lower.col
        self.entries = np.array([piece.data[lower.data - 1] for piece in pieces])
        self.load, self.free, self.shape = load, free, (self.band.max() + 1, len(free))

    def solve(self, theta: Float[np.ndarray, " piece"]) -> Float[np.ndarray, " dof"]:
        bands, values = np.zeros(self.shape, order="F"), np.zeros(len(self.load))
        bands[self.band, self.column] = theta @ self.entries
        values[self.free] = scipy.linalg.solveh_banded(
            bands, self.load[self.free], lower=True, overwrite_ab=True, check_finite=False
        )
        return values
