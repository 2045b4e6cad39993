"""What happened: each call of the workloads, and each fault. Times are CLOCK_MONOTONIC."""
import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Iterable, NamedTuple

# What a window may excuse.
CRASH = "crash"  # the mount's daemon died
LAPSE = "lapse"  # the mount's session ended
FULL = "full"  # some disk had no room
TIGHT = "tight"  # one chunkserver had no room, which matters only if others were away

# What a call promises, by returning, about the changes of its subject so far.
CLOSED = "closed"  # visible everywhere; and durable, unless the mount is writebehind
SYNCED = "synced"  # visible and durable


@dataclass
class Event:
    """One call; or, with the call "look", all the calls that read one subject."""
    actor: str
    mount: str
    subject: str  # WORKLOAD/NAME
    call: str
    since: float  # the start of the earliest call whose loss this one may report
    start: float
    end: float = 0
    change: Any = None  # what it does to the subject, in its workload's terms
    promise: str = ""
    result: Any = None
    error: str = ""  # such as "EIO"

    def describe(self, origin: float) -> str:
        change = "" if self.change is None else f" {self.change}"
        outcome = self.error or ("ok" if self.result is None else str(self.result)[:400])
        return (f"{self.start - origin:8.3f} {self.end - origin:8.3f}  {self.actor} {self.call} "
                f"{self.subject}{change} -> {outcome}")


class Window(NamedTuple):
    """The time of a fault, or of the loss of a session."""
    what: str
    start: float
    end: float
    excuses: str = ""
    mounts: tuple[str, ...] = ()  # those that it concerns; none means all

    def describe(self, origin: float) -> str:
        return f"{self.start - origin:8.3f} {self.end - origin:8.3f}  *** {self.what}"


class Violation(NamedTuple):
    what: str
    event: Event


@dataclass
class History:
    writebehind: bool
    events: list[Event] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)

    def load(self, path: Path) -> None:
        for line in path.read_text().splitlines():
            event = Event(**json.loads(line))
            if event.call == LAPSE:
                self.windows.append(Window(f"the session of {event.mount} ends", event.start,
                                           event.end, LAPSE, (event.mount,)))
            else:
                self.events.append(event)
        self.events.sort(key=lambda event: event.start)

    def subjects(self) -> dict[str, list[Event]]:
        found = defaultdict(list)
        for event in self.events:
            found[event.subject].append(event)
        return found

    def during(self, excuse: str, mount: str, start: float, end: float) -> bool:
        return any(window.excuses == excuse and window.start <= end and start <= window.end
                   and mount in (window.mounts or (mount,)) for window in self.windows)

    def excerpt(self, focus: Event, origin: float, most: int = 24) -> Iterable[str]:
        """The calls on the subject of `focus` up to its end, and the faults of that time."""
        near = [event for event in self.events if event.subject == focus.subject
                and event.start <= focus.end and event.call != "look" and event is not focus]
        near = [*near[-most:], focus]
        start = min(near[0].start, focus.start) - 3
        faults = [each for each in self.windows if each.end >= start and each.start <= focus.end]
        faults = faults if len(faults) <= most else faults[:most // 2] + faults[-most // 2:]
        for each in sorted([*near, *faults], key=lambda each: each.start):
            yield (">" if each is focus else " ") + each.describe(origin)
