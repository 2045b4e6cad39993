"""One thread of a workload, and the recording of its calls."""
import contextlib
import errno
import itertools
import json
import os
import random
import threading
import time
from pathlib import Path
from typing import Any, Callable, Iterator, Optional

from .history import CLOSED, SYNCED, Event

WORK = "work"  # the directory of the cluster that holds one directory for each workload
AUDITOR = "auditor"  # reads every subject at the end, when nothing changes any more
RECENT = 8


class Failed(Exception):
    """A call has failed, and that is on record."""


class Recorder:
    def __init__(self, path: Path) -> None:
        self._fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)

    def add(self, event: Event) -> None:
        os.write(self._fd, json.dumps(vars(event)).encode() + b"\n")

    def close(self) -> None:
        os.close(self._fd)


class Actor:
    """Paths are relative to `root`, so that no call can reach the folder under a dead mount."""

    def __init__(self, name: str, mount: Path, board: Path, seed: int, recorder: Recorder,
                 stopping: threading.Event) -> None:
        self.name = f"{name}@{mount.name}"
        self.mount = mount
        self.random = random.Random(f"{seed} {self.name}")
        self.stopping = stopping
        self.root = -1
        self.kept: list[str] = []  # its subjects, until they are discarded
        self._board = board
        self._recorder = recorder
        self._serials = itertools.count(1)
        self._since = 0.0

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Raises OSError while nothing is mounted."""
        self._since = time.monotonic()
        self.root = os.open(self.mount / WORK, os.O_PATH)
        try:
            yield
        finally:
            os.close(self.root)

    def rest(self, seconds: float) -> bool:
        """For about that long. False once it is time to stop."""
        return not self.stopping.wait(self.random.uniform(0, 2 * seconds))

    def unique(self) -> str:
        return f"{self.name}.{next(self._serials)}"

    def announce(self, subject: str) -> None:
        """Tells readers of a subject, by a way that does not depend on the cluster."""
        with open(self._board / f"{subject.partition('/')[0]}@{self.mount.name}", "a") as board:
            board.write(subject + "\n")

    def recent(self, workload: str, own_mount: bool) -> Optional[str]:
        """One of the latest subjects, most likely the very latest, that a mount has announced."""
        boards = [path for path in sorted(self._board.glob(f"{workload}@*"))
                  if own_mount or path.name != f"{workload}@{self.mount.name}"]
        subjects = self.random.choice(boards).read_text().split()[-RECENT:] if boards else []
        if not subjects:
            return None
        return self.random.choice(subjects if self.random.random() < 0.3 else subjects[-2:])

    def call(self, subject: str, name: str, action: Callable[[], Any], change: Any = None,
             promise: str = "", keep_result: bool = False) -> Any:
        event = Event(self.name, self.mount.name, subject, name, self._since, time.monotonic(),
                      change=change, promise=promise)
        try:
            result = action()
            event.result = result if keep_result else None
            return result
        except OSError as error:
            event.error = errno.errorcode[error.errno]
            raise Failed from error
        finally:
            event.end = time.monotonic()
            self._recorder.add(event)

    @contextlib.contextmanager
    def opened(self, subject: str, path: str, flags: int, change: Any = None) -> Iterator[int]:
        """With `change`, the open creates the file."""
        fd = self.call(subject, "open", lambda: os.open(path, flags, 0o644, dir_fd=self.root),
                       change, CLOSED if change is not None else "")
        try:
            yield fd
        finally:
            self.call(subject, "close", lambda: os.close(fd), promise=CLOSED)

    def fsync(self, subject: str, fd: int) -> None:
        self.call(subject, "fsync", lambda: os.fsync(fd), promise=SYNCED)

    def read(self, path: str) -> Optional[bytes]:
        """For use inside a recorded call. None if there is no such file."""
        try:
            fd = os.open(path, os.O_RDONLY, dir_fd=self.root)
        except FileNotFoundError:
            return None
        try:
            return b"".join(iter(lambda: os.read(fd, 1 << 20), b""))
        finally:
            os.close(fd)


def write_all(fd: int, data: bytes, offset: int) -> None:
    """The error behind a short write shows in the next one."""
    while data:
        done = os.pwrite(fd, data, offset)
        data, offset = data[done:], offset + done
