"""A problem, and how to read one from the mapping that a problem file holds."""

import functools
import keyword
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from ttgn.errors import InputError, located, suggestion
from ttgn.problem import expression as ex
from ttgn.problem.domain import LOWER, UPPER, Axis, Kind
from ttgn.problem.expression import Expression
from ttgn.problem.formula import RESERVED, Family, Scope, clean, sides
from ttgn.problem.relation import Relation, highest_order, relation, require_finite

KEYS = (
    "options",
    "requires",
    "space",
    "time",
    "parameters",
    "define",
    "equation",
    "conditions",
    "periodic",
    "exact",
)
SECTIONS: dict[str, Kind] = {"space": "space", "time": "time", "parameters": "parameter"}
MAX_DIMENSION = 2000
DEFAULT_CUT = 4.0

# In place of a side: the condition holds for the value at the upper end minus that at the lower.
JUMP = 0
Face = tuple[int, int]


@dataclass(frozen=True)
class Condition:
    """A relation on one face. `weight` is spread over the `shared_by` faces that its line covers."""

    axis: int
    side: int
    terms: Relation
    text: str
    weight: float | None = None
    shared_by: int = 1

    @property
    def is_hard(self) -> bool:
        """Whether a cut-off in the model imposes it exactly: u = 0, with no weight asked for."""
        plain = list(self.terms) == [((),)] and self.terms[((),)].kind == "number"
        return plain and self.side != JUMP and self.weight is None


@dataclass(frozen=True)
class Problem:
    """All that a solver may know. The exact solution is kept apart from it."""

    axes: tuple[Axis, ...]
    equation: Relation
    conditions: tuple[Condition, ...]

    def place(self, condition: Condition) -> str:
        axis = self.axes[condition.axis]
        return f"along {axis.name}" if condition.side == JUMP else f"{axis.name} = {axis.end(condition.side):g}"

    @functools.cached_property
    def soft_conditions(self) -> list[Condition]:
        return [condition for condition in self.conditions if not condition.is_hard]

    @functools.cached_property
    def hard_faces(self) -> set[Face]:
        return {(condition.axis, condition.side) for condition in self.conditions if condition.is_hard}

    @functools.cached_property
    def monomials(self) -> set[tuple[ex.Derivative, ...]]:
        return set(self.equation).union(*(condition.terms for condition in self.soft_conditions))

    @functools.cached_property
    def orders(self) -> list[tuple[int, ...]]:
        """For each axis, the derivative orders of u that occur: the paper's channels."""
        orders: list[set[int]] = [{0} for _ in self.axes]
        for axis, order in {pair for monomial in self.monomials for factor in monomial for pair in factor}:
            orders[axis].add(order)
        return [tuple(sorted(found)) for found in orders]

    @functools.cached_property
    def is_linear(self) -> bool:
        return all(len(monomial) <= 1 for monomial in self.monomials)


def read_problem(definition: Any) -> tuple[Problem, Expression | None]:
    """The problem, and its exact solution if the definition has one."""
    _mapping(definition, KEYS, required=["equation"])
    scope = Scope()
    _read_options(definition, scope)
    _read_axes(definition, scope)
    exact = _read_definitions(definition, scope)
    with located("equation"):
        equation = _read_relation(definition["equation"], scope)
        require_finite(equation.values(), scope.axes)
    with located("periodic"):
        periodic = _read_periodic(definition.get("periodic"), scope)
    conditions = _read_conditions(definition.get("conditions"), scope, periodic)
    for axis in periodic:
        order = max(1, highest_order(equation, axis))
        for derivative in range(order):
            terms: Relation = {(((axis, derivative),) if derivative else (),): ex.ONE}
            conditions.append(Condition(axis, JUMP, terms, f"derivative {derivative} is periodic"))
    return Problem(tuple(scope.axes), equation, tuple(conditions)), exact


def warnings_about(problem: Problem) -> list[str]:
    """Axes with fewer conditions than the equation's order along them."""
    given, found = Counter(condition.axis for condition in problem.conditions), []
    needed: Counter[int] = Counter()
    for monomial in problem.equation:
        for factor in monomial:
            needed |= Counter(dict(factor))
    for index, order in sorted(needed.items()):
        axis = problem.axes[index]
        if given[index] < order:
            kind = "initial condition(s)" if axis.kind == "time" else "condition(s)"
            found.append(
                f"the equation has order {order} in {axis.name} but {given[index]} {kind} there, "
                "so the solution may not be unique"
            )
    return found if len(found) <= 3 else [*found[:3], f"and likewise for {len(found) - 3} more axes"]


