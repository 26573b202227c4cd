"""Fixed polynomial features: a core without hidden layers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttgn.model.features import Hidden
from ttgn.model.jets import Jet


@dataclass(frozen=True)
class Legendre:
    """The Legendre polynomials of unit mean square, from degree count - 1 down to the constant."""

    count: int

    @property
    def hidden_count(self) -> int:
        return 0

    def __call__(self, hidden: Hidden, coordinate: Jet) -> Jet:
        position, orders = coordinate[0], np.arange(len(coordinate))[:, None]

        def raise_degree(pair: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
            previous, current = pair
            times_position = position * current + orders * jnp.roll(current, 1, axis=0)
            following = ((2 * degree + 1) * times_position - degree * previous) / (degree + 1)
            return (current, following), jnp.sqrt(2 * degree + 1) * current

        constant = (orders == 0) + 0 * position
        _, table = jax.lax.scan(raise_degree, (0 * constant, constant), jnp.arange(float(self.count)))
        return list(table[::-1].transpose(1, 2, 0))

    def hidden_sensitivities(self, hidden: Hidden, head: Array, coordinate: Jet) -> list[tuple[Jet, Jet]]:
        return []

    def initial(self, outputs: int, rng: np.random.Generator) -> tuple[Hidden, Float[np.ndarray, "feature output"]]:
        return {}, 0.3 * rng.uniform(-1, 1, (self.count, outputs)) * 0.3 ** np.arange(self.count)[::-1, None]
