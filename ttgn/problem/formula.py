"""The text of a formula to an Expression. Python's parser reads it; only what is listed here has a meaning."""

import ast
import functools
import math
import re
import unicodedata
import warnings
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field

from ttgn.errors import InputError, suggestion
from ttgn.problem import expression as ex
from ttgn.problem.domain import Axis
from ttgn.problem.expression import Expression

MAX_LENGTH = 10_000
MAX_NESTING = 50
MAX_EXPONENT = 64
MAX_RANGE = 10_000
MAX_OPERATIONS = 500_000
MAX_ORDER = 4


class Family(tuple[Expression, ...]):
    """Coordinates that share a name: x[1], x[2], ..."""


class SpaceVector(tuple[Expression, ...]):
    """One component per space axis, as `grad` returns."""


Value = Expression | Family | SpaceVector

ALIASES = {"ln": "log"} | {f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")}
OPERATORS = {"diff": (2, 3), "grad": (1,), "div": (1,), "dot": (2,), "laplace": (1,), "dn": (1,)}
REDUCTIONS = {"sum": ex.total, "prod": ex.product}
CALLABLE = {*ex.FUNCTIONS, *ALIASES, *OPERATORS, *REDUCTIONS}
RESERVED = {*CALLABLE, "range", "pi", "u", "exact", "boundary"}

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("×·⋅∗", "*") | {"÷": "/", "π": "pi", "^": "**", "\u200b": ""}
)


def clean(text: str) -> str:
    """Typographic symbols as their ASCII meaning, on one line."""
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"**({match.group()})", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())


@dataclass
class Scope:
    """What the names in a problem's formulas mean."""

    axes: list[Axis] = field(default_factory=list)
    names: dict[str, Value] = field(default_factory=lambda: {"pi": ex.number(math.pi)})
    operations: int = 0

    def value(self, formula: object, face: tuple[int, int] | None = None) -> Value:
        """Read a formula. `face` is the pair (axis, side) that gives `dn` its meaning."""
        if isinstance(formula, bool) or not isinstance(formula, str | int | float):
            raise InputError(f"expected a number or a formula, found {_shorten(formula)}")
        text = str(formula)
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}")
        text = clean(text)
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(text, mode="eval")
        except (SyntaxError, ValueError) as error:
            hint = "write products with *, as in 2*x"
            if text.count("(") != text.count(")"):
                hint = "its brackets do not match"
            raise InputError(f"cannot read {_shorten(text)} ({getattr(error, 'msg', error)}); {hint}") from None
        except (RecursionError, MemoryError):
            raise InputError(f"the formula nests deeper than the limit of {MAX_NESTING} levels") from None
        return _Reader(self, face, self.names).visit(tree.body, 0)

    def scalar(self, formula: object, face: tuple[int, int] | None = None) -> Expression:
        return _scalar(self.value(formula, face))

    def constant(self, formula: object) -> float:
        return _constant(self.value(formula))

    def integer(self, formula: object) -> int:
        return _integer(self.value(formula))


def sides(formula: object) -> tuple[str, str]:
    """The two sides of an equation."""
    parts = re.split("==?", formula) if isinstance(formula, str) else []
    if len(parts) != 2 or not all(part.strip() for part in parts):
        raise InputError(f"expected 'left = right' with one '=', found {_shorten(formula)}")
    return parts[0], parts[1]


def _shorten(value: object) -> str:
    text = repr(value) if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"
    return text if len(text) <= 80 else f"{text[:76]}...'"


def _scalar(value: Value) -> Expression:
    if isinstance(value, Family):
        raise InputError("a family of coordinates needs an index, as in x[1]")
    if isinstance(value, SpaceVector):
        if len(value) == 1:
            return value[0]
        raise InputError("found a vector where a scalar is needed; use div(...) or dot(..., ...)")
    return value


def _constant(value: Value) -> float:
    if _scalar(value).kind != "number":
        raise InputError("expected a constant, found a formula of the coordinates or of u")
    return _scalar(value).value


