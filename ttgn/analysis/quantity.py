"""Formulas in the components, their derivatives and their integrals, as functions on the box."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ttgn.analysis import integrators
from ttgn.analysis.evaluation import members_by_label
from ttgn.analysis.formulas import Formula
from ttgn.analysis.integrators import Integrator, Points
from ttgn.analysis.prior import Prior, quasi_random
from ttgn.analysis.quadrature import LEVELS, MAX_NODES, Matrices, has_settled, rule_for, single_node, with_fixed
from ttgn.analysis.sensors import Sensors
from ttgn.analysis.surrogate import Surrogate
from ttgn.problem import expression as ex
from ttgn.problem.expression import Expression, Jet
from ttgn.problem.laws import Rule
from ttgn.problem.pieces import breaks
from ttgn.problem.polynomial import Monomial
from ttgn.problem.separation import Term, separate

# The product of the ranks in a monomial, up to which it is integrated axis by axis.
MAX_STATE = 30_000
# Other integrands take a grid over at most three axes, or else a cloud. A grid is refined only while it is small.
GRID_AXES, MAX_GRID_ENTRIES, REFINED_UP_TO = 3, 30_000_000, 100_000
CLOUDS = (2**13, 2**15)
# Rules are compared at a few values of the time and the parameters, against the integrand's size at many points.
PROBES, SIZE_PROBES = 4, 256
# Relative to that size: the gap between two rules at which refining ends, and the one that is worth a word.
SETTLED, NOTED_ERROR = 1e-10, 1e-6


class Quantity:
    """A real formula whose jets refer to the answer's components."""

    def __init__(self, surrogate: Surrogate, expression: Expression, name: str = "") -> None:
        self.surrogate, self.expression, self.name = surrogate, expression, name
        self.formula = Formula.of(expression)
        self.integrals = {jet: Integral(surrogate, part) for jet, part in self.formula.integrals.items()}
        self.is_reached = all(integral.is_reached for integral in self.integrals.values())
        self._void = 0.0 if self.is_reached else np.nan  # A comparison would turn a missing value into a number.
        self._program = ex.evaluator([self.formula.outer])

    @functools.cached_property
    def places(self) -> list[int]:
        """The axes of space and time along which it varies."""
        everywhere = range(self.surrogate.split)
        inner = [index for integral in self.integrals.values() for index in integral.places]
        return sorted(
            {*self.formula.outer.axes, *inner}.intersection(everywhere) if not self.formula.jets else everywhere
        )

    def __call__(self, points: Points) -> Float[np.ndarray, " point"]:
        points, components = self._off_jumps(points), self.surrogate.components
        jets = {jet: components[jet.index](points, jet.derivative) for jet in self.formula.jets}
        jets |= {jet: integral(points) for jet, integral in self.integrals.items()}
        return self._program(points.T, jets)[0] + np.full(len(points), self._void)

    def at(self, places: Points) -> Callable[[Points], Float[np.ndarray, "vector place"]]:
        """As a function of the parameters."""
        places, components, time = self._off_jumps(places), self.surrogate.components, self.surrogate.time
        sensors = {jet: Sensors.at(components[jet.index], places, jet.derivative) for jet in self.formula.jets}
        times = np.zeros(len(places)) if time is None else places[:, time]
        _, distinct, alike = np.unique(times, return_index=True, return_inverse=True)

        def values(parameters: Points) -> np.ndarray:
            jets = {jet: sensor(parameters) for jet, sensor in sensors.items()}
            for jet, integral in self.integrals.items():
                pairs = [np.tile(places[distinct], (len(parameters), 1)), np.repeat(parameters, len(distinct), axis=0)]
                jets[jet] = integral(np.hstack(pairs)).reshape(len(parameters), -1)[:, alike]
            found = self._program([*places.T, *parameters.T[:, :, None]], jets)[0]
            return found + np.full((len(parameters), len(places)), self._void)

        return values

    @property
    def cost(self) -> int:
        """About the operations for one point, given the rules that have been chosen so far."""
        components = self.surrogate.components
        own = sum(components[jet.index].cost for jet in self.formula.jets)
        own += integrators.PASS_COST * sum(1 for _ in ex.nodes(self.formula.outer))
        return own + sum(integral.cost for integral in self.integrals.values())

    @property
    def quadrature_error(self) -> float:
        return max((integral.error for integral in self.integrals.values()), default=0.0)

    def caveats(self) -> list[str]:
        """What the run's error estimate does not say about the values so far."""
        if not self.is_reached:
            return [f"{self.name} has no value, since it is taken at a time that the run did not reach"]
        found = []
        if any(jet.derivative for jet in self.expression.jets):
            found.append(
                f"{self.name} holds a derivative, which error_estimate does not cover: its error is usually larger, "
                "most of all at corners and jumps; compare with a run at a smaller error_tol"
            )
        if self.quadrature_error > NOTED_ERROR:
            found.append(
                f"an integral in {self.name} is uncertain by about {self.quadrature_error:.0e} of its integrand's "
                "size, since that is rough, or has many axes and is no polynomial in the unknowns"
            )
        return found

    def _off_jumps(self, points: Points) -> Points:
        moved, axes = points.copy(), self.surrogate.axes
        for index in self.formula.outer.axes.intersection(range(self.surrogate.split)):
            moved[:, index] = self.formula.off_jumps(axes, index, points[:, index])
        return moved


