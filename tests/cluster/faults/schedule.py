"""Dealing faults from a seed, and letting them strike, several at a time."""
import collections
import contextlib
import itertools
import random
import threading
import time
from typing import Iterator, Sequence

from harness import Background, wait_until

from .history import Window
from .kinds import Fault, Kind
from .site import Site

MOST_AT_ONCE = 4


def deal(site: Site, kinds: Sequence[Kind], chance: random.Random) -> Iterator[Fault]:
    """From a shuffled deck, so that even a short run meets every kind."""
    deck = [kind for kind in kinds for _ in range(kind.cards)]
    while True:
        chance.shuffle(deck)
        yield from (kind.draw(site, chance) for kind in deck)


class Schedule:
    def __init__(self, windows: list[Window]) -> None:
        self._windows = windows
        self._claims: dict[str, threading.Lock] = collections.defaultdict(threading.Lock)
        self._active: list[Background] = []

    def run(self, site: Site, kinds: Sequence[Kind], seed: int, count: int,
            interval: float) -> None:
        """Returns when the last fault is over."""
        chance = random.Random(seed)
        for fault in itertools.islice(deal(site, kinds, chance), count):
            time.sleep(interval * chance.uniform(0.2, 1.8))
            wait_until(lambda: self._count_active() < MOST_AT_ONCE, "a fault to end")
            claims = [self._claims[name] for name in sorted(fault.claims)]
            self._active.append(Background(self._strike, fault, claims))
            if len(claims) == len(site.processes):  # the interval is to be a time of work
                wait_until(lambda: not self._count_active(), f"a restart after the {fault.what}")
        wait_until(lambda: not self._count_active(), "the last faults to end")

    def _count_active(self) -> int:
        for ended in [each for each in self._active if each.done()]:
            self._active.remove(ended)
            ended.result()
        return len(self._active)

    def _strike(self, fault: Fault, claims: list[threading.Lock]) -> None:
        with contextlib.ExitStack() as stack:
            for claim in claims:
                stack.enter_context(claim)
            start, details = time.monotonic(), None
            try:
                with fault.strike() as details:
                    time.sleep(fault.seconds)
            finally:
                self._windows.append(Window(f"{fault.what} {details or ''}".strip(), start,
                                            time.monotonic(), fault.excuses, fault.mounts))
