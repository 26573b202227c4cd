"""What a formula can stand for: a scalar, a family of coordinates, or a vector over space."""

from ttgn.errors import InputError
from ttgn.problem import scalars
from ttgn.problem.expression import Expression
from ttgn.problem.scalars import Scalar


class Family(tuple[Expression, ...]):
    """Coordinates that share a name: x[1], x[2], ..."""


class SpaceVector(tuple[Scalar, ...]):
    """One component per space axis, as `grad` returns."""


Value = Scalar | Family | SpaceVector


def as_scalar(value: Value) -> Scalar:
    if not isinstance(value, tuple):
        return value
    if isinstance(value, Family):
        raise InputError("a family of coordinates needs an index, as in x[1]")
    if len(value) == 1:
        return value[0]
    raise InputError("found a vector where a scalar is needed; use div(...) or dot(..., ...)")


def as_real(value: Value, use: str = "this") -> Expression:
    return scalars.real_only(as_scalar(value), use)


def as_constant(value: Value) -> float:
    if as_real(value).kind != "number":
        raise InputError("expected a constant, found a formula of the coordinates or of an unknown")
    return as_real(value).value


def as_integer(value: Value) -> int:
    constant = as_constant(value)
    if abs(constant - round(constant)) > 1e-9:
        raise InputError(f"expected a whole number, found {constant:g}")
    return round(constant)


def real_parts(value: Value) -> list[Expression]:
    return [part for entry in (value if isinstance(value, tuple) else [value]) for part in scalars.components(entry)]


def times(first: Value, second: Value) -> Value:
    if isinstance(second, SpaceVector):
        first, second = second, first
    if isinstance(first, SpaceVector):
        return SpaceVector(scalars.times(component, as_scalar(second)) for component in first)
    return scalars.times(as_scalar(first), as_scalar(second))


def member(name: str, family: Value, index: int) -> Scalar:
    if not isinstance(family, tuple):
        raise InputError(f"'{name}' is no family, so it takes no index")
    if not 1 <= index <= len(family):
        raise InputError(f"{name}[{index}] does not exist: {name} counts from 1 to {len(family)}")
    return family[index - 1]
