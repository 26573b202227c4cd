"""All that a run carries from one step to the next. A checkpoint holds exactly this."""

from dataclasses import dataclass, field

import numpy as np

from ttgn.adapt.strong.resolution import Resolution
from ttgn.model.basis import FEATURE_CUT
from ttgn.model.model import Model


@dataclass(frozen=True)
class Progress:
    """The plain numbers of the state.

    A run goes through stages, each at one resolution and ended by a review on the finer grid. A stage has
    phases, each with one kind of step: "start", "sweeps", "head", "weights" or "adam".
    """

    sizes: list[int]
    nodes: list[int]
    ranks: list[int]  # The stage's goal. The model's are higher while it starts.
    phase: str
    residuals: list[float]  # On the training grid, since the phase began; the latest few.
    step: int = 0
    last_kind: str = ""  # The phase in which the latest step was taken.
    phase_steps: int = 0
    phase_over: bool = False
    stage: int = 0
    damping_factor: float = 1e-2
    damping_floor: float = 0.0
    feature_cut: float = FEATURE_CUT
    moving_hidden_layers: bool = False
    recoveries: list[str] = field(default_factory=list)
    reviews: list[float] = field(default_factory=list)  # Each stage's residual on the finer grid.
    best_sizes: list[int] = field(default_factory=list)
    best_nodes: list[int] = field(default_factory=list)
    status: str | None = None  # "converged" or "stalled" once nothing is left to do.
    notes: list[str] = field(default_factory=list)

    @property
    def resolution(self) -> Resolution:
        return Resolution(tuple(self.sizes), tuple(self.nodes))

    @property
    def residual(self) -> float:
        return self.residuals[-1]


@dataclass(frozen=True)
class State:
    """`arrays` are the heads' coefficients, or Adam's moments. `best` is the best model of any review."""

    progress: Progress
    model: Model
    arrays: list[np.ndarray] = field(default_factory=list)
    best: Model | None = None
