"""Trains for tensors that are known only entry by entry."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ttgn.tensor.train import Train, rounded, split_norm

# One array of indices per axis, broadcast against each other -> the entries.
Entries = Callable[[Sequence[np.ndarray]], np.ndarray]

SVD_MAX_AXES = 4
SVD_MAX_ENTRIES = 3_000_000
CROSS_MAX_RANK = 80
CHECK_SAMPLES = 2000


def approximate(entries: Entries, weights: Sequence[np.ndarray], tolerance: float) -> tuple[Train, float]:
    """A train of the tensor times `weights`, and its relative error on entries drawn afresh.

    Uses the SVD over a few axes and cross approximation over many.
    """
    shape = [len(weight) for weight in weights]
    rng = np.random.default_rng(0)
    fresh = np.stack([rng.choice(len(w), CHECK_SAMPLES, p=w**2 / (w @ w)) for w in weights], axis=1)
    expected = entries(list(fresh.T))

    def error(train: Train) -> float:
        found = train.weighted([1 / weight for weight in weights]).entries(fresh)
        return float(np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1.0))

    if len(shape) <= 2 or (len(shape) <= SVD_MAX_AXES and math.prod(shape) <= SVD_MAX_ENTRIES):
        train = _by_svd(entries(np.ix_(*map(np.arange, shape))), weights, tolerance)
        return train, error(train)
    for train in _by_cross(entries, weights, tolerance):
        if error(train) <= 10 * tolerance:
            break
    return train, error(train)


def _by_svd(tensor: np.ndarray, weights: Sequence[np.ndarray], tolerance: float) -> Train:
    for weight in np.ix_(*weights):
        tensor = tensor * weight
    rest, log_scale = split_norm(tensor)
    cores, left = [], 1
    for weight in weights[:-1]:
        basis, singular, rest = np.linalg.svd(rest.reshape(left * len(weight), -1), full_matrices=False)
        rank = max(1, int((singular >= tolerance).sum()))
        cores.append(basis[:, :rank].reshape(left, len(weight), rank))
        rest, left = singular[:rank, None] * rest[:rank], rank
    return Train([*cores, rest.reshape(left, -1, 1)], log_scale)


def _by_cross(entries: Entries, weights: Sequence[np.ndarray], tolerance: float) -> Iterator[Train]:
    """Ever better approximations, each from one more sweep of teneva's rank-adaptive cross."""
    import teneva

    cores = teneva.rand([len(weight) for weight in weights], 2, seed=0)
    for sweep in range(CROSS_MAX_RANK):
        growth = 1 + sweep // 2
        cores = teneva.cross(lambda rows: entries(list(rows.T)), cores, nswp=1, dr_min=growth, dr_max=growth)
        yield rounded(Train(cores).weighted(weights), tolerance)
        if max(core.shape[2] for core in cores) >= CROSS_MAX_RANK:
            return
