"""Finding the cheapest setting at which a peer is as accurate as ttgn. The search is not charged to the peer."""

import functools
import heapq
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from experiments.bench.harness import ROOT

Result = TypeVar("Result")
_THREADS = ThreadpoolController()


@dataclass(frozen=True)
class Trial:
    setting: Mapping[str, Any]
    seconds: float
    error: float

    def beside(self, goal: float) -> str:
        setting = ", ".join(f"{name} {value:g}" for name, value in self.setting.items())
        short = "; no setting tried was as accurate as ttgn" if self.error > goal else ""
        return f"error {self.error:.1e} in {duration(self.seconds)} ({setting}{short})"


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.1 else f"{seconds * 1e3:.2g} ms".replace("1e+02", "100")


def speedup(ratio: float) -> str:
    """Words for a peer's time over ttgn's."""
    factor = max(ratio, 1 / ratio)
    return f"ttgn {factor:.{int(factor < 10)}f}× {'faster' if ratio >= 1 else 'slower'}"


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """On one BLAS thread, as ttgn runs: a second one only slows matrices this small."""
    with _THREADS.limit(limits=1, user_api="blas"):
        start = time.perf_counter()
        return work(), time.perf_counter() - start


@functools.cache
def import_seconds(peer: str) -> float:
    """What a script that uses this module of `experiments.classical` spends before it starts to work."""
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", f"import experiments.classical.{peer}"], cwd=ROOT, check=True)
    return time.perf_counter() - start


def cheapest(attempt: Callable[..., Trial], knobs: Mapping[str, Sequence[Any]], goal: float) -> Trial:
    """The fastest setting whose error is at most `goal`, or else the most accurate one.

    Each knob's values rise in cost. A setting is tried once all those just below it have proved too coarse, and
    the fastest trial is always looked at next, so nothing much dearer than the answer is ever run.
    """

    def tried(place: tuple[int, ...]) -> tuple[float, tuple[int, ...], Trial]:
        trial = attempt(**{name: values[index] for (name, values), index in zip(knobs.items(), place)})
        return trial.seconds, place, trial

    def moved(place: tuple[int, ...], knob: int, by: int) -> tuple[int, ...]:
        return (*place[:knob], place[knob] + by, *place[knob + 1 :])

    queue, coarse = [tried((0,) * len(knobs))], {}
    while queue:
        _, place, trial = heapq.heappop(queue)
        if trial.error <= goal:
            return trial
        coarse[place] = trial
        for knob, values in enumerate(knobs.values()):
            above = moved(place, knob, 1)
            below = [moved(above, other, -1) for other, index in enumerate(above) if index]
            if above[knob] < len(values) and all(neighbour in coarse for neighbour in below):
                heapq.heappush(queue, tried(above))
    return min(coarse.values(), key=lambda trial: trial.error)
