"""What all workloads have in common."""
import abc
from typing import Any, Callable, Iterator, Sequence

from ..actor import Actor
from ..history import Event, History, Violation

# Called again and again, on a thread of its own on each mount. It ends at its first error.
Role = Callable[[Actor], None]

KEPT_FOR_A_WHILE = 3
KEPT_TO_THE_END = 0.05


class Workload(abc.ABC):
    name: str  # also its directory, and the first part of its subjects
    reads_own_mount = True  # whether readers also pick what their own mount is changing

    @abc.abstractmethod
    def roles(self) -> dict[str, Role]:
        """By names that no other workload uses."""

    @abc.abstractmethod
    def observe(self, actor: Actor, subject: str) -> Any:
        """Reads the subject, and returns a summary that JSON can hold."""

    @abc.abstractmethod
    def check(self, events: Sequence[Event], history: History) -> Iterator[Violation]:
        """Judges the events of one subject, which are in the order of their starts."""

    def look(self, actor: Actor, subject: str) -> None:
        actor.call(subject, "look", lambda: self.observe(actor, subject), keep_result=True)

    def reader(self, actor: Actor) -> None:
        if actor.rest(0.03) and (subject := actor.recent(self.name, self.reads_own_mount)):
            self.look(actor, subject)

    def begin_subject(self, actor: Actor, remove: Callable[[Actor, str], None]) -> str:
        """Also discards old ones, which gives clean-up its work and keeps the disks small."""
        while len(actor.kept) > KEPT_FOR_A_WHILE:
            old = actor.kept.pop(0)
            if actor.random.random() >= KEPT_TO_THE_END:
                self.look(actor, old)
                actor.call(old, "discard", lambda: remove(actor, old))
        subject = f"{self.name}/{actor.unique()}"
        actor.kept.append(subject)
        actor.announce(subject)
        return subject
