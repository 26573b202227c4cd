"""How the square of a train spreads along each axis.

The marginal of axis s is the matrix N_s[i, j] = Σ T(…, i, …) T(…, j, …), summed over all other axes.
Its trace is ‖T‖², and its form in a polynomial basis tells how much of T each degree holds.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ttgn.tensor.linalg import triangular_factor
from ttgn.tensor.train import Core, Train, absorb, orthogonalise

Marginal = Float[np.ndarray, "node node"]
_Layer = tuple[Float[np.ndarray, "node channel p q"], Float[np.ndarray, "node channel a b"]]


def marginals(train: Train) -> tuple[list[Marginal], float]:
    """The marginals of the normalised train, and its log norm. Accurate for a difference of trains too."""
    train = orthogonalise(train.mirrored()).mirrored()
    factor, result = np.ones((1, 1)), []
    for core in train.cores:
        core = absorb(factor, core)
        result.append(np.tensordot(core, core, ((0, 2), (0, 2))))
        factor = triangular_factor(core.reshape(-1, core.shape[2]))
    return result, train.log_scale


def expanded_marginals(
    operator: Train, jets: Train, channels: Sequence[int], data: Train
) -> tuple[list[Marginal], float]:
    """The same for `apply(operator, jets) - data`, from the expanded square and without forming that train.

    Far cheaper at high rank, but blind to a difference below 1e-7 of the data.
    """
    model, source = _layers(operator, jets, channels, data)
    total = [
        square - mixed - mixed.T + constant
        for square, mixed, constant in zip(_pair(model, model), _pair(model, source), _pair(source, source))
    ]
    square_norm = max(float(np.trace(total[-1])), np.finfo(float).eps)
    return [marginal / square_norm for marginal in total], data.log_scale + math.log(square_norm) / 2


def expanded_log_norm(operator: Train, jets: Train, channels: Sequence[int], data: Train) -> float:
    """The log norm of `expanded_marginals` alone, at a third of the cost."""
    model, source = _layers(operator, jets, channels, data)
    square_norm = _inner(model, model) - 2 * _inner(model, source) + _inner(source, source)
    return data.log_scale + math.log(max(square_norm, np.finfo(float).eps)) / 2


def _layers(operator: Train, jets: Train, channels: Sequence[int], data: Train) -> tuple[list[_Layer], list[_Layer]]:
    """The operated model and the data, both without the data's scale."""
    # Only the product of the two scales is moderate in high dimension.
    operator = Train(operator.cores, operator.log_scale + jets.log_scale - data.log_scale)
    model = [(_by_node(w, count), _by_node(x, count)) for w, x, count in zip(operator.balanced(), jets.cores, channels)]
    return model, [(_by_node(core, 1), np.ones((core.shape[1], 1, 1, 1))) for core in data.cores]


def _by_node(core: Core, channels: int) -> Float[np.ndarray, "node channel left right"]:
    return core.reshape(len(core), -1, channels, core.shape[2]).transpose(1, 2, 0, 3)


def _times_layer(matrix: Float[np.ndarray, "z p*a"], layer: _Layer) -> Float[np.ndarray, "node z q*b"]:
    """matrix @ B(i) for every node, keeping B's Kronecker form."""
    w, x = layer
    nodes, channels, p, q = w.shape
    result = np.zeros((nodes, len(matrix), q, x.shape[3]))
    for channel in range(channels):
        inner = (matrix.reshape(-1, x.shape[2]) @ x[:, channel]).reshape(nodes, len(matrix), p, -1)
        result += w[:, channel, None].swapaxes(2, 3) @ inner
    return result.reshape(nodes, len(matrix), -1)


def _mirror(layer: _Layer) -> _Layer:
    return layer[0].swapaxes(2, 3), layer[1].swapaxes(2, 3)


def _close(half: Float[np.ndarray, "node p*a z"], layer: _Layer) -> Float[np.ndarray, "q*b z"]:
    """Σ_i B(i)ᵀ half(i)."""
    w, x = layer
    nodes, channels, p, q = w.shape
    a, b = x.shape[2:]
    inner = w.swapaxes(2, 3) @ half.reshape(nodes, 1, p, -1)
    closed = np.tensordot(x, inner.reshape(nodes, channels, q, a, -1), ((0, 1, 2), (0, 1, 3)))
    return closed.transpose(1, 0, 2).reshape(q * b, -1)


def _inner(tops: list[_Layer], bottoms: list[_Layer]) -> float:
    left = np.ones((1, 1))
    for top, bottom in zip(tops, bottoms):
        left = _close(_times_layer(left, bottom), top)
    return float(left[0, 0])


def _pair(tops: list[_Layer], bottoms: list[_Layer]) -> list[Marginal]:
    rights = [np.ones((1, 1))]
    for top, bottom in zip(tops[:0:-1], bottoms[:0:-1]):
        rights.append(_close(_times_layer(rights[-1], _mirror(bottom)), _mirror(top)))
    left, result = np.ones((1, 1)), []
    for top, bottom in zip(tops, bottoms):
        from_left = _times_layer(left, bottom)
        from_right = _times_layer(rights.pop().T, _mirror(top)).swapaxes(1, 2)
        result.append(from_right.reshape(len(from_right), -1) @ from_left.reshape(len(from_left), -1).T)
        left = _close(from_left, top)
    return result
