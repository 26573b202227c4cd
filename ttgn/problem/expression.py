"""Formulas as a shared graph: built, differentiated and evaluated, but never expanded."""

import functools
import math
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import special

from ttgn.errors import InputError

# A partial derivative: sorted pairs (axis, order). The empty one is the function itself.
Derivative = tuple[tuple[int, int], ...]
Kind = Literal["number", "coordinate", "unknown", "sum", "product", "power", "call"]

MAX_DEPTH = 100
MAX_OPERANDS = 50_000


@dataclass(frozen=True, eq=False)
class Expression:
    """A node. `value` is the number, axis, Derivative, exponent or function name, by kind.

    Equal formulas are the same object, so identity serves for comparing and caching.
    """

    kind: Kind
    value: Any
    operands: tuple["Expression", ...]
    axes: frozenset[int]
    has_unknown: bool
    depth: int
    derivatives: dict[int, "Expression"] = field(default_factory=dict, repr=False)

    def __add__(self, other: "Expression") -> "Expression":
        return total([self, other])

    def __sub__(self, other: "Expression") -> "Expression":
        return total([self, -other])

    def __neg__(self) -> "Expression":
        return number(-1) * self

    def __mul__(self, other: "Expression") -> "Expression":
        return product([self, other])

    def __truediv__(self, other: "Expression") -> "Expression":
        if self.kind == other.kind == "number" and other.value:
            return number(self.value / other.value)
        return self * other**-1

    def __pow__(self, exponent: float) -> "Expression":
        if self.kind == "number":
            with np.errstate(all="ignore"):
                return number(np.float64(self.value) ** exponent)
        if exponent in (0, 1):
            return self if exponent else ONE
        return _node("power", float(exponent), (self,))


_NODES: weakref.WeakValueDictionary[tuple, Expression] = weakref.WeakValueDictionary()


def _node(kind: Kind, value: Any, operands: tuple[Expression, ...] = ()) -> Expression:
    key = (kind, value, operands)
    node = _NODES.get(key)
    if node is None:
        depth = 1 + max((operand.depth for operand in operands), default=0)
        if depth > MAX_DEPTH or len(operands) > MAX_OPERANDS:
            raise InputError(
                f"with its definitions and derivatives written out, the formula is deeper than {MAX_DEPTH} "
                f"levels or has more than {MAX_OPERANDS} terms; simplify it"
            )
        axes = frozenset([value] if kind == "coordinate" else []).union(*(o.axes for o in operands))
        has_unknown = kind == "unknown" or any(operand.has_unknown for operand in operands)
        node = _NODES[key] = Expression(kind, value, operands, axes, has_unknown, depth)
    return node


def number(value: float) -> Expression:
    if not math.isfinite(value):
        raise InputError("a constant is not finite: look for a division by zero, an overflow or a negative root")
    return _node("number", float(value) + 0.0)


ZERO, ONE = number(0), number(1)


def coordinate(axis: int) -> Expression:
    return _node("coordinate", axis)


def unknown(derivative: Derivative = ()) -> Expression:
    return _node("unknown", derivative)


def _flatten(kind: Kind, operands: Iterable[Expression]) -> tuple[list[float], list[Expression]]:
    flat = [part for operand in operands for part in (operand.operands if operand.kind == kind else [operand])]
    return [part.value for part in flat if part.kind == "number"], [p for p in flat if p.kind != "number"]


def total(terms: Iterable[Expression]) -> Expression:
    constants, rest = _flatten("sum", terms)
    constant = number(sum(constants))
    rest = rest if constant is ZERO and rest else [constant, *rest]
    return rest[0] if len(rest) == 1 else _node("sum", None, tuple(rest))


def product(factors: Iterable[Expression]) -> Expression:
    constants, rest = _flatten("product", factors)
    constant = number(math.prod(constants))
    if constant is ZERO:
        return ZERO
    rest = rest if constant is ONE and rest else [constant, *rest]
    return rest[0] if len(rest) == 1 else _node("product", None, tuple(rest))


def split_constant(expression: Expression) -> tuple[float, Expression]:
    """The formula as a number times the rest."""
    constants, rest = _flatten("product", [expression])
    return math.prod(constants), product(rest)


def call(name: str, argument: Expression) -> Expression:
    if argument.kind == "number":
        with np.errstate(all="ignore"):
            return number(FUNCTIONS[name][0](argument.value))
    return _node("call", name, (argument,))