class Integral:
    """An integral over space or a part of it. Each slab gets the coarsest rule that agrees with the next."""

    def __init__(self, surrogate: Surrogate, node: Expression) -> None:
        self.surrogate, self.integrand = surrogate, Quantity(surrogate, node.operands[0])
        self.fixed = self.integrand.formula.fixed_off_jumps(surrogate.axes, dict(node.value))
        covered, time = surrogate.box.covered, dict(node.value).get(surrogate.time)
        is_beyond = covered is not None and time is not None and not covered[0] <= time <= covered[1]
        self.is_reached: bool = self.integrand.is_reached and not is_beyond
        self.places = [s for s in self.integrand.places if s == surrogate.time and s not in self.fixed]
        self.free = [index for index in range(surrogate.space) if index not in self.fixed]
        self._integrators: dict[int, Integrator] = {}
        self._error = 0.0

    @property
    def error(self) -> float:
        return max(self._error, self.integrand.quadrature_error)

    @property
    def cost(self) -> int:
        return self.integrand.cost + max((integrator.cost for integrator in self._integrators.values()), default=0)

    def __call__(self, points: Points) -> Float[np.ndarray, " point"]:
        if not self.is_reached:
            return np.full(len(points), np.nan)
        points = with_fixed(points, self.fixed)
        _, distinct, alike = np.unique(points[:, self.surrogate.space :], True, True, axis=0)
        points, values = points[distinct], np.empty(len(distinct))
        for slab, members in members_by_label(self.surrogate.components[0].slab_at(points)):
            if slab not in self._integrators:
                self._integrators[slab] = self._settled(slab)
            values[members] = self._integrators[slab](points[members], self._columns(slab, points[members]))
        return values[alike.ravel()]

    def _columns(self, slab: int, points: Points) -> dict[Jet, np.ndarray]:
        components = self.surrogate.components
        columns = {
            jet: components[jet.index].beyond_space(slab, points, jet.derivative) for jet in self.integrand.formula.jets
        }
        return columns | {jet: inner(points)[:, None] for jet, inner in self.integrand.integrals.items()}

    def _settled(self, slab: int) -> Integrator:
        axes = self.surrogate.components[0].patches[slab].axes
        cloud = with_fixed(Prior(axes)(np.random.default_rng(0).random((SIZE_PROBES, len(axes)))), self.fixed)
        size = self._volume * float(np.abs(np.nan_to_num(self.integrand(cloud), posinf=0, neginf=0)).mean())
        probes, candidates = cloud[:PROBES], self._candidates(slab)
        columns, coarse, gap = self._columns(slab, probes), next(candidates), math.inf
        before = coarse(probes, columns)
        for fine in candidates:
            after = fine(probes, columns)
            scale = max(size, np.abs(np.nan_to_num(after)).max(), np.finfo(float).tiny)
            gap, gap_before = float(np.nan_to_num(np.abs(after - before)).max() / scale), gap
            if has_settled(gap, gap_before, SETTLED):
                break
            coarse, before = fine, after
        self._error = max(self._error, gap)
        return coarse

    def _candidates(self, slab: int) -> Iterator[Integrator]:
        """Ever finer ways to integrate, two at least."""
        formula, surrogate = self.integrand.formula, self.surrogate
        patches = {jet: surrogate.components[jet.index].patches[slab] for jet in formula.jets}
        rank = {jet: max(patch.model.shape.ranks[: surrogate.space + 1]) for jet, patch in patches.items()}

        def cores(jet: Jet, index: int, nodes: np.ndarray) -> Matrices:
            if jet in patches:
                return patches[jet].matrices(index, nodes, dict(jet.derivative).get(index, 0))
            return np.ones((len(nodes), 1, 1))

        def rules(level: int) -> list[Rule]:
            factors = list({jet.index: patch for jet, patch in patches.items()}.values())
            power = max(map(len, formula.polynomial)) if formula.polynomial else 2
            return [
                single_node(self.fixed[s])
                if s in self.fixed
                else rule_for(axis, s, factors, power, self._breaks[s], level)
                for s, axis in enumerate(surrogate.axes[: surrogate.space])
            ]

        def sizes(level: int) -> list[int]:
            return [len(nodes) for nodes, _ in rules(level)]

        terms, outer = self._terms, formula.outer
        entries = sum(patch.model.shape.ranks[surrogate.space] for patch in patches.values()) + len(outer.operands) + 1
        if terms is not None and all(math.prod(rank.get(jet, 1) for jet in m) <= MAX_STATE for m in terms):
            for level in range(LEVELS):
                if level < 2 or max(sizes(level)) <= MAX_NODES:
                    yield integrators.by_terms(terms, rules(level), cores)
        elif len(self.free) <= GRID_AXES and math.prod(sizes(1)) * entries <= MAX_GRID_ENTRIES:
            for level in range(LEVELS):
                if level < 2 or (math.prod(sizes(level)) <= REFINED_UP_TO and max(sizes(level)) <= MAX_NODES):
                    yield integrators.by_nodes(outer, *integrators.tensor_nodes(rules(level)), cores)
        else:
            for seed, count in enumerate(CLOUDS):
                cube = np.vstack(list(quasi_random(surrogate.space, count, seed)))
                nodes = dict(enumerate(Prior(surrogate.axes[: surrogate.space])(cube).T)) | self.fixed
                weights = np.full(count, self._volume / count)
                yield integrators.by_nodes(outer, [np.asarray(line) for line in nodes.values()], weights, cores)

    @property
    def _volume(self) -> float:
        return math.prod(2 * self.surrogate.axes[index].half_width for index in self.free)

    @functools.cached_property
    def _breaks(self) -> list[tuple[float, ...]]:
        return breaks([self.integrand.formula.outer], self.surrogate.axes)

    @functools.cached_property
    def _terms(self) -> dict[Monomial, list[Term]] | None:
        """The integrand as sums of products, if it is that."""
        polynomial = self.integrand.formula.polynomial
        terms = {monomial: separate(coefficient) for monomial, coefficient in (polynomial or {}).items()}
        return None if polynomial is None or None in terms.values() else {m: own for m, own in terms.items() if own}
