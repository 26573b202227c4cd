"""Where a core's outputs stand in its matrix. Methods act on one core, and `extract` is the adjoint of `embed`."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ttgn.tensor.contraction import Jets

Outputs = Float[Array, "*batch output"]


class Dyads(NamedTuple):
    """Output k multiplies the matrix left[k] right[k]ᵀ: CP, and TT in another gauge."""

    left: Float[Array, "*stack output a"]
    right: Float[Array, "*stack output b"]

    @property
    def bonds(self) -> tuple[int, int]:
        return self.left.shape[-1], self.right.shape[-1]

    def embed(self, outputs: Outputs) -> Jets:
        return jnp.tensordot(outputs, self.left[:, :, None] * self.right[:, None, :], 1)

    def extract(self, matrices: Jets) -> Outputs:
        return jnp.einsum("...ab,kab->...k", matrices, self.left[:, :, None] * self.right[:, None, :])

    def as_dyads(self) -> "Dyads":
        return self


class Full(NamedTuple):
    """One output per entry, as in TT. The mask is zero on the padding."""

    mask: Float[Array, "*stack a b"]

    @property
    def bonds(self) -> tuple[int, int]:
        return self.mask.shape[-2], self.mask.shape[-1]

    def embed(self, outputs: Outputs) -> Jets:
        return outputs.reshape(*outputs.shape[:-1], *self.bonds) * self.mask

    def extract(self, matrices: Jets) -> Outputs:
        return (matrices * self.mask).reshape(*matrices.shape[:-2], -1)

    def as_dyads(self) -> Dyads:
        rows, columns = self.bonds
        return Dyads(jnp.eye(rows).repeat(columns, 0) * self.mask.reshape(-1, 1), jnp.tile(jnp.eye(columns), (rows, 1)))


Pattern = Full | Dyads
