"""Ctrl-C and SIGTERM: save, then stop."""

import signal
import threading
from collections.abc import Callable
from typing import Any


class Stopped(KeyboardInterrupt):
    """A signal came, and the run is saved. It may have finished all the same: see its summary."""

    def __init__(self, summary: dict[str, Any]) -> None:
        super().__init__()
        self.summary = summary


class DeferredSignals:
    """Holds signals back, so that a step can end and be saved. A second request to stop acts at once.

    If the caller handles SIGTERM itself, as submitit does, that handler decides whether the run ends.
    """

    def __init__(self) -> None:
        self.stop = False
        self._previous: dict[int, Any] = {}
        self._owed = False

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():
            # None stands for a handler from outside Python, which could not be put back.
            handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
            self._previous = {number: handler for number, handler in handlers.items() if handler is not None}
            for number in self._previous:
                signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        self.hand_on(lambda: None)

    def hand_on(self, save: Callable[[], None]) -> None:
        """If a signal is owed to the caller's handler, save and call that."""
        if self._owed:
            save()
            self._owed = False
            self._previous[signal.SIGTERM](signal.SIGTERM, None)

    def _receive(self, number: int, _: Any) -> None:
        handler = self._previous[number]
        if number == signal.SIGTERM and callable(handler) and handler is not signal.default_int_handler:
            self._owed = True
        elif self.stop:
            raise KeyboardInterrupt
        else:
            self.stop = True
