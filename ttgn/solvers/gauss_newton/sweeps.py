"""Block Gauss-Newton: solve for one head at a time while the other cores are held orthonormal."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float

from ttgn.solvers.conjugate_gradients import conjugate_gradients
from ttgn.solvers.gauss_newton import system
from ttgn.solvers.gauss_newton.layout import Block
from ttgn.solvers.gauss_newton.patterns import Dyads, Full
from ttgn.solvers.gauss_newton.tangents import HeadTangent
from ttgn.tensor import contraction as tc
from ttgn.tensor.compiled import compiled
from ttgn.tensor.contraction import Interface, Layer, Scalar
from ttgn.tensor.stacks import resize, scan_stacks

Coefficients = Float[Array, "*stack function output"]

# Keeps a singular local system, as pure Neumann conditions give, solvable.
RIDGE = 1e-12
LOCAL_MAX_ITERATIONS = 100


class Surroundings(NamedTuple):
    """One side of a bond: the factor still to be absorbed, and the model's interfaces with itself and the data."""

    factor: Float[Array, "*stack new old"]
    model: Interface
    data: Interface


class Core(NamedTuple):
    """`noise` is far below the tolerance. It gives unused ranks smooth random directions to start from."""

    block: Block
    functions: Float[Array, "*stack row channel function"]
    coefficients: Coefficients
    noise: Coefficients


class Solved(NamedTuple):
    """The local solution, its orthonormal part, and what it explains: ‖D‖² - ‖B - D‖² on the last axis."""

    orthonormal: Coefficients
    solution: Coefficients
    explained: Scalar


@compiled
def sweep(cores: Sequence[Core], tolerance: float, *, direct: tuple[bool, ...]) -> list[Solved]:
    """Orthonormalise from the right, then solve from the left. `direct` picks each stack's local solver.

    An iterative one finds each correction to the relative `tolerance`.
    """
    start = Surroundings(jnp.ones((1, 1)), tc.boundary(), tc.boundary())
    _, prepared = scan_stacks(_prepare, lambda side, core: _adapt(side, core, -1), start, cores, reverse=True)
    side, solved = start, []
    for core, (coefficients, right), is_direct in zip(cores, prepared, direct):
        side, (result,) = scan_stacks(
            _solve_directly if is_direct else functools.partial(_solve_iteratively, tolerance),
            lambda left, stack: _adapt(left, stack[0], -2),
            side,
            [(core._replace(coefficients=coefficients), right)],
        )
        solved.append(result)
    return solved


def _adapt(side: Surroundings, core: Core, end: int) -> Surroundings:
    operator, data, rank = core.block.operator.shape[end], core.block.data.shape[end], core.block.pattern.bonds[end]
    return Surroundings(
        resize(side.factor, (rank, rank)),
        resize(side.model, (operator, rank, operator, rank)),
        resize(side.data, (operator, rank, data, 1)),
    )


def _absorb(factor: Array, core: Core, mirrored: bool) -> Coefficients:
    if isinstance(core.block.pattern, Dyads):
        return core.coefficients
    matrices = core.block.pattern.embed(core.coefficients)
    return (matrices @ factor.T if mirrored else factor @ matrices).reshape(core.coefficients.shape)


def _pass_over(
    side: Surroundings, core: Core, coefficients: Coefficients, mirrored: bool
) -> tuple[Coefficients, Surroundings]:
    """Split a core into an orthonormal one and a factor, and extend the interfaces by it."""
    pattern = core.block.pattern
    # In high dimension a first solve can be tiny, and its square would underflow.
    coefficients = coefficients / (jnp.abs(coefficients).max() + 1e-300) + core.noise
    if isinstance(pattern, Dyads):  # CP allows no more than unit columns.
        coefficients = coefficients / jnp.linalg.norm(coefficients, axis=0)
        factor = jnp.eye(pattern.bonds[0 if mirrored else 1])
    else:
        matrices = pattern.embed(coefficients)
        matrices = matrices.swapaxes(1, 2) if mirrored else matrices
        basis, singular, rest = jnp.linalg.svd(matrices.reshape(-1, matrices.shape[2]), full_matrices=False)
        basis, factor = basis.reshape(matrices.shape), singular[:, None] * rest
        coefficients = pattern.extract(basis.swapaxes(1, 2) if mirrored else basis)
    layer = Layer(core.block.operator, pattern.embed(core.functions @ coefficients))
    data = tc.data_layer(core.block.data)
    if mirrored:
        layer, data = layer.mirrored(), data.mirrored()
    return coefficients, Surroundings(
        factor, tc.transfer(side.model, layer, layer), tc.transfer(side.data, layer, data)
    )


