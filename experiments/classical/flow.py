"""The gallery's lid-driven cavity, by Taylor-Hood elements and Newton's method."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

from experiments.classical.elements import Space, graded

VISCOSITY = 0.01
GRADING = 0.25
# Once steps are this small beside the velocity, the last factorisation serves for the rest.
FROZEN_BELOW = 0.1
# In the Jacobian only, so that it factorises without the pivoting that would fill it in.
COMPRESSIBILITY = 1e-6
MAX_STEPS = 30


class Cavity:
    """The velocity is (4x(1 - x)y, 0), which meets the boundary values, plus a field that vanishes there."""

    def __init__(self, degree: int, cells: int, layers: int, tolerance: float) -> None:
        breaks, nodes = np.linspace(0, 1, cells + 1), degree + 2
        x, y = graded(breaks, (0, 1), layers, GRADING), graded(breaks, (1,), layers, GRADING)
        self.velocity, self.pressure = space, lower = Space(x, y, degree, nodes), Space(x, y, degree - 1, nodes)
        inner, size = space.free_dofs(), space.size
        # The pressure is held at one vertex, and shifted to a zero mean afterwards.
        free = np.concatenate([inner, size + inner, 2 * size + np.arange(1, lower.size)])
        self.gradient = [space.matrix(-space.local(slope, lower.value), lower) for slope in (space.dx, space.dy)]
        self.state, change = np.zeros(2 * size + lower.size), np.inf
        for count in range(MAX_STEPS):
            # The first step solves Stokes' problem.
            inertia = float(count > 0)
            if change > FROZEN_BELOW:
                jacobian = self._jacobian(inertia)[free][:, free].tocsc()
                factor = splu(jacobian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            step = np.zeros_like(self.state)
            step[free] = factor.solve(self._residual(inertia)[free])
            self.state -= step
            change = float(np.linalg.norm(step[: 2 * size]) / np.linalg.norm(self.state[: 2 * size]))
            if change < tolerance:
                break

    def _fields(self) -> list[np.ndarray]:
        """u, its two slopes, v and its two slopes, at the Gauss points."""
        space, parts = self.velocity, np.split(self.state[: 2 * self.velocity.size], 2)
        x, y = space.x, space.y
        lift = [4 * x * (1 - x) * y, 4 * (1 - 2 * x) * y, 4 * x * (1 - x), 0, 0, 0]
        found = [space.field(shapes, part) for part in parts for shapes in (space.value, space.dx, space.dy)]
        return [field + known for field, known in zip(found, lift)]

    def _residual(self, inertia: float) -> Float[np.ndarray, " dof"]:
        space, (u, u_x, u_y, v, v_x, v_y) = self.velocity, self._fields()
        momentum = [
            space.vector(space.value, inertia * (u * along + v * across))
            + VISCOSITY * (space.vector(space.dx, along) + space.vector(space.dy, across))
            + gradient @ self.state[2 * space.size :]
            for along, across, gradient in zip((u_x, v_x), (u_y, v_y), self.gradient)
        ]
        return np.concatenate([*momentum, -self.pressure.vector(self.pressure.value, u_x + v_y)])

    def _jacobian(self, inertia: float) -> sparse.csr_array:
        space, (u, u_x, u_y, v, v_x, v_y) = self.velocity, [inertia * field for field in self._fields()]
        shared = space.diffusion(VISCOSITY) + space.local(space.value, u[:, None] * space.dx + v[:, None] * space.dy)
        uu, uv, vu, vv = (space.local(space.value, space.value, slope) for slope in (u_x, u_y, v_x, v_y))
        (along, across), lower = self.gradient, self.pressure
        blocks = [
            [space.matrix(shared + uu), space.matrix(uv), along],
            [space.matrix(vu), space.matrix(shared + vv), across],
            [along.T, across.T, lower.matrix(lower.local(lower.value, lower.value, -COMPRESSIBILITY))],
        ]
        return sparse.block_array(blocks, format="csr")

    def __call__(self, points: Float[np.ndarray, "point 2"]) -> Float[np.ndarray, "point 3"]:
        u, v, p = np.split(self.state, [self.velocity.size, 2 * self.velocity.size])
        (x, y), probes, mean = points.T, self.velocity.probes(points), self.pressure.vector(self.pressure.value) @ p
        return np.transpose([probes @ u + 4 * x * (1 - x) * y, probes @ v, self.pressure.probes(points) @ p - mean])
