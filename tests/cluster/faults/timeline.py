"""Which of one writer's changes a reader must see, and which it may."""
import bisect
from typing import Sequence

from .excuses import AFTERMATH
from .history import CLOSED, FULL, LAPSE, SYNCED, Event, History


class Timeline:
    """State k is the subject after the first k changes.

    A writer gives a subject up at its first error, so only the last change can have failed. A
    writebehind mount may lose closed changes, but must then fail the next fsync. So there a close
    binds, from the moment that it returned, if some later fsync succeeded.
    """

    def __init__(self, events: Sequence[Event], history: History) -> None:
        self.changes: list[Event] = []
        self._promises: list[tuple[float, int]] = []  # from this time on, at least this state
        self.synced = 0
        events = [event for event in events if event.call not in ("look", "discard")]
        binding = 0
        for event in events:
            if event.change is not None:
                self.changes.append(event)
            if event.error:
                break
            if event.promise:
                self._promises.append((event.end, len(self.changes)))
            if event.promise == SYNCED or (event.promise == CLOSED and not history.writebehind):
                binding, self.synced = len(self._promises), len(self.changes)
        del self._promises[binding:]
        self._starts = [change.start for change in self.changes]

        # A mount that lives on after losing its queue applies later changes without the lost ones.
        doubtful = self.changes[self.synced:]
        self.may_have_gaps = history.writebehind and bool(doubtful) and any(
            history.during(excuse, doubtful[0].mount, doubtful[0].start - grace, events[-1].end)
            for excuse, grace in ((LAPSE, 0), (FULL, AFTERMATH)))

    def states_for(self, look: Event) -> range:
        promised = bisect.bisect_left(self._promises, (look.start, 0))
        return range(self._promises[promised - 1][1] if promised else 0,
                     bisect.bisect_right(self._starts, look.end) + 1)


def looks(events: Sequence[Event]) -> list[Event]:
    return [event for event in events if event.call == "look" and not event.error]


def discarded_at(events: Sequence[Event]) -> float:
    return min((event.start for event in events if event.call == "discard"), default=float("inf"))
