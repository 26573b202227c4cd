"""The model with its hidden layers frozen: sweeps and global Gauss-Newton steps on the heads alone."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ttgn.forms.strong.residual import Residual, Term
from ttgn.model.basis import Basis
from ttgn.model.heads import Heads, smooth_noise
from ttgn.model.model import Core, Model, Shape
from ttgn.solvers.gauss_newton import cost, sweeps, system
from ttgn.solvers.gauss_newton.dense import dense_direction
from ttgn.solvers.gauss_newton.layout import Block, Layout, measure_extents, step_layout
from ttgn.solvers.gauss_newton.patterns import Outputs
from ttgn.solvers.gauss_newton.reduced import Direction, reduced_direction
from ttgn.solvers.gauss_newton.step import Line
from ttgn.solvers.gauss_newton.tangents import HeadTangent
from ttgn.tensor.compiled import compiled
from ttgn.tensor.contraction import Scalar
from ttgn.tensor.stacks import stack_padded
from ttgn.tensor.train import Train

# About how many sweeps, or global steps, share one layout.
SWEEPS_PER_LAYOUT, STEPS_PER_LAYOUT = 4, 1
SWEEP_NOISE = 1e-13
# An inexact step this good keeps four digits per step.
STEP_TOLERANCE = 1e-4
# Below this the expanded square cannot tell the residual.
VISIBLE_RESIDUAL = 1e-6


@compiled
def _outputs(functions: Sequence[Array], coefficients: Sequence[Array]) -> list[Outputs]:
    return [jnp.einsum("silm,smk->silk", table, part) for table, part in zip(functions, coefficients)]


@compiled
def head_direction(
    blocks: Sequence[Block],
    functions: Sequence[Array],
    coefficients: Sequence[Array],
    units: Sequence[Array],
    damping: Scalar,
    floor: Scalar,
    *,
    preconditioner: str,
) -> Direction:
    tangents = [HeadTangent(table * unit[:, None, None, :, 0]) for table, unit in zip(functions, units)]
    outputs = _outputs(functions, coefficients)
    return reduced_direction(blocks, outputs, tangents, damping, floor, preconditioner, STEP_TOLERANCE)


@compiled
def head_loss(blocks: Sequence[Block], functions: Sequence[Array], coefficients: Sequence[Array]) -> Scalar:
    return system.exact_loss(blocks, _outputs(functions, coefficients))


class HeadSpace:
    """`limits` bounds each basis's size, and is what the stacks are padded to."""

    def __init__(
        self, residual: Residual, cores: Sequence[Core], bases: Sequence[Basis], limits: Sequence[int]
    ) -> None:
        self.residual, self.cores, self.bases, self.limits = residual, cores, bases, limits
        self.sizes, self.stiffness = [basis.size for basis in bases], [basis.stiffness for basis in bases]
        self._at_points = [
            basis.functions(core.table(part.points, count - 1))
            for core, basis, part, count in zip(cores, bases, residual.grid, residual.channels)
        ]
        self._at_rows = [np.tensordot(g.points_to_rows, table, 1) for g, table in zip(residual.grid, self._at_points)]
        self._stacked: tuple[object, tuple[Layout, list[Block], list[Array], str]] | None = None

    def model(self, heads: Heads) -> Model:
        cores = [
            replace(core, head=basis.head(c)) for core, basis, c in zip(self.cores, self.bases, heads.coefficients)
        ]
        return Model(heads.shape, cores, heads.log_scale)

    def jets(self, heads: Heads) -> Train:
        outputs = [table.reshape(-1, len(part)) @ part for table, part in zip(self._at_rows, heads.coefficients)]
        return heads.shape.train(outputs, heads.log_scale)

    def term(self, heads: Heads) -> Term:
        return self.residual.linearised(None if self.residual.problem.is_linear else self.jets(heads))

    def noise(self, shape: Shape, rng: np.random.Generator) -> list[np.ndarray]:
        return smooth_noise(shape, self.stiffness, rng)

    def project(self, model: Model) -> Heads:
        """The best fit to any model's cores, each in its own basis."""
        coefficients = []
        axes, grid = self.residual.problem.axes, self.residual.grid
        for axis, part, core, basis, source in zip(axes, grid, self.cores, self.bases, model.cores):
            nodes, weights = axis.gauss(max(2 * core.features.count + 8, len(part.nodes)))
            scale = np.sqrt(weights)[:, None]
            functions, values = (
                basis.functions(core.table(nodes)[:, 0]),
                source.table(nodes)[:, 0] @ source.head,
            )
            coefficients.append(np.linalg.lstsq(scale * functions, scale * values)[0])
        return Heads(model.shape, coefficients, model.log_scale)

    def sweep(self, heads: Heads, rng: np.random.Generator, tolerance: float) -> tuple[Heads, float]:
        """One sweep, and the residual that it leaves in the problem linearised at `heads`.

        Residuals below VISIBLE_RESIDUAL are reported as that.
        """
        term = self.term(heads)
        layout, blocks, functions, _ = self._stack(term, heads.shape, None, "sweep")
        noise = [SWEEP_NOISE * part for part in self.noise(heads.shape, rng)]
        stacked = jax.device_put((layout.stack_heads(heads.coefficients), layout.stack_heads(noise)))
        cores = list(map(sweeps.Core, blocks, functions, *stacked))
        direct = tuple(heads.shape.arch == "cp" or cost.solves_directly(extent, len(axes)) for axes, extent in layout)
        solved = jax.tree.map(np.array, sweeps.sweep(cores, tolerance, direct=direct))
        solved[-1].orthonormal[-1] = solved[-1].solution[-1]
        coefficients = layout.unstack_heads([part.orthonormal for part in solved], self.sizes)
        square = math.exp(2 * term.data.log_scale) - float(solved[-1].explained[-1])
        residual = math.sqrt(square) if square > VISIBLE_RESIDUAL**2 else VISIBLE_RESIDUAL
        return Heads(heads.shape, coefficients, -term.operator.log_scale), residual

    def line(self, heads: Heads, solver: str, damping: float, floor: float) -> Line[Heads]:
        layout, blocks, functions, preconditioner = self._stack(self.term(heads), heads.shape, heads.log_scale, solver)
        start = layout.stack_heads(heads.coefficients)
        # Steps are damped in the Sobolev norm: the error of the linear model grows with their derivatives.
        units = [
            stack_padded([1 / self.stiffness[s] for s in axes], (extent.size,))[:, :, None] for axes, extent in layout
        ]
        if solver == "dense":
            direction = self._dense_direction(layout, blocks, _outputs(functions, start), damping, floor)
        else:
            direction = head_direction(blocks, functions, start, units, damping, floor, preconditioner=preconditioner)

        def moved(length: float) -> list[np.ndarray]:
            return [
                part - length * unit * np.asarray(change).reshape(part.shape)
                for part, unit, change in zip(start, units, direction.change)
            ]

        def heads_at(length: float) -> Heads:
            return replace(heads, coefficients=layout.unstack_heads(moved(length), self.sizes))

        def loss_at(length: float) -> float:
            if self.residual.problem.is_linear:
                return float(head_loss(blocks, functions, moved(length)))
            return self.residual.norm(self.jets(heads_at(length))) ** 2 / 2

        return Line(float(direction.slope), float(direction.curvature), loss_at, heads_at)

    def _dense_direction(
        self, layout: Layout, blocks: list[Block], outputs: list[Outputs], damping: float, floor: float
    ) -> Direction:
        sensitivities = []
        for table, basis, extent in zip(self._at_points, self.bases, layout.padded):
            table = np.pad(
                table[:, extent.orders] / basis.stiffness, ((0, 0), (0, 0), (0, extent.size - table.shape[2]))
            )
            sensitivities.append(np.kron(table.reshape(-1, extent.size), np.eye(extent.outputs)))
        to_rows = [part.points_to_rows for part in self.residual.grid]
        return dense_direction(blocks, outputs, jax.device_put(to_rows), jax.device_put(sensitivities), damping, floor)

    def _stack(
        self, term: Term, shape: Shape, log_scale: float | None, purpose: str
    ) -> tuple[Layout, list[Block], list[Array], str]:
        key = (shape, log_scale, purpose)
        if self._stacked is None or self._stacked[0] != key or not self.residual.problem.is_linear:
            stand_in, preconditioner = None, "exact"
            extents = measure_extents(self.residual, term, shape, self.limits)
            if purpose == "sweep":
                layout = Layout.cheapest(shape, extents, cost.sweep_flops, SWEEPS_PER_LAYOUT)
            elif purpose == "dense":
                layout = Layout.unpadded(shape, extents)
            else:
                layout, stand_in, preconditioner = step_layout(
                    self.residual, term, shape, self.limits, STEPS_PER_LAYOUT
                )
            functions = layout.stack_jets(self._at_rows, lambda extent: (extent.size,))
            self._stacked = (
                key,
                (layout, layout.blocks(self.residual, term, log_scale, stand_in), functions, preconditioner),
            )
        return self._stacked[1]
