"""The shape of a problem's mapping: its sections, keys and lists."""

from collections.abc import Iterable, Mapping
from typing import Any

from ttgn.errors import InputError, located, suggestion


def mapping(value: Any, known: Iterable[str] | None = None, required: Iterable[str] = ()) -> Mapping[Any, Any]:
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


def section(definition: Mapping[str, Any], key: str) -> Mapping[Any, Any]:
    with located(key):
        return {} if definition.get(key) is None else mapping(definition[key])


def listed(value: Any) -> list[Any]:
    """A list, which may be given as its only entry, or left out."""
    return [] if value is None else value if isinstance(value, list) else [value]
