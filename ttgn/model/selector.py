"""The core that holds the index of the unknown in a system's train."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ttgn.model.features import Hidden
from ttgn.model.jets import Jet
from ttgn.tensor.backend import Array, namespace


@dataclass(frozen=True)
class Selector:
    """One feature for each unknown, on as many equal cells of [-1, 1].

    The value in cell k is unknown k. In place of a derivative, channel k + 1 is unknown k in every cell.
    """

    count: int

    @property
    def hidden_count(self) -> int:
        return 0

    def __call__(self, hidden: Hidden, coordinate: Jet) -> Jet:
        cell = namespace(coordinate).floor((coordinate[0] + 1) * self.count / 2)
        value = 1.0 * (cell[:, None] == np.arange(self.count))
        return [value, *(0 * value + unit for unit in np.eye(self.count)[: len(coordinate) - 1])]

    def hidden_sensitivities(self, hidden: Hidden, head: Array, coordinate: Jet) -> list[tuple[Jet, Jet]]:
        return []

    def initial(self, outputs: int, rng: np.random.Generator) -> tuple[Hidden, Float[np.ndarray, "feature output"]]:
        return {}, rng.uniform(-1, 1, (self.count, outputs))
