"""One run: workloads under faults, then healing, then the verdict."""
import collections
import contextlib
import json
import signal
import sys
import threading
import time
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Iterator, Sequence

from harness import Background, Mount, Process, Result, wait_until

from . import damage
from .actor import AUDITOR, WORK, Actor, Failed, Recorder
from .excuses import is_excused, note_full_clusters
from .history import LAPSE, History, Violation
from .kinds import Kind
from .schedule import Schedule
from .site import Site
from .workloads import WORKLOADS

VIOLATIONS_SHOWN = 3
TESTS = Path(__file__).resolve().parents[1]


def violations(history: History) -> Iterator[Violation]:
    note_full_clusters(history)
    for event in history.events:
        if event.error and not is_excused(event, history):
            yield Violation(f"no promise allows this {event.error}", event)
    for subject, events in history.subjects().items():
        yield from WORKLOADS[subject.partition("/")[0]].check(events, history)


def has_verdict(fsck: Result) -> bool:
    """On these timers a mere stall makes a chunkserver suspect, or brings another leader."""
    if not fsck.stdout:
        return not any(words in fsck.stderr for words in ("knows no check", "was interrupted"))
    report = json.loads(fsck.stdout)
    kinds = {fault["kind"] for fault in report["faults"]}
    return report["metadata"]["faults"] > 0 or kinds != {"unread"}


