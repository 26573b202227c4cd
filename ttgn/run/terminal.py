"""Messages about a run. No closed pipe, narrow encoding or failed picture may cost its result."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, TextIO


class Forgiving:
    """A text stream that escapes what it cannot encode, and drops what it cannot write."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if self._stream is not None:
            encoding = getattr(self._stream, "encoding", None) or "utf-8"
            with contextlib.suppress(OSError, ValueError):
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            with contextlib.suppress(OSError, ValueError):
                self._stream.flush()

    def isatty(self) -> bool:
        with contextlib.suppress(AttributeError, ValueError):
            return bool(self._stream and self._stream.isatty())
        return False


def say(text: str, stream: TextIO | None) -> None:
    print(text, file=Forgiving(stream), flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}", sys.stderr)


@contextlib.contextmanager
def trimming(what: str) -> Iterator[None]:
    """For pictures, drawn once the result is on disk: whatever goes wrong with them is only a warning."""
    try:
        yield
    except Exception as error:
        cause = (str(error).strip().splitlines() or [""])[0]
        warn(f"the result is saved, but not {what} ({type(error).__name__}: {cause})")
