"""Opening users' text files, however their editor saved them."""

import codecs
import io
from pathlib import Path
from typing import TextIO

from ttgn.errors import InputError


def open_text(path: Path, errors: str = "strict") -> TextIO:
    """UTF-8, or UTF-16 or UTF-32 with or without a byte-order mark. Line ends are left to the parser."""
    try:
        file = path.open("rb")  # Once only, since it may be a pipe.
        return io.TextIOWrapper(file, _encoding(file.peek(4)[:4]), errors, newline="")
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None


def undecodable(error: UnicodeError) -> InputError:
    return InputError(f"it is not UTF-8 or UTF-16 text ({getattr(error, 'reason', error)}); save it as UTF-8")


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    if len(start) > 1 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"