def _prepare(right: Surroundings, core: Core) -> tuple[Surroundings, tuple[Coefficients, Surroundings]]:
    coefficients, onward = _pass_over(right, core, _absorb(right.factor, core, True), True)
    # A poor guess overlaps the data exponentially little. Only the last solve needs the true scale.
    onward = onward._replace(data=onward.data / (jnp.abs(onward.data).max() + 1e-300))
    return onward, (coefficients, right)


def _right_hand_side(left: Surroundings, core: Core, right: Surroundings) -> Coefficients:
    pulled = tc.pull_back(left.data, core.block.operator, tc.data_layer(core.block.data), right.data)
    return jnp.tensordot(core.functions, core.block.pattern.extract(pulled), ((0, 1), (0, 1)))


def _finish(left: Surroundings, core: Core, solution: Coefficients, explained: Scalar) -> tuple[Surroundings, Solved]:
    solution = jnp.where(jnp.isfinite(solution).all(), solution, _absorb(left.factor, core, False))
    orthonormal, onward = _pass_over(left, core, solution, False)
    return onward, Solved(orthonormal, solution, explained)


def _with_ridge(matrix: Float[Array, "*batch n n"]) -> Float[Array, "*batch n n"]:
    return matrix + RIDGE * (matrix + 1) * jnp.eye(matrix.shape[-1])


def _solve_directly(left: Surroundings, stack: tuple[Core, Surroundings]) -> tuple[Surroundings, Solved]:
    core, right = stack
    gram = system.local_gram(core.block.pattern, core.block.operator, left.model, right.model)
    matrix, rhs = HeadTangent(core.functions).congruence(gram), _right_hand_side(left, core, right)
    factor = cho_factor(_with_ridge(matrix), lower=True)
    solution = cho_solve(factor, rhs.ravel())
    solution += cho_solve(factor, rhs.ravel() - matrix @ solution)  # Takes out the ridge's bias.
    return _finish(left, core, solution.reshape(rhs.shape), solution @ (2 * rhs.ravel() - matrix @ solution))


def _solve_iteratively(
    tolerance: float, left: Surroundings, stack: tuple[Core, Surroundings]
) -> tuple[Surroundings, Solved]:
    """Conjugate gradients, preconditioned by the blocks that belong to one entry of the core.

    Both bonds are first turned so that their interfaces are nearly diagonal. For a Laplacian that makes
    the preconditioner a fast diagonalisation.
    """
    core, right = stack
    pattern, functions = core.block.pattern, core.functions
    turns = [jnp.linalg.eigh(jnp.einsum("papA->aA", side.model))[1] for side in (left, right)]
    turned = [jnp.einsum("paPA,ab,AB->pbPB", side.model, turn, turn) for side, turn in zip((left, right), turns)]
    gram = system.local_gram(Full(jnp.ones(pattern.bonds)), core.block.operator, *turned)
    entries = jnp.einsum("ilkm,imN->kilN", jnp.einsum("ilkmk->ilkm", gram), functions)
    blocks = _with_ridge(jnp.einsum("iln,kilN->knN", functions, entries))
    inverses = cho_solve(cho_factor(blocks, lower=True), jnp.broadcast_to(jnp.eye(blocks.shape[1]), blocks.shape))

    def matrix(vector: Coefficients) -> Coefficients:
        rows = jnp.einsum("ilkmK,imK->ilk", gram, functions @ vector)
        return jnp.tensordot(functions, rows, ((0, 1), (0, 1)))

    def turn(vector: Coefficients, first: Array, second: Array) -> Coefficients:
        return (first.T @ vector.reshape(-1, *pattern.bonds) @ second).reshape(vector.shape)

    rhs = _right_hand_side(left, core, right)
    target, guess = turn(rhs, *turns), turn(_absorb(left.factor, core, False), *turns)
    image = matrix(guess)
    scale = jnp.vdot(guess, target) / jnp.vdot(guess, image)
    correction = conjugate_gradients(
        matrix,
        lambda v: jnp.einsum("knN,Nk->nk", inverses, v),
        target - scale * image,
        tolerance,
        LOCAL_MAX_ITERATIONS,
    )
    # Conjugate gradients leave a residual that is orthogonal to their correction.
    explained = scale * jnp.vdot(guess, target) + jnp.vdot(correction, target - scale * image)
    solution = pattern.extract(pattern.embed(turn(scale * guess + correction, turns[0].T, turns[1].T)))
    return _finish(left, core, solution, explained)
