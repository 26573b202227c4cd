"""Damped Newton-Krylov iteration on a nodal system, for a batch of parameter samples."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ttgn.forms.weak.assembly import couplings, mean_jacobian, natural_sizes
from ttgn.forms.weak.mesh import Coefficients, Mesh
from ttgn.forms.weak.nodal import Batch, NodalSystem, Slopes
from ttgn.forms.weak.space import constant_in
from ttgn.solvers.galerkin.direct import slab_inverse
from ttgn.solvers.galerkin.krylov import Solved, minimal_residuals, norms
from ttgn.solvers.galerkin.separable import is_separable, separable_inverse
from ttgn.solvers.galerkin.work import Meter
from ttgn.tensor.backend import JAX, load_jax

Sizes = Float[np.ndarray, " unknown"]

# Samples are solved together, with one set of factors, up to this many coefficients: then they stay in the cache.
CHUNK_ENTRIES = 60_000
MAX_KRYLOV = 40
# A linear solve that takes more iterations than this has outlived its factors.
STALE_FACTORS = 12
# How far a Newton step is solved for. Its own error is about as large.
FORCING = 1e-2
# An unknown that hardly varies is measured by this share of its natural size, and never finer than roundoff.
LEAST_SCALE, ROUNDOFF = 1e-4, 1e-14
# Corrections that no longer shrink are roundoff, amplified by the condition, if they are this small.
STAGNATION = 1e-9


class Diverged(Exception):
    """Newton's method has failed for the sample with these parameters, after continuation to a `share` of the data."""

    def __init__(self, cause: str, parameters: np.ndarray, share: float = 0.0) -> None:
        super().__init__(cause)
        self.parameters, self.share = parameters, share


class _TooDifferent(Exception):
    """The samples of a batch cannot share their factors."""


class Patience(NamedTuple):
    iterations: int
    least_damping: float


# A step of continuation is shortened rather than damped, and solved only well enough to start the next.
CORRECTOR, ON_THE_WAY, LEAST_STRIDE = Patience(8, 0.4), 1e-3, 2e-3


class Spread(NamedTuple):
    mean: Sizes
    deviation: Sizes


def spread(mesh: Mesh, values: Coefficients) -> Spread:
    """Of each unknown over space, with equal weights on the time nodes and samples."""
    means, deviations = [], []
    for own, part in zip(mesh.of_unknown, mesh.in_splines(values)):
        constant = constant_in(own)[..., None, None]
        count = math.prod(values.shape[1:])
        means.append((constant * part).sum() / count)
        deviations.append(np.linalg.norm(part - means[-1] * constant) / math.sqrt(count))
    return Spread(np.array(means), np.array(deviations))


