"""Counters that both mounts raise under a lock, through descriptors that stay open."""
import fcntl
import functools
import os
from typing import Any, Callable, Iterator, Sequence

from ..actor import Actor, write_all
from ..excuses import AFTERMATH
from ..history import CLOSED, LAPSE, Event, History, Violation
from ..timeline import looks
from .base import Role, Workload

WIDTH = 64


def parse(data: bytes) -> list[Any]:
    """[count, who wrote it]"""
    count, _, author = data.decode(errors="replace").strip().partition(" ")
    return [int(count), author] if count.isdigit() else [0, repr(data) if data else ""]


class Locks(Workload):
    name = "locks"

    def roles(self) -> dict[str, Role]:
        return {lock.__name__: functools.partial(self.counter, lock=lock)
                for lock in (fcntl.flock, fcntl.lockf)}

    def counter(self, actor: Actor, lock: Callable[[int, int], Any]) -> None:
        subject = f"{self.name}/{lock.__name__}"
        with actor.opened(subject, subject, os.O_RDWR | os.O_CREAT) as fd:
            for _ in range(actor.random.randint(1, 10)):
                actor.call(subject, "lock", lambda: lock(fd, fcntl.LOCK_EX))
                count, _ = actor.call(subject, "look", lambda: parse(os.pread(fd, WIDTH, 0)),
                                      keep_result=True)
                actor.rest(0.01)
                author = actor.unique()
                data = f"{count + 1} {author}".ljust(WIDTH).encode()
                actor.call(subject, "pwrite", lambda: write_all(fd, data, 0), [count + 1, author])
                actor.call(subject, "unlock", lambda: lock(fd, fcntl.LOCK_UN), promise=CLOSED)
                if not actor.rest(0.04):
                    break

    def observe(self, actor: Actor, subject: str) -> Any:
        return parse(actor.read(subject) or b"")

    def check(self, events: Sequence[Event], history: History) -> Iterator[Violation]:
        written = {(0, ""), *(tuple(event.change) for event in events if event.change)}
        latest: dict[str, int] = {}
        unlocks: dict[int, Event] = {}  # by the count that was written under the lock
        for event in events:
            if event.change:
                latest[event.actor] = event.change[0]
            if event.call == "unlock" and not event.error:
                if unlocks.setdefault(latest[event.actor], event) is not event:
                    yield Violation(f"two holders of the lock wrote {latest[event.actor]}", event)
        pending = sorted(((unlock.end, count) for count, unlock in unlocks.items()), reverse=True)
        least = 0
        for look in looks(events):
            while pending and pending[-1][0] < look.start:
                least = max(least, pending.pop()[1])
            if tuple(look.result) not in written:
                yield Violation("nobody wrote this count", look)
            # A holder whose session has just ended reads on until its mount hears of that.
            elif look.result[0] < least and not lapsed_near(look, history):
                yield Violation(f"the count had reached {least} before this read", look)


def lapsed_near(look: Event, history: History) -> bool:
    return history.during(LAPSE, look.mount, look.since, look.end + AFTERMATH)
