"""A component at fixed places, as a function of the parameters."""

import numpy as np
from jaxtyping import Float

from ttgn.analysis.box import in_pieces
from ttgn.analysis.component import Component
from ttgn.analysis.evaluation import members_by_label
from ttgn.problem.expression import Derivative
from ttgn.tensor.backend import Array, namespace


class Sensors:
    """The cores of space and time are multiplied once, so that each new parameter vector costs very little."""

    def __init__(self, component: Component, rows: Float[Array, "place rank"], slabs: Array) -> None:
        self._component, self._rows = component, rows
        if namespace(slabs) is np:
            self._slabs, self._slab_of_place = np.unique(slabs, return_inverse=True)
            self._members = [members for _, members in members_by_label(slabs)]
        else:
            self._slabs, self._slab_of_place = np.arange(len(component.patches)), slabs

    @staticmethod
    def at(component: Component, places: Float[np.ndarray, "place axis"], derivative: Derivative = ()) -> "Sensors":
        rows = in_pieces(lambda piece: component.rows(piece, derivative), places)
        return Sensors(component, rows, component.slab_at(places))

    def __call__(self, parameters: Float[Array, "vector parameter"]) -> Float[Array, "vector place"]:
        columns = self._component.columns(parameters, self._slabs)
        if len(columns) == 1:
            return columns[0] @ self._rows.T
        xp = namespace(columns, self._rows)
        if xp is not np:
            return xp.einsum("pvr,pr->vp", xp.asarray(columns)[self._slab_of_place], self._rows)
        values = np.empty((len(parameters), len(self._rows)))
        for own, members in zip(columns, self._members):
            values[:, members] = own @ self._rows[members].T
        return values
