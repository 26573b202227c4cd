"""An equation sorted by what it does to u: a polynomial in u and its derivatives with known coefficients."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ttgn.errors import InputError
from ttgn.problem import expression as ex
from ttgn.problem.domain import Axis
from ttgn.problem.expression import Derivative, Expression
from ttgn.problem.formula import MAX_ORDER

# A product of derivatives of u. The empty one marks the source.
Monomial = tuple[Derivative, ...]
# Σ coefficient · monomial = 0.
Relation = dict[Monomial, Expression]

MAX_DEGREE = 5
MAX_NONLINEAR_TERMS = 200
PROBE_POINTS = 512


def relation(expression: Expression, axes: Sequence[Axis]) -> Relation:
    result = _polynomial(expression)
    if not any(result):
        raise InputError("it does not contain the unknown u")
    for axis, order in {pair for monomial in result for factor in monomial for pair in factor}:
        if axes[axis].kind == "parameter":
            raise InputError(f"u is differentiated by the parameter {axes[axis].name}; list it under 'space'")
        if order > MAX_ORDER:
            raise InputError(f"order {order} in {axes[axis].name} is past the limit of {MAX_ORDER} per axis")
    return result


def highest_order(terms: Relation, axis: int) -> int:
    return max((dict(factor).get(axis, 0) for monomial in terms for factor in monomial), default=0)


def _collect(terms: Iterable[tuple[Monomial, Expression]]) -> Relation:
    groups = defaultdict(list)
    for monomial, coefficient in terms:
        groups[monomial].append(coefficient)
    sums = {monomial: ex.total(group) for monomial, group in groups.items()}
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient is not ex.ZERO}


def _multiply(first: Relation, second: Relation) -> Relation:
    if any(first) and any(second):
        if max(map(len, first)) + max(map(len, second)) > MAX_DEGREE:
            raise InputError(f"unsupported nonlinearity: the degree in u is limited to {MAX_DEGREE}")
        if len(first) * len(second) > MAX_NONLINEAR_TERMS:
            raise InputError(f"unsupported nonlinearity: a product is limited to {MAX_NONLINEAR_TERMS} terms")
    return _collect((tuple(sorted(m + n)), a * b) for m, a in first.items() for n, b in second.items())


def _polynomial(expression: Expression) -> Relation:
    @functools.cache
    def visit(node: Expression) -> Relation:
        if not node.has_unknown:
            return {(): node}
        match node.kind:
            case "unknown":
                return {(node.value,): ex.ONE}
            case "sum":
                return _collect(item for term in node.operands for item in visit(term).items())
            case "product":
                return functools.reduce(_multiply, map(visit, node.operands))
            case "power" if node.value > 0 and node.value.is_integer():
                return functools.reduce(_multiply, [visit(node.operands[0])] * int(node.value))
        found = f"{node.value}(...) of u" if node.kind == "call" else f"u under the power {node.value:g}"
        raise InputError(
            f"unsupported nonlinearity, {found}: only polynomials in u and its derivatives, such as u**3 or "
            "u*diff(u, x), can be solved"
        )

    return visit(expression)


def require_finite(expressions: Iterable[Expression], axes: Sequence[Axis]) -> None:
    """Refuse a formula with a pole or an undefined value anywhere on the closed box.

    No sample hits a pole, so look for denominators that change sign or touch zero.
    """
    seen: set[Expression] = set()
    for expression in expressions:
        for node in ex.nodes(expression, seen):
            if node.kind not in ("power", "call") or not node.axes:
                continue
            points = {axis: axes[axis].physical(_probe(axis, len(node.axes) == 1)) for axis in node.axes}
            sizes = np.where(np.isfinite(ex.evaluate(node, points)), np.inf, 0.0)
            denominator = _denominator(node)
            if denominator is not None and denominator.axes and sizes.all():
                values = ex.evaluate(denominator, points)
                if denominator.kind == "sum":
                    scale = sum(np.abs(ex.evaluate(term, points)) for term in denominator.operands)
                else:
                    scale = np.quantile(np.abs(values), 0.1)
                if values.min() < 0 < values.max() or (np.abs(values) < 1e-14 * scale).any():
                    sizes = np.abs(values)
            if sizes.min() < np.inf:
                worst = int(sizes.argmin())
                place = ", ".join(f"{axes[a].name} = {points[a][worst]:.3g}" for a in sorted(node.axes)[:6])
                raise InputError(
                    f"a coefficient is not finite on the domain, near {place}; shrink the domain, or multiply "
                    "the equation by the denominator"
                )


def _denominator(node: Expression) -> Expression | None:
    if node.kind == "call":
        return ex.call("cos", node.operands[0]) if node.value == "tan" else None
    return _zeros_of(node.operands[0]) if node.value < 0 else None


def _zeros_of(node: Expression) -> Expression:
    """A formula with the same zeros, which changes sign at them where the original only touches zero."""
    if node.kind == "product":
        return ex.product(dict.fromkeys(map(_zeros_of, node.operands)))
    if node.kind == "call" and node.value in ("exp", "cosh"):
        return ex.ONE
    if node.kind == "power" or (node.kind == "call" and node.value in ("abs", "sqrt")):
        return ex.ONE if node.kind == "power" and node.value < 0 else _zeros_of(node.operands[0])
    return node


@functools.cache
def _probe(axis: int, alone: bool) -> np.ndarray:
    """Reference coordinates of the probe points: a line for one axis, else the centre, corners and a cloud."""
    if alone:
        return np.linspace(-1, 1, 2 * PROBE_POINTS + 1)
    rng = np.random.default_rng(axis)
    lattice = rng.choice([-1.0, 0.0, 1.0], PROBE_POINTS)
    return np.concatenate([[-1.0, 0.0, 1.0], lattice, rng.uniform(-1, 1, PROBE_POINTS)])
