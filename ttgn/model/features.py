"""What all kinds of core have in common: a core is `cutoff(z) · features(z; hidden) @ head`."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttgn.model import jets
from ttgn.model.jets import Jet
from ttgn.tensor.compiled import compiled

Hidden = dict[str, Any]
Points = Float[Array, " point"]

# Host evaluation goes in batches of one size, so one compilation serves every grid.
BATCH = 128


class Features(Protocol):
    """A family of functions on [-1, 1]. Hashable, since compiled code is keyed on it."""

    @property
    def count(self) -> int:
        """The number of features. The last one is the constant 1."""

    @property
    def hidden_count(self) -> int:
        """The number of weights besides the head."""

    def initial(self, outputs: int, rng: np.random.Generator) -> tuple[Hidden, Float[np.ndarray, "feature output"]]:
        """Hidden weights, and a head for small smooth random functions."""

    def __call__(self, hidden: Hidden, coordinate: Jet) -> Jet:
        """The jet of the features, each entry of shape (point, feature)."""

    def hidden_sensitivities(self, hidden: Hidden, head: Array, coordinate: Jet) -> list[tuple[Jet, Jet]]:
        """For each hidden layer, the jets of its input (point, unit) with a constant for the bias, and of
        the outputs' derivative (point, output, unit) by its pre-activations."""


class Frame(NamedTuple):
    """What is fixed about a core: its input is shift + scale·z, and its cut-off c₀ + c₁z + c₂z²."""

    input_map: Float[np.ndarray, "2"]
    cutoff: Float[np.ndarray, "3"]

    def input_jet(self, points: Points, order: int) -> Jet:
        shift, scale = self.input_map[0], self.input_map[1]
        return _padded([shift + scale * points, scale + 0 * points], order)

    def cutoff_jet(self, points: Points, order: int) -> Jet:
        constant, linear, square = (self.cutoff[power] for power in range(3))
        value = constant + points * (linear + square * points)
        return _padded([value, linear + 2 * square * points, 2 * square + 0 * points], order)


def _padded(jet: Jet, order: int) -> Jet:
    return (jet + [jnp.zeros_like(jet[0])] * order)[: order + 1]


def cutoff_polynomial(lower: bool, upper: bool) -> Float[np.ndarray, "3"]:
    """The lowest polynomial of unit mean square that vanishes at the chosen ends."""
    if lower and upper:
        return np.sqrt(30) / 4 * np.array([1.0, 0.0, -1.0])
    if lower or upper:
        return np.sqrt(3) / 2 * np.array([1.0, 1.0 if lower else -1.0, 0.0])
    return np.array([1.0, 0.0, 0.0])


def feature_jets(
    hidden: Hidden, frame: Frame, points: Points, *, features: Features, order: int
) -> Float[Array, "point order feature"]:
    """The features times the cut-off, and their derivatives in the reference coordinate."""
    plain = features(hidden, frame.input_jet(points, order))
    return jnp.stack(jets.multiply([part[:, None] for part in frame.cutoff_jet(points, order)], plain), axis=1)


_compiled_jets = compiled(feature_jets)


def tabulate(
    features: Features, hidden: Hidden, frame: Frame, points: np.ndarray, order: int
) -> Float[np.ndarray, "point order feature"]:
    """`feature_jets` for the host, at any number of points."""
    padded = np.resize(points, -(-len(points) // BATCH) * BATCH).reshape(-1, BATCH)
    # Orders 0 to 2 share a compilation, unless the network is wide enough for the waste to matter.
    shared = max(order, 2) if features.hidden_count < 2000 else order
    with jax.enable_x64(True):
        batches = [_compiled_jets(hidden, frame, batch, features=features, order=shared) for batch in padded]
        return np.concatenate([np.asarray(batch) for batch in batches])[: len(points), : order + 1]
