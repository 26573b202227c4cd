"""Conditions as indicators: formulas that are 1 where they hold, and 0 elsewhere. "And" is their product."""

from collections.abc import Iterable

from ttgn.problem.expression.functions import TESTS
from ttgn.problem.expression.graph import ONE, ZERO, Expression, call, product, split_constant, where


def negated(indicator: Expression) -> Expression | None:
    """The formula c, if this is 1 - c."""
    if indicator.kind == "sum" and len(indicator.operands) == 2 and indicator.operands[0] is ONE:
        constant, rest = split_constant(indicator.operands[1])
        return rest if constant == -1 else None
    return None


def negation(indicator: Expression) -> Expression:
    return negated(indicator) or ONE - indicator


def any_of(indicators: Iterable[Expression]) -> Expression:
    return negation(product(map(negation, indicators)))


def truth(expression: Expression) -> Expression:
    """The indicator of "not zero"."""
    return expression if _is_indicator(expression) else negation(call("==0", expression))


def _is_indicator(expression: Expression) -> bool:
    if expression.kind == "product":
        return all(map(_is_indicator, expression.operands))
    if (inner := negated(expression)) is not None:
        return _is_indicator(inner)
    return expression in (ZERO, ONE) or (expression.kind == "call" and expression.value in TESTS)


def compare(left: Expression, relation: str, right: Expression) -> Expression:
    """Where it can, a comparison over several axes is made of ones over fewer, which shows it to be axis-parallel."""
    if relation in ("<", "<="):
        return compare(right, relation.replace("<", ">"), left)
    if relation == "!=":
        return negation(compare(left, "==", right))
    if relation != "==":
        if _is_joint_extremum(left):
            each = [compare(branch, relation, right) for branch in left.operands[1:]]
            return any_of(each) if left.value == "max" else product(each)
        if _is_joint_extremum(right):
            each = [compare(left, relation, branch) for branch in right.operands[1:]]
            return product(each) if right.value == "max" else any_of(each)
        if (split := _sign_of_product(left - right, relation)) is not None:
            return split
    return call(f"{relation}0", left - right)


def _is_joint_extremum(expression: Expression) -> bool:
    return expression.kind == "where" and expression.value is not None and len(expression.axes) > 1


def _sign_of_product(switch: Expression, relation: str) -> Expression | None:
    if switch.kind != "product" or switch.has_unknown or len(switch.axes) < 2:
        return None
    first, last = product(switch.operands[:-1]), switch.operands[-1]
    if first.kind == "number" or len(switch.operands) > 4:  # Each factor doubles the cases.
        return None
    return any_of(compare(first, sign, ZERO) * compare(last, sign, ZERO) for sign in (relation, f"<{relation[1:]}"))


def maximum(first: Expression, second: Expression) -> Expression:
    return where(call(">0", first - second), first, second, "max")


def minimum(first: Expression, second: Expression) -> Expression:
    return where(call(">0", second - first), first, second, "min")
