"""Arithmetic on formulas that may be complex. A complex one is a pair of real ones, so no node is ever complex."""

import functools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ttgn.errors import InputError
from ttgn.problem import expression as ex
from ttgn.problem.expression import Expression


@dataclass(frozen=True)
class Complex:
    real: Expression
    imag: Expression


Scalar = Expression | Complex


def pair(real: Expression, imag: Expression) -> Scalar:
    return real if imag is ex.ZERO else Complex(real, imag)


def parts(value: Scalar) -> tuple[Expression, Expression]:
    return (value.real, value.imag) if isinstance(value, Complex) else (value, ex.ZERO)


def components(value: Scalar) -> list[Expression]:
    return [value.real, value.imag] if isinstance(value, Complex) else [value]


def real_only(value: Scalar, use: str) -> Expression:
    if isinstance(value, Complex):
        raise InputError(f"{use} needs a real value, and this one is complex; take real(...), imag(...) or abs(...)")
    return value


def linearly(operation: Callable[[Expression], Expression], value: Scalar) -> Scalar:
    return pair(operation(value.real), operation(value.imag)) if isinstance(value, Complex) else operation(value)


def total(terms: Iterable[Scalar]) -> Scalar:
    terms = list(terms)
    imaginary = [term.imag for term in terms if isinstance(term, Complex)]
    real = ex.total([term.real if isinstance(term, Complex) else term for term in terms])
    return pair(real, ex.total(imaginary)) if imaginary else real


def times(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(first, Expression) and isinstance(second, Expression):
        return first * second
    (a, b), (c, d) = parts(first), parts(second)
    if a is c and d is -b:  # z conj(z), whose imaginary part would not be seen to cancel.
        return a**2 + b**2
    return pair(a * c - b * d, a * d + b * c)


def product(factors: Iterable[Scalar]) -> Scalar:
    factors = list(factors)
    real: Scalar = ex.product(factor for factor in factors if isinstance(factor, Expression))
    return functools.reduce(times, [factor for factor in factors if isinstance(factor, Complex)], real)


def divide(first: Scalar, second: Scalar) -> Scalar:
    if isinstance(second, Expression):
        return linearly(lambda part: part / second, first)
    return divide(times(first, call("conj", second)), _squared_modulus(second))


def where(condition: Expression, chosen: Scalar, other: Scalar) -> Scalar:
    return pair(*(ex.where(condition, a, b) for a, b in zip(parts(chosen), parts(other))))


def power(base: Scalar, exponent: Scalar) -> Scalar:
    if isinstance(exponent, Complex) or exponent.kind != "number":
        return call("exp", times(exponent, call("log", base)))
    order = exponent.value
    if isinstance(base, Expression):
        is_squared_root = base.kind == "power" and base.value == 0.5 and order % 2 == 0
        return base.operands[0] ** (order / 2) if is_squared_root else base**order
    if not order.is_integer():
        return _polar(_squared_modulus(base) ** (order / 2), exponent * _angle(base))
    if order < 0:
        return divide(ex.ONE, power(base, -exponent))
    if order <= 1:
        return base if order else ex.ONE
    half = power(base, ex.number(order // 2))
    return times(times(half, half), base if order % 2 else ex.ONE)


def call(name: str, argument: Scalar) -> Scalar:
    a, b = parts(argument)
    match name:
        case "real":
            return a
        case "imag":
            return b
        case "conj":
            return pair(a, -b)
    if isinstance(argument, Expression):
        return ex.call(name, argument)
    f = ex.call
    match name:
        case "abs":
            return _squared_modulus(argument) ** 0.5
        case "exp":
            return _polar(f("exp", a), b)
        case "sin":
            return pair(f("sin", a) * f("cosh", b), f("cos", a) * f("sinh", b))
        case "cos":
            return pair(f("cos", a) * f("cosh", b), -f("sin", a) * f("sinh", b))
        case "sinh":
            return pair(f("sinh", a) * f("cos", b), f("cosh", a) * f("sin", b))
        case "cosh":
            return pair(f("cosh", a) * f("cos", b), f("sinh", a) * f("sin", b))
        case "tan" | "tanh":
            return divide(call(name.replace("tan", "sin"), argument), call(name.replace("tan", "cos"), argument))
        case "sech":
            return divide(ex.ONE, call("cosh", argument))
        case "sqrt":
            return power(argument, ex.number(0.5))
        case "log":
            return pair(ex.number(0.5) * f("log", _squared_modulus(argument)), _angle(argument))
        case "log2" | "log10":
            return divide(call("log", argument), ex.number(math.log(int(name[3:]))))
    return ex.call(name, real_only(argument, f"{name}(...)"))


def _squared_modulus(value: Complex) -> Expression:
    return value.real**2 + value.imag**2


def _polar(modulus: Expression, angle: Expression) -> Scalar:
    return pair(modulus * ex.call("cos", angle), modulus * ex.call("sin", angle))


def _angle(value: Complex) -> Expression:
    """The principal argument, by the half-angle formula, which is smooth off the negative real axis."""
    a, b = value.real, value.imag
    if a.kind == b.kind == "number":
        return ex.number(math.atan2(b.value, a.value))
    return ex.number(2) * ex.call("atan", b / (_squared_modulus(value) ** 0.5 + a))