@dataclass
class Trial:
    site: Site
    kinds: Sequence[Kind]
    seed: int
    faults: int
    interval: float = 0.4  # seconds between the starts of faults, on average
    workloads: Sequence[str] = tuple(WORKLOADS)

    def run(self) -> str:
        """Returns a summary, or raises AssertionError with the seed and the history."""
        self._history = History("writebehind" in self.site.shape.mount_options)
        self._origin = time.monotonic()
        self._board = self.site.folder / "board"
        self._workers: list[Process] = []
        try:
            with self.site.running():
                self._work_under_faults()
                self._audit(self.site.mounts)
                self._heal()
                self._audit([self.site.add_mount()])
                self.site.check_healed()
            self._judge()
        except AssertionError as error:
            self._save_history()
            raise AssertionError(f"with --seed {self.seed} --faults {self.faults}: {error}\n"
                                 f"--keep keeps the logs and history.txt in {self.site.folder}"
                                 ) from error.__context__
        return self._summary()

    def _work_under_faults(self) -> None:
        self._board.mkdir()
        work = self.site.mounts[0] / WORK
        work.mkdir()
        self.site.prepare(work)
        for name in self.workloads:
            (work / name).mkdir()
        self.site.mounts[0].remount()
        try:
            for mount in self.site.mounts:
                self._start_worker(mount)
            Schedule(self._history.windows).run(self.site, self.kinds, self.seed, self.faults,
                                                self.interval)
            for worker in self._workers:
                worker.send(signal.SIGTERM)
            for worker in self._workers:
                assert worker.wait() == 0, f"{worker.name} failed:\n{worker.log()}"
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self._abort_calls()}") from None
        finally:
            for worker in self._workers:
                worker.send(signal.SIGKILL)
                self._history.load(worker.log_path.with_suffix(".calls"))

    def _start_worker(self, mount: Mount) -> None:
        worker = Process(f"the worker on {mount.name}", self.site.folder / f"on-{mount.name}.log")
        calls = worker.log_path.with_suffix(".calls")
        calls.touch()
        worker.launch([sys.executable, "-B", "-m", "faults.worker", mount, self._board, calls,
                       self.seed, *self.workloads], {"PYTHONPATH": str(TESTS)})
        self._workers.append(worker)
        wait_until(lambda: calls.stat().st_size or not worker.running, f"{worker.name} to start")

    def _abort_calls(self) -> str:
        """Kills the mounts, which ends the calls that are stuck, and names those."""
        now = time.monotonic()
        stuck = History(False)
        for mount in self.site.mounts:
            mount.kill()
        for worker in self._workers:
            worker.send(signal.SIGTERM)
            worker.wait()
            stuck.load(worker.log_path.with_suffix(".calls"))
        return "\n".join(["the last faults, and the calls that were under way:", *(
            each.describe(self._origin) for each in self._history.windows[-10:]
            + [event for event in stuck.events if event.start < now < event.end])])

    def _audit(self, mounts: Sequence[Mount]) -> None:
        path = self.site.folder / "audit.calls"
        subjects = [subject for subject, events in self._history.subjects().items()
                    if not any(event.call == "discard" for event in events)]

        def look_at_all(mount: Mount, recorder: Recorder) -> None:
            actor = Actor(AUDITOR, mount.path, self._board, self.seed, recorder, threading.Event())
            for subject in subjects:
                with actor.entered(), contextlib.suppress(Failed):
                    WORKLOADS[subject.partition("/")[0]].look(actor, subject)

        with contextlib.closing(Recorder(path)) as recorder:
            for mount in mounts:
                audit = Background(look_at_all, mount, recorder)
                if not audit.done(60 + len(subjects) / 10):
                    self._judge(f"reading everything through {mount.name} does not end")
                audit.result()
        self._history.load(path)
        path.unlink()

    def _heal(self) -> None:
        """Without any command: the only ones that run before the last just ask."""
        site = self.site
        checks: list[Result] = []

        def is_checked() -> bool:
            if (damage.still_harmed(site) or site.gfsfs("status").returncode
                    or site.cluster.status()["chunks"]["open"]):
                return False
            checks.append(site.gfsfs("fsck", "--json"))
            return has_verdict(checks[-1])

        try:
            wait_until(is_checked, "the cluster to heal")
        except AssertionError as error:
            self._judge(f"{error}; copies differ of {damage.still_harmed(site)}\n"
                        f"{site.gfsfs('status').stdout}{checks[-1:]}")
        if checks[-1].returncode:
            self._judge(f"fsck fails:\n{checks[-1].stdout}{checks[-1].stderr}")

    def _judge(self, trouble: str = "") -> None:
        found = sorted(violations(self._history), key=lambda violation: violation.event.end)
        lines = [trouble] if trouble else []
        if found:
            lines.append(f"{len(found)} violations of the promises")
        firsts: dict[tuple[str, str], Violation] = {}
        for violation in found:
            firsts.setdefault((violation.event.subject.partition("/")[0], violation.event.error),
                              violation)
        for what, event in list(firsts.values())[:VIOLATIONS_SHOWN]:
            lines += ["", f"{event.subject}: {what}", *self._history.excerpt(event, self._origin)]
        for name in self.workloads:
            if not any(event.subject.startswith(f"{name}/") and event.promise and not event.error
                       for event in self._history.events):
                lines.append(f"the workload {name} got nothing done")
        if lines:
            raise AssertionError("\n".join(lines))

    def _save_history(self) -> None:
        entries = sorted([*self._history.events, *self._history.windows], key=lambda e: e.start)
        began = datetime.now(timezone.utc) - timedelta(seconds=time.monotonic() - self._origin)
        with open(self.site.folder / "history.txt", "w") as file:
            print(f"start and end, in seconds from {began}", file=file)
            file.writelines(entry.describe(self._origin) + "\n" for entry in entries)

    def _summary(self) -> str:
        events = self._history.events
        errors = collections.Counter(event.error for event in events if event.error)
        lapses = sum(window.excuses == LAPSE for window in self._history.windows)
        return (f"seed {self.seed}: {self.faults} faults in {time.monotonic() - self._origin:.0f} "
                f"s, {len(events)} calls of which {sum(e.call == 'look' for e in events)} checked "
                f"reads, {lapses} lost sessions, {len(self.site.harmed)} damaged chunks, "
                f"allowed errors {dict(errors)}, no violation")