def _integer(value: Value) -> int:
    constant = _constant(value)
    if abs(constant - round(constant)) > 1e-9:
        raise InputError(f"expected a whole number, found {constant:g}")
    return round(constant)


@dataclass
class _Reader:
    scope: Scope
    face: tuple[int, int] | None
    names: MutableMapping[str, Value]

    @functools.cached_property
    def space(self) -> list[int]:
        return [index for index, axis in enumerate(self.scope.axes) if axis.kind == "space"]

    def visit(self, node: ast.expr, depth: int) -> Value:
        self.scope.operations += 1
        if self.scope.operations > MAX_OPERATIONS:
            raise InputError(f"the sums and products unroll to more than {MAX_OPERATIONS} operations")
        if depth > MAX_NESTING:
            raise InputError(f"the formula nests deeper than the limit of {MAX_NESTING} levels")
        visit = functools.partial(self.visit, depth=depth + 1)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                return ex.number(value if abs(value) < 1e308 else math.inf)
            case ast.Name(id=name):
                if name not in self.names:
                    raise InputError(f"unknown name '{name}'; {_name_hint(name, self.names)}")
                return self.names[name]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
                return _times(ex.number(-1 if isinstance(sign, ast.USub) else 1), visit(node.operand))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.add([_times(ex.number(sign), visit(term)) for sign, term in _summands(node)])
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self.multiply(node, visit)
            case ast.BinOp(op=ast.Pow()):
                return _power(_scalar(visit(node.left)), _scalar(visit(node.right)))
            case ast.Subscript(value=ast.Name(id=name)):
                return _member(name, visit(node.value), _integer(visit(node.slice)))
            case ast.List(elts=components) if len(components) == len(self.space):
                return SpaceVector(_scalar(visit(component)) for component in components)
            case ast.Call(func=ast.Name(id=name), args=[ast.GeneratorExp() as loop], keywords=[]) if name in REDUCTIONS:
                return REDUCTIONS[name](list(self.unroll(loop.elt, loop.generators, depth + 1)))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                _check_call(name, len(node.args))
                return self.call(name, [visit(argument) for argument in node.args])
            case ast.Tuple():
                raise InputError("a comma stands outside a function's brackets; write decimals with a point")
        raise InputError(
            f"{_shorten(ast.unparse(node))} is not allowed: formulas have numbers, names, + - * / **, "
            "functions, and vectors [a, b] with one entry per space axis"
        )

    def add(self, terms: list[Value]) -> Value:
        if len(self.space) > 1 and all(isinstance(term, SpaceVector) for term in terms):
            return SpaceVector(map(ex.total, zip(*map(self.vector, terms))))
        return ex.total(map(_scalar, terms))

    def multiply(self, node: ast.expr, visit: Callable[[ast.expr], Value]) -> Value:
        chain = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult | ast.Div):
            chain.append(node)
            node = node.left
        value = visit(node)
        for link in reversed(chain):
            factor = visit(link.right)
            if isinstance(link.op, ast.Mult):
                value = _times(value, factor)
            elif isinstance(value, Expression):
                value = value / _scalar(factor)
            else:
                value = _times(value, _scalar(factor) ** -1)
        return value

    def unroll(self, body: ast.expr, loops: Sequence[ast.comprehension], depth: int) -> Iterator[Expression]:
        if not loops:
            yield _scalar(self.visit(body, depth))
            return
        match loops[0]:
            case ast.comprehension(
                target=ast.Name(id=name),
                iter=ast.Call(func=ast.Name(id="range"), args=bounds, keywords=[]),
                ifs=[],
            ) if 1 <= len(bounds) <= 3:
                limits = [_integer(self.visit(bound, depth)) for bound in bounds]
            case _:
                raise InputError("write a sum or product as in sum(x[j]**2 for j in range(1, 6))")
        if limits[2:] == [0] or len(range(*limits)[: MAX_RANGE + 1]) > MAX_RANGE:
            raise InputError(f"a range needs a step other than 0, and is limited to {MAX_RANGE} values")
        for index in range(*limits):
            inner = _Reader(self.scope, self.face, ChainMap({name: ex.number(index)}, self.names))
            yield from inner.unroll(body, loops[1:], depth)

    def vector(self, value: Value) -> SpaceVector:
        if isinstance(value, SpaceVector):
            return value
        if len(self.space) == 1:
            return SpaceVector([_scalar(value)])
        raise InputError("expected a vector such as grad(u) or [1, 2], found a scalar")

    def call(self, name: str, arguments: list[Value]) -> Value:
        if name in OPERATORS and name not in ("diff", "dn") and not self.space:
            raise InputError(f"{name}(...) acts over space, and the problem has no space axis")
        if name == "div":
            return ex.total(map(ex.differentiate, self.vector(arguments[0]), self.space))
        if name == "dot":
            return ex.total(a * b for a, b in zip(*map(self.vector, arguments)))
        argument = _scalar(arguments[0])
        match name:
            case "grad":
                return SpaceVector(ex.differentiate(argument, axis) for axis in self.space)
            case "laplace":
                return ex.sum_over_axes(argument, frozenset(self.space), 2)
            case "dn":
                if self.face is None:
                    raise InputError("dn(...) has a meaning only in a condition")
                return ex.number(self.face[1]) * ex.differentiate(argument, self.face[0])
            case "diff":
                variable, order = _scalar(arguments[1]), _integer(arguments[2]) if arguments[2:] else 1
                if variable.kind != "coordinate":
                    raise InputError("the second argument of diff must be a coordinate, as in diff(u, x)")
                if not 0 <= order <= MAX_ORDER:
                    raise InputError(f"the order of a derivative is limited to {MAX_ORDER}, found {order}")
                return functools.reduce(ex.differentiate, [variable.value] * order, argument)
        return ex.call(ALIASES.get(name, name), argument)


