"""Contractions of two stacked trains.

A layer is a pair (W, X) that stands for the operated core B(i) = Σ_l W(i, l) ⊗ X(i, l).
An interface [p, a, p', a'] is the contraction of a top and a bottom layer over all axes on one side of a bond.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ttgn.tensor.backend import Array, namespace
from ttgn.tensor.einsum import einsum
from ttgn.tensor.linalg import triangular_factor
from ttgn.tensor.stacks import resize, scan_stacks

Interface = Float[Array, "*stack p a top_p top_a"]
Jets = Float[Array, "*stack node channel a b"]
Scalar = Float[Array, ""]

# From this bond size on, applying W and X in turn beats multiplying by B, if there is one channel only.
KRONECKER_FROM = 32


class Layer(NamedTuple):
    operator: Float[Array, "*stack node channel p q"]
    jets: Jets

    @property
    def left_bond(self) -> tuple[int, int]:
        return self.operator.shape[-2], self.jets.shape[-2]

    @property
    def right_bond(self) -> tuple[int, int]:
        return self.operator.shape[-1], self.jets.shape[-1]

    def mirrored(self) -> "Layer":
        return Layer(self.operator.swapaxes(-1, -2), self.jets.swapaxes(-1, -2))


def data_layer(data: Float[Array, "*stack node 1 u v"]) -> Layer:
    """Data is an operator applied to the constant one."""
    return Layer(data, namespace(data).ones((*data.shape[:-2], 1, 1)))


def operated(layer: Layer) -> Float[Array, "p*a node q*b"]:
    """The core B."""
    w, x = (array.transpose(1, 2, 0, 3) for array in layer)
    core = sum(w[channel, :, None, :, :, None] * x[channel, None, :, :, None, :] for channel in range(len(w)))
    return namespace(core).reshape(core, (w.shape[1] * x.shape[1], w.shape[2], -1))


def as_matrix(interface: Interface) -> Float[Array, "top bottom"]:
    return interface.reshape(interface.shape[0] * interface.shape[1], -1)


def times(matrix: Float[Array, "new left"], core: Float[Array, "left node right"]) -> Float[Array, "new node right"]:
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def closed(top: Float[Array, "left node top"], bottom: Float[Array, "left node bottom"]) -> Float[Array, "top bottom"]:
    return top.reshape(-1, top.shape[2]).T @ bottom.reshape(-1, bottom.shape[2])


def transfer(interface: Interface, top: Layer, bottom: Layer) -> Interface:
    """Carry a left interface over one axis: Σ_i B_top(i)ᵀ L B_bottom(i)."""
    if top.operator.shape[1] == 1 and interface.shape[1] > 1 and len(as_matrix(interface)) >= KRONECKER_FROM:
        half = einsum("paPA,iAB->iPpaB", interface, bottom.jets[:, 0])
        half = einsum("iPQ,iPpaB->iQpaB", bottom.operator[:, 0], half)
        half = einsum("ipq,iQpaB->iaqQB", top.operator[:, 0], half)
        return einsum("iab,iaqQB->qbQB", top.jets[:, 0], half)
    return closed(operated(top), times(as_matrix(interface), operated(bottom))).reshape(
        *top.right_bond, *bottom.right_bond
    )


def boundary() -> Interface:
    return np.ones((1, 1, 1, 1))


def interfaces(
    tops: Sequence[Layer], bottoms: Sequence[Layer], from_right: bool = False
) -> tuple[list[Interface], Scalar]:
    """Each core's left interface L_s (or right interface R_s), and the inner product of the two trains."""

    def step(interface: Interface, layers: tuple[Layer, Layer]) -> tuple[Interface, Interface]:
        top, bottom = (layer.mirrored() if from_right else layer for layer in layers)
        return transfer(interface, top, bottom), interface

    def adapt(interface: Interface, layers: tuple[Layer, Layer]) -> Interface:
        top, bottom = (layer.right_bond if from_right else layer.left_bond for layer in layers)
        return resize(interface, top + bottom)

    last, stored = scan_stacks(step, adapt, boundary(), list(zip(tops, bottoms)), reverse=from_right)
    return stored, last[0, 0, 0, 0]


def inner(tops: Sequence[Layer], bottoms: Sequence[Layer]) -> Scalar:
    return interfaces(tops, bottoms)[1]


def through_operator(operator: Float[Array, "node channel p q"], core: Float[Array, "p*a node q*b"]) -> Jets:
    """The adjoint of X ↦ B, applied to a core shaped like B."""
    nodes, _, p, q = operator.shape
    return einsum("ilpq,paiqb->ilab", operator, core.reshape(p, -1, nodes, q, core.shape[2] // q))


def pull_back(left: Interface, operator: Float[Array, "node channel p q"], bottom: Layer, right: Interface) -> Jets:
    """The derivative of an inner product with respect to the top layer's X on one axis."""
    return through_operator(operator, times(as_matrix(left), operated(bottom)) @ as_matrix(right).T)


def compress_rows(matrix: Float[Array, "row column"]) -> Float[Array, "fewer column"]:
    """A matrix with the same AᵀA and no more rows than columns."""
    return triangular_factor(matrix) if matrix.shape[0] > matrix.shape[1] else matrix


def distance(first: Sequence[Layer], second: Sequence[Layer]) -> Scalar:
    """‖first - second‖ by a QR sweep, without the cancellation of the expanded square."""
    xp = namespace(first, second)
    Factors = tuple[Array, ...]  # The triangular factor's columns, as one [row, p, a] block per train.

    def triangular(blocks: Sequence[Array], bonds: Sequence[tuple[int, int]]) -> Factors:
        matrix = xp.concatenate([block.reshape(len(block), -1) for block in blocks], axis=1)
        parts = xp.split(compress_rows(matrix), [bonds[0][0] * bonds[0][1]], axis=1)
        return tuple(part.reshape(-1, *bond) for part, bond in zip(parts, bonds))

    def step(factors: Factors, layers: tuple[Layer, Layer]) -> tuple[Factors, None]:
        cores = [times(f.reshape(len(f), -1), operated(layer)) for f, layer in zip(factors, layers)]
        blocks = [core.reshape(-1, core.shape[2]) for core in cores]
        return triangular(blocks, [layer.right_bond for layer in layers]), None

    def adapt(factors: Factors, layers: tuple[Layer, Layer]) -> Factors:
        bonds = [layer.left_bond for layer in layers]
        factors = triangular([resize(f, (len(f), *bond)) for f, bond in zip(factors, bonds)], bonds)
        if len(layers[0].operator) == 1:
            return factors
        return tuple(resize(f, (sum(p * a for p, a in bonds), *f.shape[1:])) for f in factors)

    start: Factors = (xp.ones((1, 1, 1)), -xp.ones((1, 1, 1)))
    factors, _ = scan_stacks(step, adapt, start, list(zip(first, second)))
    return xp.linalg.norm(factors[0][:, 0, 0] + factors[1][:, 0, 0])
