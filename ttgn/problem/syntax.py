"""The text of a formula to a syntax tree. Python's parser reads it, and nothing is ever run."""

import ast
import functools
import re
import unicodedata
import warnings

from ttgn.errors import InputError

MAX_LENGTH = 10_000
MAX_NESTING = 50

# An "=" that is no part of <=, >=, != or ==.
LONE_EQUALS = re.compile(r"(?<![<>!=])=(?!=)")

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("−–—‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | {"÷": "/", "π": "pi", "^": "**", "\u200b": "", "≤": "<=", "≥": ">=", "≠": "!="}
)


def clean(text: str) -> str:
    """Typographic symbols as their ASCII meaning, on one line."""
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda match: f"**({match.group()})", text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY).split())


def parse(formula: object) -> ast.expr:
    if isinstance(formula, bool) or not isinstance(formula, str | int | float):
        raise InputError(f"expected a number or a formula, found {shorten(formula)}")
    text = str(formula)
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters, and the limit is {MAX_LENGTH}")
    return _parse(text)


@functools.lru_cache(maxsize=256)
def _parse(text: str) -> ast.expr:
    text = clean(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError) as error:
        hint = "write products with *, as in 2*x"
        if text.count("(") != text.count(")"):
            hint = "its brackets do not match"
        elif re.search(r"\bif\b", text) and not re.search(r"\belse\b", text):
            hint = "write a conditional as in 1 if x < 0.5 else 0"
        elif LONE_EQUALS.search(text):
            hint = "inside a formula, compare with == and not with ="
        raise InputError(f"cannot read {shorten(text)} ({getattr(error, 'msg', error)}); {hint}") from None
    except (RecursionError, MemoryError):
        raise too_deep() from None


def too_deep() -> InputError:
    return InputError(f"the formula nests deeper than the limit of {MAX_NESTING} levels")


def sides(formula: object) -> tuple[str, str]:
    """The two sides of an equation: around its "=" outside all brackets, or failing that its "=="."""
    text = formula if isinstance(formula, str) else ""
    is_balanced = _depth(text) == 0
    for pattern in (LONE_EQUALS, re.compile("==")):
        signs = [sign for sign in pattern.finditer(text) if not (is_balanced and _depth(text[: sign.start()]))]
        if len(signs) == 1:
            left, right = text[: signs[0].start()], text[signs[0].end() :]
            if left.strip() and right.strip():
                return left, right
        if signs:
            break
    raise InputError(f"expected 'left = right' with one '=', found {shorten(formula)}")


def _depth(text: str) -> int:
    return text.count("(") + text.count("[") - text.count(")") - text.count("]")


def shorten(value: object) -> str:
    text = repr(value) if isinstance(value, str | int | float | None) else f"a {type(value).__name__}"
    return text if len(text) <= 80 else f"{text[:76]}...'"


def summands(node: ast.expr) -> list[tuple[int, ast.expr]]:
    """The signed terms of a + b - c, which Python nests as deep as the chain is long."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((1 if isinstance(node.op, ast.Add) else -1, node.right))
        node = node.left
    return [(1, node), *reversed(terms)]
