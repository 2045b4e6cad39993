"""Files that one writer overwrites, extends and truncates while the other mount reads them.

A file is made of cells. Each names its file, its place and the write that it came from, so a read
comes down to one number for each cell.
"""
import contextlib
import functools
import itertools
import os
import struct
import zlib
from typing import Any, Iterator, Optional, Sequence

from ..actor import Actor, write_all
from ..history import Event, History, Violation
from ..timeline import Timeline, discarded_at, looks
from .base import Role, Workload

CELL = 512  # divides a page, so a read that races with a write still gets whole cells
STAMP = struct.Struct("<QII")
HOLE, GARBAGE, PAST_THE_END = 0, -1, -2
WORDS = {HOLE: "zeros", GARBAGE: "bytes that nobody wrote there", PAST_THE_END: "the file's end"}

State = Optional[list[int]]  # the write that each cell is from; None if there is no file


def cell(tag: int, write: int, index: int) -> bytes:
    return STAMP.pack(tag, write, index) * (CELL // STAMP.size)


def decode(tag: int, data: bytes) -> Iterator[int]:
    for index in range(-(-len(data) // CELL)):
        found = data[index * CELL:(index + 1) * CELL]
        write = int.from_bytes(found[8:12], "little")
        yield write if found == (cell(tag, write, index) if write else bytes(CELL)) else GARBAGE


def after(state: State, change: list[Any]) -> list[int]:
    cells = list(state or [])
    if change[0] == "truncate":
        return cells[:change[1]] + [HOLE] * (change[1] - len(cells))
    if change[0] == "write":
        write, first, count = change[1:]
        cells += [HOLE] * (first - len(cells))
        cells[first:first + count] = [write] * count
    return cells


def value_at(state: State, index: int) -> int:
    return state[index] if state and index < len(state) else PAST_THE_END


def mismatch(seen: State, allowed: Sequence[State], gaps: bool) -> str:
    """A read is not atomic, so each cell may be from any of the allowed states."""
    if seen in allowed:
        return ""
    if seen is None:
        return "the file is missing"
    for index in range(len(seen) + 1):
        values = {value_at(state, index) for state in allowed}
        if gaps and PAST_THE_END in values:
            values.add(HOLE)
        if (value := value_at(seen, index)) not in values:
            names = [WORDS.get(each, f"write {each}") for each in (value, *sorted(values))]
            return f"at byte {index * CELL} a read found {names[0]}, not {' or '.join(names[1:])}"
    return ""


def remove(actor: Actor, subject: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(subject, dir_fd=actor.root)


class Files(Workload):
    name = "files"
    reads_own_mount = False  # the kernel lets a read tear against a write to the same page

    def roles(self) -> dict[str, Role]:
        return {"small": functools.partial(self.writer, most_cells=64, rest=0.03),
                "large": functools.partial(self.writer, most_cells=5000, rest=0.12),
                "file-reader": self.reader}

    def writer(self, actor: Actor, most_cells: int, rest: float) -> None:
        subject = self.begin_subject(actor, remove)
        writes = itertools.count(1)
        with actor.opened(subject, subject, os.O_WRONLY | os.O_CREAT | os.O_EXCL, ["create"]) as fd:
            self.change(actor, subject, fd, next(writes), most_cells)
        for _ in range(actor.random.randrange(12)):
            if not actor.rest(rest):
                break
            with actor.opened(subject, subject, os.O_RDWR) as fd:
                for _ in range(actor.random.randint(1, 4)):
                    self.change(actor, subject, fd, next(writes), most_cells)
                    if actor.random.random() < 0.15:
                        actor.fsync(subject, fd)
            if actor.random.random() < 0.2:
                self.look(actor, subject)
        with actor.opened(subject, subject, os.O_RDWR) as fd:
            actor.fsync(subject, fd)

    def change(self, actor: Actor, subject: str, fd: int, write: int, most_cells: int) -> None:
        first = actor.random.randrange(most_cells)
        if write > 1 and actor.random.random() < 0.15:
            actor.call(subject, "ftruncate", lambda: os.ftruncate(fd, first * CELL),
                       ["truncate", first])
            return
        count = actor.random.randint(1, actor.random.choice([8, 64, most_cells]))
        first, count = (0, first + 1) if write == 1 else (first, min(count, most_cells - first))
        tag = zlib.crc32(subject.encode())
        data = b"".join(cell(tag, write, index) for index in range(first, first + count))
        actor.call(subject, "pwrite", lambda: write_all(fd, data, first * CELL),
                   ["write", write, first, count])

    def observe(self, actor: Actor, subject: str) -> Any:
        """Runs of cells, as [write, count]."""
        data = actor.read(subject)
        if data is None:
            return "missing"
        cells = decode(zlib.crc32(subject.encode()), data)
        return [[write, len(list(run))] for write, run in itertools.groupby(cells)]

    def check(self, events: Sequence[Event], history: History) -> Iterator[Violation]:
        timeline = Timeline(events, history)
        states: list[State] = [None]
        for event in timeline.changes:
            states.append(after(states[-1], event.change))
        discarded = discarded_at(events)
        for look in looks(events):
            seen: State = None
            if look.result != "missing":
                seen = [write for write, count in look.result for _ in range(count)]
            elif look.end > discarded:
                continue
            allowed = [states[k] for k in timeline.states_for(look)]
            if what := mismatch(seen, allowed, timeline.may_have_gaps):
                yield Violation(what, look)