# name: (values, derivative). A step function has no derivative.
FUNCTIONS: dict[str, tuple[Callable, Callable[[Expression], Expression] | None]] = {
    "sin": (np.sin, lambda x: call("cos", x)),
    "cos": (np.cos, lambda x: -call("sin", x)),
    "tan": (np.tan, lambda x: ONE + call("tan", x) ** 2),
    "asin": (np.arcsin, lambda x: (ONE - x**2) ** -0.5),
    "acos": (np.arccos, lambda x: -((ONE - x**2) ** -0.5)),
    "atan": (np.arctan, lambda x: (ONE + x**2) ** -1),
    "sinh": (np.sinh, lambda x: call("cosh", x)),
    "cosh": (np.cosh, lambda x: call("sinh", x)),
    "tanh": (np.tanh, lambda x: call("sech", x) ** 2),
    "sech": (lambda x: 1 / np.cosh(x), lambda x: -call("sech", x) * call("tanh", x)),
    "asinh": (np.arcsinh, lambda x: (ONE + x**2) ** -0.5),
    "acosh": (np.arccosh, lambda x: (x**2 - ONE) ** -0.5),
    "atanh": (np.arctanh, lambda x: (ONE - x**2) ** -1),
    "exp": (np.exp, lambda x: call("exp", x)),
    "log": (np.log, lambda x: x**-1),
    "log2": (np.log2, lambda x: number(1 / math.log(2)) / x),
    "log10": (np.log10, lambda x: number(1 / math.log(10)) / x),
    "sqrt": (np.sqrt, lambda x: number(0.5) * x**-0.5),
    "erf": (special.erf, lambda x: number(2 / math.sqrt(math.pi)) * call("exp", -(x**2))),
    "abs": (np.abs, lambda x: call("sign", x)),
    "sign": (np.sign, None),
    "floor": (np.floor, None),
    "ceil": (np.ceil, None),
    "round": (np.round, None),
}


def differentiate(expression: Expression, axis: int) -> Expression:
    if axis not in expression.axes and not expression.has_unknown:
        return ZERO
    if axis not in expression.derivatives:
        expression.derivatives[axis] = _derivative(expression, axis)
    return expression.derivatives[axis]


def _derivative(expression: Expression, axis: int) -> Expression:
    operands = expression.operands
    inner = [differentiate(operand, axis) for operand in operands]
    match expression.kind:
        case "unknown":
            orders = dict(expression.value)
            return unknown(tuple(sorted((orders | {axis: orders.get(axis, 0) + 1}).items())))
        case "sum":
            return total(inner)
        case "product":
            return total(
                product([*operands[:k], slope, *operands[k + 1 :]])
                for k, slope in enumerate(inner)
                if slope is not ZERO
            )
        case "power":
            return number(expression.value) * operands[0] ** (expression.value - 1) * inner[0]
        case "call":
            outer = FUNCTIONS[expression.value][1]
            if outer is None:
                raise InputError(
                    f"this differentiates the jump of {expression.value}(...), or the kink of an abs(...); "
                    "ttgn solves the strong form, so smooth it, for instance with tanh"
                )
            return outer(operands[0]) * inner[0]
    return ONE


def sum_over_axes(
    expression: Expression,
    axes: frozenset[int],
    order: int,
    factor: Callable[[int], Expression] = lambda _: ONE,
) -> Expression:
    """Σ_s factor(s) ∂_s^order of the expression; order 2 is the Laplacian.

    A product of d factors is halved recursively, which gives d log d terms where the plain sum has d².
    """
    active = axes if expression.has_unknown else axes & expression.axes
    if len(active) > 1 and expression.kind == "sum":
        return total(sum_over_axes(term, active, order, factor) for term in expression.operands)
    if len(active) > 1 and expression.kind == "product" and not expression.has_unknown:
        middle = len(expression.operands) // 2
        first, second = product(expression.operands[:middle]), product(expression.operands[middle:])
        if not first.axes & second.axes & active:
            changed = [sum_over_axes(half, active, order, factor) for half in (first, second)]
            return changed[0] * second + first * changed[1]
    return total(factor(axis) * functools.reduce(differentiate, [axis] * order, expression) for axis in sorted(active))


def substitute(expression: Expression, replacements: Mapping[int, Expression]) -> Expression:
    """Replace coordinates in the known functions. The unknown stays as it is."""

    @functools.cache
    def visit(node: Expression) -> Expression:
        if not any(axis in replacements for axis in node.axes):
            return node
        operands = [visit(operand) for operand in node.operands]
        match node.kind:
            case "sum":
                return total(operands)
            case "product":
                return product(operands)
            case "power":
                return operands[0] ** node.value
            case "call":
                return call(node.value, operands[0])
        return replacements[node.value]

    return visit(expression)


def evaluate(expression: Expression, coordinates: Mapping[int, np.ndarray]) -> np.ndarray:
    """The values of a formula without unknown, at coordinates that broadcast against each other."""
    known: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes(expression):
            operands = [known[operand] for operand in node.operands]
            match node.kind:
                case "number":
                    known[node] = np.float64(node.value)
                case "coordinate":
                    known[node] = coordinates[node.value]
                case "sum":
                    known[node] = sum(operands)
                case "product":
                    known[node] = math.prod(operands)
                case "power":
                    known[node] = operands[0] ** node.value
                case "call":
                    known[node] = FUNCTIONS[node.value][0](operands[0])
    return np.asarray(known[expression])


def nodes(expression: Expression, seen: set[Expression] | None = None) -> Iterator[Expression]:
    """Every distinct node that is not in `seen` yet, operands first."""
    seen = set() if seen is None else seen
    if expression not in seen:
        seen.add(expression)
        for operand in expression.operands:
            yield from nodes(operand, seen)
        yield expression