def _mapping(value: Any, known: Iterable[str] | None = None, required: Iterable[str] = ()) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"expected 'key: value' pairs, found {'nothing' if value is None else type(value).__name__}")
    for key, entry in value.items():
        if entry is None and str(key).count(")") > str(key).count("("):
            raise InputError(f"YAML split a formula at a comma, before '{key}'; put the whole formula in quotes")
    for key in value:
        if known is not None and key not in known:
            split = "; if YAML split a formula at a comma, put it in quotes" if value[key] is None else ""
            raise InputError(f"unknown key '{key}'; {suggestion(key, known)}{split}")
    for key in required:
        if value.get(key) is None:
            raise InputError(f"the key '{key}' is missing")
    return value


def _section(definition: Mapping[str, Any], key: str) -> Mapping[Any, Any]:
    with located(key):
        return {} if definition.get(key) is None else _mapping(definition[key])


def _declare(scope: Scope, name: object, value: Any) -> None:
    text = clean(str(name))
    if not text.isidentifier() or keyword.iskeyword(text):
        raise InputError(f"'{name}' cannot be a name: use letters, digits and _, and no word such as lambda or in")
    if text in scope.names or text in RESERVED:
        raise InputError(f"the name '{name}' is taken; choose another")
    scope.names[text] = value


def _read_options(definition: Mapping[str, Any], scope: Scope) -> None:
    options = _section(definition, "options")
    for name, formula in options.items():
        with located(f"option {name}"):
            _declare(scope, name, ex.number(scope.constant(formula)))
    with located("requires"):
        rules = _section(definition, "requires").items()
        broken = next((text for text, rule in rules if not _holds(rule, scope)), None)
    if broken:
        raise InputError(f"{broken} (found {', '.join(f'{name}={value}' for name, value in options.items())})")


def _holds(rule: Any, scope: Scope) -> bool:
    left, right = map(scope.constant, sides(str(rule).replace("<=", "=")))
    return math.isclose(left, right) or ("<=" in rule and left < right)


def _read_axes(definition: Mapping[str, Any], scope: Scope) -> None:
    for section, kind in SECTIONS.items():
        for name, entry in _section(definition, section).items():
            with located(f"{section}.{name}"):
                _read_family(clean(str(name)), kind, entry, scope)
    if sum(axis.kind == "time" for axis in scope.axes) > 1:
        raise InputError("time: a problem has at most one time axis")
    if not scope.axes:
        raise InputError("there is no coordinate; give 'space' or 'time', as in space: {x: [0, 1]}")


def _read_family(name: str, kind: Kind, entry: Any, scope: Scope) -> None:
    known = ["count", "range", *(["distribution", "mean", "std", "cut"] if kind == "parameter" else [])]
    entry = _mapping(entry, known) if isinstance(entry, Mapping) else {"range": entry}
    lower, upper, cut = _read_interval(entry, scope)
    count = scope.integer(entry.get("count", 1))
    if not 1 <= count <= MAX_DIMENSION - len(scope.axes):
        raise InputError(f"count must be at least 1, and a problem is limited to {MAX_DIMENSION} axes; found {count}")
    names = [f"{name}{index + 1}" for index in range(count)] if "count" in entry else [name]
    members = Family(ex.coordinate(len(scope.axes) + index) for index in range(count))
    if "count" in entry:
        _declare(scope, name, members)
    for member_name, member in zip(names, members):
        _declare(scope, member_name, member)
        scope.axes.append(Axis(member_name, kind, lower, upper, cut))


def _read_interval(entry: Mapping[str, Any], scope: Scope) -> tuple[float, float, float | None]:
    distribution = entry.get("distribution", "uniform")
    if distribution == "normal":
        if "range" in entry:
            raise InputError("a normal parameter takes 'mean', 'std' and 'cut', and no 'range'")
        mean, std, cut = (scope.constant(entry.get(k, v)) for k, v in (("mean", 0), ("std", 1), ("cut", DEFAULT_CUT)))
        if std <= 0 or not 0 < cut <= 6:
            raise InputError("a normal parameter needs std > 0 and a cut between 0 and 6 standard deviations")
        return mean - cut * std, mean + cut * std, cut
    if distribution != "uniform":
        raise InputError(f"unknown distribution '{distribution}'; {suggestion(distribution, ['uniform', 'normal'])}")
    if entry.keys() & {"mean", "std", "cut"}:
        raise InputError("'mean', 'std' and 'cut' need 'distribution: normal'")
    interval = entry.get("range")
    if not isinstance(interval, list) or len(interval) != 2:
        raise InputError("expected an interval of two numbers, as in [0, 1.5]")
    lower, upper = map(scope.constant, interval)
    if lower >= upper:
        raise InputError(f"the interval [{lower:g}, {upper:g}] is reversed or empty; put the lower end first")
    return lower, upper, None


