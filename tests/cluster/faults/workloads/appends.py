"""Logs that several writers on both mounts append to at once.

A stream is one writer's records in one log, numbered from 0. A record is a line.
"""
import collections
import errno
import hashlib
import itertools
import os
import re
import time
from typing import Any, Iterator, Sequence

from ..actor import Actor
from ..history import Event, History, Violation
from ..timeline import Timeline, looks
from .base import Role, Workload

LONGEST = (1 << 20) - 4096
SECONDS_A_LOG = 3
HEAD = re.compile(rb"([\w@.]+) (\d+) ([1-9]\d*) ")
PART_OF_A_HEAD = re.compile(rb"[\w@.]+( \d*){0,2}")
CUT_SHORT = "the file ends inside a record"


def record(stream: str, number: int, length: int) -> bytes:
    head = f"{stream} {number} {length} ".encode()
    filler = hashlib.sha256(head).hexdigest().encode()
    return (head + filler * (length // len(filler) + 1))[:length - 1] + b"\n"


def append(fd: int, data: bytes) -> None:
    if os.write(fd, data) != len(data):
        raise OSError(errno.EMSGSIZE, "the record was split")


def current_log() -> str:
    return f"appends/{int(time.monotonic() / SECONDS_A_LOG)}"


class Appends(Workload):
    name = "appends"

    def roles(self) -> dict[str, Role]:
        return {"appender1": self.appender, "appender2": self.appender, "log-reader": self.reader}

    def appender(self, actor: Actor) -> None:
        subject, stream, numbers = current_log(), actor.unique(), itertools.count()
        actor.announce(subject)
        last = False
        while not last:
            last = not actor.rest(0.05) or current_log() != subject
            with actor.opened(subject, subject, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as fd:
                for _ in range(actor.random.randint(1, 5)):
                    self.add(actor, subject, fd, stream, next(numbers))
                if last or actor.random.random() < 0.2:
                    actor.fsync(subject, fd)

    def add(self, actor: Actor, subject: str, fd: int, stream: str, number: int) -> None:
        length = actor.random.choices(
            [actor.random.randint(64, 300), actor.random.randint(300, 9000), LONGEST],
            [900, 99, 1])[0]
        data = record(stream, number, length)
        actor.call(subject, "write", lambda: append(fd, data), [stream, number, length])

    def observe(self, actor: Actor, subject: str) -> Any:
        """Runs of records, as [stream, first, count]; then a text if the rest is not a record."""
        runs: list[Any] = []
        offset = 0
        for line in (actor.read(subject) or b"").splitlines(keepends=True):
            head = HEAD.match(line)
            stream, number, length = (head[1].decode(), int(head[2]), int(head[3])) if head else (
                "", 0, 1)
            if line != (meant := record(stream, number, min(length, LONGEST))):
                if meant.startswith(line) or PART_OF_A_HEAD.fullmatch(line):
                    return [*runs, CUT_SHORT]
                return [*runs, f"{len(line)} bytes at {offset}: {line[:60]!r}...{line[-20:]!r}"]
            if runs and runs[-1][0] == stream and sum(runs[-1][1:]) == number:
                runs[-1][2] += 1
            else:
                runs.append([stream, number, 1])
            offset += len(line)
        return runs

    def check(self, events: Sequence[Event], history: History) -> Iterator[Violation]:
        timelines = {stream: Timeline(own, history) for stream, own in by_stream(events).items()}
        longest: list[tuple[str, int]] = []
        for look in looks(events):
            runs = look.result
            # While a mount appends, its kernel guesses the size, and may end a read there.
            if runs[-1:] == [CUT_SHORT] and any(
                    event.call == "write" and event.mount == look.mount
                    and event.start < look.end and look.start < event.end for event in events):
                runs = runs[:-1]
            if runs and isinstance(runs[-1], str):
                yield Violation(f"not a whole record: {runs[-1]}", look)
                continue
            order = [(stream, first + i) for stream, first, count in runs for i in range(count)]
            if what := misorder(order, timelines, look):
                yield Violation(what, look)
            elif order[:len(longest)] != longest[:len(order)]:
                yield Violation("records are in another order than in an earlier read", look)
            longest = max(longest, order, key=len)


def by_stream(events: Sequence[Event]) -> dict[str, list[Event]]:
    """A stream is the calls of one actor from one entering of the mount."""
    rounds = collections.defaultdict(list)
    for event in events:
        rounds[event.actor, event.since].append(event)
    return {stream: own for own in rounds.values()
            for stream in {event.change[0] for event in own if event.change}}


def misorder(order: list[tuple[str, int]], timelines: dict[str, Timeline], look: Event) -> str:
    counts: collections.Counter[str] = collections.Counter()
    for stream, number in order:
        if stream not in timelines:
            return f"{stream} never wrote to this log"
        if number != counts[stream]:
            return f"record {number} of {stream} is where record {counts[stream]} belongs"
        counts[stream] += 1
    for stream, timeline in timelines.items():
        if counts[stream] not in (allowed := timeline.states_for(look)):
            return f"{counts[stream]} records of {stream}, not {allowed[0]} to {allowed[-1]}"
    return ""
