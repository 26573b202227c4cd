"""A formula sorted by what it does to the unknowns: a polynomial in their jets, with known coefficients."""

import functools
from collections import defaultdict
from collections.abc import Iterable

from ttgn.problem import expression as ex
from ttgn.problem.expression import Expression, Jet

# A sorted product of jets. The empty one marks the known term.
Monomial = tuple[Jet, ...]
Polynomial = dict[Monomial, Expression]

# A product of trains has the product of their ranks, so more is beyond reach anyway.
MAX_DEGREE = 5
MAX_NONLINEAR_TERMS = 200


class NoPolynomial(Exception):
    pass


def _collect(terms: Iterable[tuple[Monomial, Expression]]) -> Polynomial:
    groups = defaultdict(list)
    for monomial, coefficient in terms:
        groups[monomial].append(coefficient)
    sums = {monomial: ex.total(group) for monomial, group in groups.items()}
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient is not ex.ZERO}


def _multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    if any(first) and any(second):
        if max(map(len, first)) + max(map(len, second)) > MAX_DEGREE:
            raise NoPolynomial(f"the degree in u is limited to {MAX_DEGREE}")
        if len(first) * len(second) > MAX_NONLINEAR_TERMS:
            raise NoPolynomial(f"a product is limited to {MAX_NONLINEAR_TERMS} terms")
    return _collect((tuple(sorted(m + n)), a * b) for m, a in first.items() for n, b in second.items())


def polynomial(expression: Expression) -> Polynomial:
    """For an expanded formula. Raises NoPolynomial, with what stands in the way."""

    @functools.cache
    def visit(node: Expression) -> Polynomial:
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
                return functools.reduce(_multiply, [visit(node.operands[0])] * min(int(node.value), MAX_DEGREE + 1))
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
        raise NoPolynomial(found)

    return visit(expression)
