"""An equation sorted by what it does to u: a polynomial in u and its derivatives with known coefficients."""

import functools
from collections import defaultdict
from collections.abc import Iterable

from ttgn.errors import InputError
from ttgn.problem import expression as ex
from ttgn.problem.expression import Derivative, Expression

# A product of derivatives of u. The empty one marks the source.
Monomial = tuple[Derivative, ...]
# Σ coefficient · monomial = 0.
Relation = dict[Monomial, Expression]

MAX_DEGREE = 5
MAX_NONLINEAR_TERMS = 200


def relation(expression: Expression) -> Relation:
    result = _polynomial(expression)
    if not any(result):
        raise InputError("the unknown cancels out of it")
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
                return {(node.value.derivative,): ex.ONE}
            case "sum":
                return _collect(item for term in node.operands for item in visit(term).items())
            case "product":
                return functools.reduce(_multiply, map(visit, node.operands))
            case "power" if node.value > 0 and node.value.is_integer():
                return functools.reduce(_multiply, [visit(node.operands[0])] * int(node.value))
            case "where" if not node.operands[0].has_unknown:
                chosen, other = map(visit, node.operands[1:])
                return {
                    monomial: ex.where(node.operands[0], chosen.get(monomial, ex.ZERO), other.get(monomial, ex.ZERO))
                    for monomial in chosen | other
                }
        found = "a piecewise function of u"
        if node.kind == "power":
            found = f"u under the power {node.value:g}"
        elif node.kind == "call" and node.value not in ex.TESTS:
            found = f"{node.value}(...) of u"
        raise InputError(
            f"unsupported nonlinearity, {found}: the strong form takes only polynomials in u and its derivatives, "
            "such as u**3 or u*diff(u, x)"
        )

    return visit(expression)
