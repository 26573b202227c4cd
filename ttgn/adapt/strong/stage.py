"""One resolution of a problem: its grids, and the spaces in which its steps are taken."""

import functools
from collections.abc import Sequence

from ttgn.adapt.strong import budget
from ttgn.adapt.strong.resolution import Resolution, basis_limits, make_basis, make_residual
from ttgn.forms.strong.problem import StrongProblem
from ttgn.forms.strong.residual import Residual
from ttgn.model.features import Features
from ttgn.model.model import Core, Model, Shape
from ttgn.settings import Settings
from ttgn.solvers.gauss_newton.head_space import HeadSpace
from ttgn.solvers.gauss_newton.weight_space import WeightSpace, model_jets


class Stage:
    """Only a cache: everything here follows from the state, so a resumed run rebuilds it bit for bit."""

    def __init__(
        self, problem: StrongProblem, resolution: Resolution, settings: Settings, residual: Residual | None = None
    ) -> None:
        self.problem, self.resolution, self.settings = problem, resolution, settings
        self.residual = residual or make_residual(problem, resolution.nodes, settings)
        self._heads: tuple[object, HeadSpace] | None = None
        self._weights: tuple[object, WeightSpace] | None = None

    @functools.cached_property
    def check(self) -> Residual:
        return make_residual(self.problem, self.resolution.nodes, self.settings, check=True)

    def head_space(self, cores: Sequence[Core], cut: float) -> HeadSpace:
        # Head steps pass the same hidden weights on, so their identity tells whether the bases still hold.
        key = (cut, [id(core.hidden) for core in cores])
        if self._heads is None or self._heads[0] != key:
            bases = [make_basis(self.problem, s, core, self.resolution, cut) for s, core in enumerate(cores)]
            limits = basis_limits(self.problem, [core.features for core in cores], self.resolution)
            self._heads = key, HeadSpace(self.residual, cores, bases, limits)
        return self._heads[1]

    def weight_space(self, model: Model) -> WeightSpace:
        key = (model.shape, model.log_scale, [core.features for core in model.cores])
        if self._weights is None or self._weights[0] != key:
            optimizer = self.settings.optimizer
            solver = "adam" if optimizer.name == "adam" else optimizer.solver
            self._weights = key, WeightSpace(self.residual, model, solver, strict=optimizer.damping != "auto")
        return self._weights[1]

    def estimate(
        self,
        model: Model | None,
        shape: Shape,
        features: Sequence[Features],
        all_weights: bool,
        resolution: Resolution | None = None,
    ) -> budget.Estimate:
        """For a model of that shape, with a nonlinear problem linearised at `model`."""
        term = self.residual.linearised(
            None if model is None or self.problem.is_linear else model_jets(self.residual, model)
        )
        return budget.estimate(
            self.residual, term, shape, features, resolution or self.resolution, self.settings, all_weights
        )