@dataclass
class Newton:
    """Solves to `tolerance` times each unknown's deviation, or times its `scales` where those are larger.

    Residuals are measured after the preconditioner, which makes them errors: no equation's units matter.
    """

    system: NodalSystem
    tolerance: float
    scales: Sizes
    patience: Patience
    backend: str
    meter: Meter

    def __post_init__(self) -> None:
        kernels = self.system.residual, self.system.slopes, self.system.derivative
        self._residual, self._slopes, self._derivative = map(_jitted, kernels) if self.backend == JAX else kernels
        self.coupling = np.zeros((len(self.system.form.unknowns), self.system.form.count))

    def solve(self, batch: Batch, values: Coefficients) -> Coefficients:
        """From a guess. Samples that cannot be solved together are solved in halves. Raises Diverged."""
        is_alone, is_steady = values.shape[2] == 1, self.system.form.clock is None
        if is_alone or values.size <= CHUNK_ENTRIES:
            try:
                return self._iterate(batch, values)
            except _TooDifferent:
                pass
            except Diverged:
                if not is_steady or self.system.form.is_linear:
                    raise
                if is_alone:
                    return self._continued(batch, values)
        solution = np.empty_like(values)
        for half in self._halves(batch):
            solution[:, :, half] = self.solve(batch.part(half), values[:, :, half])
        return solution

    def _continued(self, batch: Batch, values: Coefficients) -> Coefficients:
        """Follow F(u) = (1 - s) F(guess) from s = 0. From a guess of zero, that turns the data up by degrees."""
        defect, share, stride = self._residual(batch, values), 0.0, 0.25
        rough = replace(self, tolerance=max(self.tolerance, ON_THE_WAY), patience=CORRECTOR)
        while stride > 1e-9:
            try:
                values = rough._iterate(batch, values, max(1 - share - stride, 0) * defect)
                share, stride = share + stride, min(1.5 * stride, 1 - share - stride)
            except Diverged as failure:
                stride /= 3
                if stride < LEAST_STRIDE:
                    raise Diverged(str(failure), failure.parameters, share) from None
        return self._iterate(batch, values)

    def _halves(self, batch: Batch) -> list[np.ndarray]:
        """Split along the parameter that is spread widest, so that the mean Jacobian of each half is nearer."""
        form = self.system.form
        points = np.array([form.axes[axis].reference(row) for axis, row in zip(form.parameters, batch.parameters)])
        return np.array_split(np.argsort(points[points.std(axis=1).argmax()], kind="stable"), 2)

    def _iterate(self, batch: Batch, values: Coefficients, target: Coefficients | None = None) -> Coefficients:
        """To the values at which the residual is `target`, or zero."""
        is_linear, is_alone = self.system.form.is_linear, values.shape[2] == 1

        def residual(at: Coefficients) -> Coefficients:
            self._count(at)
            return self._residual(batch, at) - (0.0 if target is None else target)

        def failure(cause: str, sample: np.ndarray) -> Diverged:
            return Diverged(cause, batch.parameters[:, int(np.argmax(sample))])

        defect, inverse, slopes = residual(values), None, None
        if not np.isfinite(defect).all():
            raise failure("a formula is not finite at the start", ~np.isfinite(defect).all(axis=(0, 1)))
        for _ in range(self.patience.iterations):
            slopes = slopes if slopes and is_linear else self._slopes(batch, values)
            is_fresh = inverse is None
            if inverse is None:
                try:
                    inverse = self._preconditioner(slopes, values.shape[2])
                except np.linalg.LinAlgError as error:
                    raise failure(str(error), np.ones(1)) from None
                self.coupling, error = couplings(self.system, slopes), inverse(defect)
            weights, noise = self._weights(values - error)
            size = norms(_columns(weights * error))
            step = self._step(slopes, inverse, weights, error, np.maximum(size * (0 if is_linear else FORCING), 0.3))
            if (step.residual > np.maximum(size / 10, 1)).any():
                if not is_fresh:
                    inverse = None
                    continue
                if not is_alone:
                    raise _TooDifferent
                if (step.residual > size / 2).any() and (size > noise).any():
                    raise failure("the linear solves do not converge", size)
            change, length = step.solution.reshape(values.shape) / weights, norms(step.solution)
            if (np.maximum(length, step.residual) <= 1).all():
                return values - change
            damping = np.ones(values.shape[2])
            while True:
                moved = values - damping * change
                defect = residual(moved)
                error = inverse(defect)
                left = norms(_columns(weights * error))
                is_worse = ~(left <= np.maximum((1 - damping / 4) * size, 1))
                if not is_worse.any():
                    break
                if (length[is_worse] <= noise).all() and (left[~is_worse] <= noise).all():
                    return values
                damping = np.where(is_worse, damping / 2, damping)
                if damping.min() < self.patience.least_damping:
                    raise failure("Newton's method finds no step that helps", is_worse)
            values = moved
            if (left * np.maximum(length / np.maximum(size, 1e-300), 1) <= 1).all():
                return values
            inverse = None if not is_linear and (step.iterations > STALE_FACTORS or damping.min() < 1) else inverse
        raise failure("Newton's method does not converge", left)

    def _preconditioner(self, slopes: Slopes, samples: int) -> Callable[[Coefficients], Coefficients]:
        if is_separable(self.system.form):
            return separable_inverse(self.system, slopes, functools.partial(self._derivative, slopes), self.meter)
        return slab_inverse(self.system, mean_jacobian(self.system, slopes), samples, self.meter)

    def _step(
        self, slopes: Slopes, inverse: Callable, weights: np.ndarray, error: Coefficients, goals: np.ndarray
    ) -> Solved:
        def matrix(vectors: np.ndarray) -> np.ndarray:
            self._count(error)
            return _columns(weights * inverse(self._derivative(slopes, vectors.reshape(error.shape) / weights)))

        solved = minimal_residuals(matrix, _columns(weights * error), goals, MAX_KRYLOV)
        self.meter.add(passes=2 * solved.iterations**2 * error.size, calls=2 * solved.iterations**2)
        return solved

    def _weights(self, values: Coefficients) -> tuple[Float[np.ndarray, "function 1 1"], float]:
        """The factors that make the allowed error one, and what roundoff may amount to in that measure."""
        mesh = self.system.mesh
        mean, deviation = spread(mesh, values)
        natural = natural_sizes(self.coupling, np.maximum(np.hypot(mean, deviation), self.scales))
        natural = np.where(natural > 0, natural, 1.0)
        scales = np.maximum(np.maximum(deviation, self.scales), np.where(self.scales > 0, 0, LEAST_SCALE * natural))
        scales[len(mesh.form.unknowns) :] = natural[len(mesh.form.unknowns) :]
        allowed = np.maximum(self.tolerance * scales, ROUNDOFF * natural)
        counts = [own.stop - own.start for own in mesh.ranges]
        weights = np.repeat(1 / allowed / math.sqrt(values.shape[1]), counts)[:, None, None]
        return weights, max(10.0, float((STAGNATION * natural / allowed).max()))

    def _count(self, values: Coefficients) -> None:
        form, axes = self.system.form, len(self.system.mesh.spaces)
        transforms = len(form.jets) + len(form.terms)
        self.meter.add(passes=(20 + 5 * axes * transforms / form.count) * values.size, calls=20 + 4 * axes * transforms)


def _columns(values: Coefficients) -> Float[np.ndarray, "entry sample"]:
    return values.reshape(-1, values.shape[2])


def _jitted(kernel: Callable[..., Any]) -> Callable[..., Any]:
    jax, compiled = load_jax(), load_jax().jit(kernel)
    return lambda *arrays: jax.tree.map(np.asarray, compiled(*arrays))
