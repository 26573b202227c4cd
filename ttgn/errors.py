"""The two ways in which ttgn gives up."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """The request cannot be served as given. The message names the cause and the remedy. Exit status 2."""


class Unsupported(InputError):
    """The problem is valid, but this form cannot take it. Another may."""


class IllPosed(Unsupported):
    """The conditions are too few or too many for one solution. Least squares may still fit something."""


class NotUnique(IllPosed):
    """The conditions are too few. Whatever least squares fits, its error is unknown."""


class RunError(RuntimeError):
    """A valid run broke down, or could not be written. Exit status 1."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of an "unknown name" message: the nearest known name, or else a few of them."""
    known = sorted(known)
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean '{by_lower[nearest[0]]}'?"
    return f"choose from {', '.join(known[:12])}{', ...' if len(known) > 12 else ''}"


@contextmanager
def located(place: str) -> Iterator[None]:
    """Prefix the file or key at fault to any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{place}: {error}",)
        raise error from None
