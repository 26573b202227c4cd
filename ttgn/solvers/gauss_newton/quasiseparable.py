"""Cholesky factorisation of the reduced Gauss-Newton matrix in time linear in the dimension.

The matrix has diagonal blocks D_s and blocks U_s 𝒯_{s+1} ⋯ 𝒯_{t-1} V_tᵀ above them. Its factor has the same
form, so one sweep factorises it and two more solve with it.

The sweep carries what the earlier axes take from the later ones, P = Σ ŨᵀŨ, as a square root. P grows like 1/μ
wherever a right interface is nearly singular, and its own rounding errors would then outweigh μ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ttgn.solvers.gauss_newton import system
from ttgn.solvers.gauss_newton.system import Site
from ttgn.solvers.gauss_newton.tangents import Tangent
from ttgn.tensor.contraction import Scalar, compress_rows
from ttgn.tensor.stacks import resize, scan_stacks

Vector = Float[Array, "*stack column"]

# Gives the floor a hold on a column that the operator does not see at all.
FLOOR_OFFSET = 1e-6


class Factor(NamedTuple):
    """L_s, Ũ_s, V_s and 𝒯_s, and the damping on each column. Bonds keep their four indices, to be re-padded."""

    lower: Float[Array, "*stack column column"]
    outgoing: Float[Array, "*stack column q b q b"]
    incoming: Float[Array, "*stack column p a p a"]
    bridge: Float[Array, "*stack left right"]
    shift: Vector


def factorise(
    sites: Sequence[Site], tangents: Sequence[Tangent], damping: Scalar, floor: Scalar, coupled: bool = True
) -> list[Factor]:
    """Factorise Fᵀ Υ F + damping·I + floor·diagonal, or without `coupled` its diagonal blocks alone.

    The floor keeps the directions of the gauge freedom above roundoff. A failed factorisation gives NaN.
    """

    def step(root: Array, core: tuple[Site, Tangent]) -> tuple[Array, Factor]:
        site, tangent = core
        block = tangent.congruence(system.local_gram(site.pattern, site.layer.operator, site.left, site.right))
        shift = damping + floor * (jnp.diag(block) + FLOOR_OFFSET)
        if coupled:
            outgoing, incoming = map(tangent.project, system.generators(site))
            bridge, left, right = system.bridge(site.layer), site.left.shape, site.right.shape
        else:
            outgoing = incoming = jnp.zeros((len(block), 1))
            bridge, left, right = jnp.zeros((1, 1)), (1,) * 4, (1,) * 4
        root = root.reshape(len(root), -1)
        seen, passed = incoming @ root.T, root @ bridge
        lower = jnp.linalg.cholesky(block + jnp.diag(shift) - seen @ seen.T)
        outgoing = solve_triangular(lower, outgoing - seen @ passed, lower=True)
        factor = Factor(lower, outgoing.reshape(-1, *right), incoming.reshape(-1, *left), bridge, shift)
        return compress_rows(jnp.concatenate([passed, outgoing])).reshape(-1, *right), factor

    def adapt(root: Array, stack: tuple[Site, Tangent]) -> Array:
        count, *bond = stack[0].left.shape if coupled else (2, 1, 1, 1, 1)
        root = compress_rows(resize(root, (len(root), *bond)).reshape(len(root), -1))
        return (root if count == 1 else resize(root, (root.shape[1],) * 2)).reshape(-1, *bond)

    return scan_stacks(step, adapt, jnp.zeros((1,) * 5), list(zip(sites, tangents)))[1]


def solve(factors: Sequence[Factor], rhs: Sequence[Vector]) -> list[Vector]:
    def forward(carried: Array, core: tuple[Factor, Vector]) -> tuple[Array, Vector]:
        factor, vector = core
        result = solve_triangular(factor.lower, vector - jnp.tensordot(factor.incoming, carried, 4), lower=True)
        onward = jnp.tensordot(result, factor.outgoing, 1)
        return onward + (carried.ravel() @ factor.bridge).reshape(onward.shape), result

    def backward(carried: Array, core: tuple[Factor, Vector]) -> tuple[Array, Vector]:
        factor, vector = core
        reduced = vector - jnp.tensordot(factor.outgoing, carried, 4)
        result = solve_triangular(factor.lower, reduced, lower=True, trans="T")
        onward = jnp.tensordot(result, factor.incoming, 1)
        return onward + (factor.bridge @ carried.ravel()).reshape(onward.shape), result

    zero = jnp.zeros((1,) * 4)
    _, half = scan_stacks(forward, lambda c, s: resize(c, s[0].incoming.shape[2:]), zero, list(zip(factors, rhs)))
    stacks = list(zip(factors, half))
    return scan_stacks(backward, lambda c, s: resize(c, s[0].outgoing.shape[2:]), zero, stacks, reverse=True)[1]