def _name_hint(name: str, names: Mapping[str, Value]) -> str:
    if name == "e":
        return "write exp(1)"
    if name in CALLABLE:
        return f"it is a function: write {name}(...)"
    if name in ("u", "exact"):
        return "it cannot be used here" if name == "u" else "the file gives no 'exact' before this"
    if re.fullmatch(r"u_\w+", name):
        return "write derivatives as diff(u, x) and diff(u, x, 2)"
    return suggestion(name, names)


def _check_call(name: str, count: int) -> None:
    if name in REDUCTIONS:
        raise InputError(f"write it as in {name}(x[j]**2 for j in range(1, 6))")
    if name not in CALLABLE:
        raise InputError(f"unknown function '{name}'; {suggestion(name, CALLABLE)}")
    allowed = OPERATORS.get(name, (1,))
    if count not in allowed:
        raise InputError(f"{name} takes {' or '.join(map(str, allowed))} argument(s), found {count}")


def _summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """The signed terms of a + b - c, which Python nests as deep as the chain is long."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(terms)]


def _times(first: Value, second: Value) -> Value:
    if isinstance(second, SpaceVector):
        first, second = second, first
    if isinstance(first, SpaceVector):
        return SpaceVector(component * _scalar(second) for component in first)
    return _scalar(first) * _scalar(second)


def _power(base: Expression, exponent: Expression) -> Expression:
    if exponent.kind != "number":
        return ex.call("exp", exponent * ex.call("log", base))
    if base.kind != "number" and abs(exponent.value) > MAX_EXPONENT:
        raise InputError(f"exponents are limited to {MAX_EXPONENT}, found {exponent.value:g}")
    return base**exponent.value


def _member(name: str, family: Value, index: int) -> Expression:
    if isinstance(family, Expression):
        raise InputError(f"'{name}' is no family, so it takes no index")
    if not 1 <= index <= len(family):
        raise InputError(f"{name}[{index}] does not exist: {name} counts from 1 to {len(family)}")
    return family[index - 1]
