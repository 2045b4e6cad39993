"""A process beside pytest that starts all others, times the tests and cleans up.

Pytest cannot do these itself. A child closes the descriptors that it inherits, and closing a file
in a mount flushes it, which would wait for the very server that is being started. A test that is
stuck in a mount may hold the interpreter's lock. And pytest may be killed.

Daemons that detach become the launcher's children, so their exit status is seen too.
"""
import contextlib
import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import Any, Optional

from . import mount_table

PR_SET_CHILD_SUBREAPER = 36
CLONE_NEWNET = 0x40000000
ALARM_REPEAT = 15  # seconds; a test may get stuck again while it unwinds


def enter_namespace(fd: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(fd, CLONE_NEWNET) != 0:
        raise OSError(ctypes.get_errno(), "setns failed")


class Launcher:
    """The far side. Each public method is a request."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._pytest = os.getppid()
        self._started: set[int] = set()
        self._statuses: dict[int, int] = {}
        self._daemon_statuses: list[tuple[int, int]] = []
        self._deadline: Optional[float] = None
        self._expired = False

    def spawn(self, argv: list[str], env: dict[str, str], out: str, err: str) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
        pid = os.posix_spawnp(
            argv[0], argv, env, setsid=True, setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
            file_actions=[(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                          (os.POSIX_SPAWN_OPEN, 1, out, flags, 0o644),
                          (os.POSIX_SPAWN_OPEN, 2, err, flags, 0o644)])
        self._started.add(pid)
        self._statuses.pop(pid, None)
        return pid

    def status(self, pid: int) -> Optional[int]:
        return self._statuses.get(pid)

    def signal_group(self, pid: int, number: int) -> None:
        if pid in self._started:
            os.killpg(pid, number)

    def daemons(self) -> list[int]:
        """The running processes that detached from a command that was started here."""
        return [pid for pid in self._children() if pid not in self._started]

    def take_daemon_statuses(self) -> list[tuple[int, int]]:
        statuses, self._daemon_statuses = self._daemon_statuses, []
        return statuses

    def join_network(self, namespace: str) -> None:
        with open(namespace) as file:
            enter_namespace(file.fileno())

    def set_alarm(self, seconds: Optional[float]) -> bool:
        """Returns whether the previous alarm went off."""
        self._deadline = time.monotonic() + seconds if seconds else None
        expired, self._expired = self._expired, False
        return expired

    def _children(self) -> list[int]:
        found = []
        for name in filter(str.isdigit, os.listdir("/proc")):
            with contextlib.suppress(OSError):
                parent = Path(f"/proc/{name}/stat").read_bytes().rpartition(b")")[2].split()[1]
                if int(parent) == os.getpid():
                    found.append(int(name))
        return found

    def _reap(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                pid, status = ended[0], os.waitstatus_to_exitcode(ended[1])
                self._statuses[pid] = status
                if pid not in self._started:
                    self._daemon_statuses.append((pid, status))
                self._started.discard(pid)

    def _sound_alarm(self) -> None:
        self._expired = True
        self._deadline = time.monotonic() + ALARM_REPEAT
        os.kill(self._pytest, signal.SIGALRM)
        mount_table.abort_below(self._root)

    def _serve(self) -> None:
        while os.getppid() == self._pytest:
            if self._deadline and time.monotonic() > self._deadline:
                self._sound_alarm()
            asked = select.select([sys.stdin], [], [], 0.25)[0]
            self._reap()
            if not asked:
                continue
            line = sys.stdin.readline()
            if not line.strip():
                return
            serial, method, arguments = json.loads(line)
            try:
                reply = [serial, getattr(self, method)(*arguments), None]
            except OSError as error:
                reply = [serial, None, [error.errno, error.strerror, error.filename]]
            print(json.dumps(reply), flush=True)

    def _clean_up(self) -> None:
        deadline = time.monotonic() + 10
        while (children := self._children()) and time.monotonic() < deadline:
            for pid in children:
                os.kill(pid, signal.SIGKILL)
            mount_table.abort_below(self._root)
            time.sleep(0.02)
            self._reap()
        mount_table.abort_below(self._root, kind="")
        still_mounted = any(e.target.is_relative_to(self._root) for e in mount_table.entries())
        if not still_mounted and not (self._root / "keep").exists():
            shutil.rmtree(self._root, ignore_errors=True)


def main() -> None:
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    launcher = Launcher(Path(sys.argv[1]))
    try:
        launcher._serve()
    finally:
        launcher._clean_up()


class Link:
    """The near side. `root` is the folder that holds all mounts, and goes away at the end."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._serial = 0

    def open(self, root: Path) -> None:
        self.root = root
        self.credentials = root / "credentials"  # see credentials.py
        self.credentials.mkdir()
        os.environ["GFSFS_CREDENTIALS"] = str(self.credentials)
        self._process = subprocess.Popen(
            [sys.executable, "-B", "-c", "from harness.launcher import main; main()", root],
            cwd=Path(__file__).parent.parent, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            text=True, start_new_session=True)

    def call(self, method: str, *arguments: Any) -> Any:
        assert self._process.stdin and self._process.stdout
        with self._lock:
            self._serial += 1
            print(json.dumps([self._serial, method, arguments]), file=self._process.stdin,
                  flush=True)
            serial = None
            while serial != self._serial:  # a timeout may have left an earlier reply unread
                serial, value, error = json.loads(self._process.stdout.readline())
        if error:
            raise OSError(*error)
        return value

    def follow_into_network(self) -> None:
        """What is started from now on is in the calling thread's network namespace."""
        self.call("join_network", f"/proc/{threading.get_native_id()}/ns/net")

    def close(self) -> None:
        self._process.communicate("\n", timeout=120)  # a fork of ours may hold the pipe open


link = Link()
