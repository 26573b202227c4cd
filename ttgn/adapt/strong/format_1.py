"""The work of a checkpoint of format 1."""

from typing import Any

import numpy as np

from ttgn.adapt.method import Stop
from ttgn.adapt.strong.state import Progress, State
from ttgn.model.model import Model


def work_from_format_1(
    progress: dict[str, Any], model: Model, arrays: list[np.ndarray], best: Model | None
) -> tuple[State, int, Stop | None, tuple[str, ...]]:
    return State(Progress(**progress), model, arrays, best), progress["step"], None, tuple(progress["notes"])