def _read_definitions(definition: Mapping[str, Any], scope: Scope) -> Expression | None:
    """Read `define` in order. `exact` is read when a definition first names it, or else after all."""

    def read_exact() -> None:
        if definition.get("exact") is not None and "exact" not in scope.names:
            with located("exact"):
                exact = scope.scalar(definition["exact"])
                if exact.has_unknown:
                    raise InputError("it cannot depend on u")
                require_finite([exact], scope.axes)
                scope.names["exact"] = exact

    scope.names["u"] = ex.unknown()
    for name, formula in _section(definition, "define").items():
        if re.search(r"\bexact\b", str(formula)):
            read_exact()
        with located(f"define.{name}"):
            if isinstance(formula, list) and all(isinstance(part, str | int | float) for part in formula):
                formula = f"[{', '.join(map(str, formula))}]"
            value = scope.value(formula)
            if isinstance(value, Expression) and not value.has_unknown:
                require_finite([value], scope.axes)
            _declare(scope, name, value)
    read_exact()
    return scope.scalar("exact") if "exact" in scope.names else None


def _read_relation(text: Any, scope: Scope, face: Face | None = None) -> Relation:
    left, right = (scope.scalar(side, face) for side in sides(text))
    return relation(left - right, scope.axes)


def _axis_named(text: Any, scope: Scope) -> list[int]:
    value = scope.value(text)
    members = list(value) if isinstance(value, tuple) else [value]
    if any(member.kind != "coordinate" or scope.axes[member.value].kind == "parameter" for member in members):
        raise InputError(f"'{str(text).strip()}' is no space or time coordinate")
    return [member.value for member in members]


def _read_periodic(entries: Any, scope: Scope) -> list[int]:
    entries = [] if entries is None else entries if isinstance(entries, list) else [entries]
    return sorted({axis for entry in entries for axis in _axis_named(entry, scope)})


def _read_place(text: Any, scope: Scope, periodic: list[int]) -> list[Face]:
    if not isinstance(text, str) or "=" not in text:
        raise InputError(f"expected 'boundary' or a face such as 'x = 0', found '{text}'")
    name, position = sides(text)
    value, faces = scope.constant(position), []
    for index in _axis_named(name, scope):
        axis = scope.axes[index]
        if index in periodic:
            raise InputError(f"{axis.name} is periodic, so it has no face")
        ends = [side for side in (LOWER, UPPER) if abs(axis.end(side) - value) <= 1e-9 * axis.half_width]
        if not ends:
            raise InputError(
                f"'{text}' is not a face of the box: {axis.name} runs from {axis.lower:g} to {axis.upper:g}"
            )
        faces.append((index, ends[0]))
    return faces


def _read_conditions(entries: Any, scope: Scope, periodic: list[int]) -> list[Condition]:
    entries = [] if entries is None else entries
    if not isinstance(entries, list):
        raise InputError("conditions: expected a list of lines such as '- {where: boundary, holds: u = 0}'")
    named: dict[int, list[Face]] = {}
    for number, entry in enumerate(entries, start=1):
        with located(f"conditions[{number}]"):
            _mapping(entry, ["where", "holds", "weight"], required=["where", "holds"])
        if entry["where"] != "boundary":
            with located(f"conditions[{number}].where"):
                named[number] = _read_place(entry["where"], scope, periodic)
    taken = {face for faces in named.values() for face in faces}
    spatial = [index for index, axis in enumerate(scope.axes) if axis.kind == "space" and index not in periodic]
    boundary = [(axis, side) for axis in spatial for side in (LOWER, UPPER) if (axis, side) not in taken]
    conditions = []
    for number, entry in enumerate(entries, start=1):
        with located(f"conditions[{number}].weight"):
            weight = None if entry.get("weight") is None else scope.constant(entry["weight"])
            if weight is not None and weight <= 0:
                raise InputError("it must be positive")
        faces = named.get(number, boundary)
        with located(f"conditions[{number}].holds"):
            for face, terms in zip(faces, _relations_on(faces, entry["holds"], scope)):
                conditions.append(Condition(*face, terms, clean(entry["holds"]), weight, len(faces)))
    return conditions


def _relations_on(faces: list[Face], text: Any, scope: Scope) -> list[Relation]:
    if not faces:
        _read_relation(text, scope, (0, LOWER))  # Unused, but a mistake in it should still be named.
    if len(faces) > 1 and not re.search(r"\bdn\b", str(text)):
        # One relation for all faces lets them share one train of their data.
        relations = [_read_relation(text, scope)] * len(faces)
    else:
        relations = [_read_relation(text, scope, face) for face in faces]
    if len(faces) == 1:
        axis, side = faces[0]
        position = {axis: ex.number(scope.axes[axis].end(side))}
        fixed = {monomial: ex.substitute(c, position) for monomial, c in relations[0].items()}
        relations = [{monomial: c for monomial, c in fixed.items() if c is not ex.ZERO}]
        if not any(relations[0]):
            raise InputError("the coefficient of u vanishes on this face")
    require_finite((coefficient for terms in relations for coefficient in terms.values()), scope.axes)
    return relations
