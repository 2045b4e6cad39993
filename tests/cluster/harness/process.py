"""The programs under test, as processes."""
import contextlib
import os
import re
import signal
import tempfile
from pathlib import Path
from typing import NamedTuple, Optional, Sequence

from .launcher import link
from .waiting import PATIENCE, wait_until

REPOSITORY = Path(__file__).resolve().parents[3]
BIN = Path(os.environ.get("TEST_BIN", REPOSITORY / "build/bin")).resolve()

SANITIZER_STATUS = 99
CRASH_STATUSES = (SANITIZER_STATUS, -signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS,
                  -signal.SIGFPE, -signal.SIGILL, -signal.SIGTRAP)
CRASH_TEXT = re.compile(r"(ERROR|WARNING): \w+Sanitizer|: runtime error: |GLib-CRITICAL|"
                        r"the daemon crashed")


def program(name: str) -> Path:
    assert (BIN / name).exists(), f"{BIN / name} is missing: build it, or set TEST_BIN"
    return BIN / name


def is_sanitized_build() -> bool:
    return (BIN / "gfsfs").exists() and b"__asan_init" in (BIN / "gfsfs").read_bytes()


def sanitizer_environment(reports: Path) -> dict[str, str]:
    """UBSan can only write to standard error, so it aborts, and ASan reports that in `reports`."""
    return {
        "ASAN_OPTIONS": f"exitcode={SANITIZER_STATUS}:handle_abort=1:log_path={reports}/asan:"
                        "quarantine_size_mb=16:malloc_context_size=12",
        "UBSAN_OPTIONS": "print_stacktrace=1:abort_on_error=1",
        "G_SLICE": "always-malloc",
        "G_DEBUG": "fatal-criticals",
    }


def spawn(argv: Sequence[object], env: Optional[dict[str, str]], out: Path, err: Path) -> int:
    words = [os.fsdecode(word) if isinstance(word, bytes) else str(word) for word in argv]
    return link.call("spawn", words, {**os.environ, **(env or {})}, str(out), str(err))


class Process:
    """A program that runs until it is told to stop, and can be started again.

    Ending in a way that the test neither caused nor waited for is a problem, which fails the test.
    """

    def __init__(self, name: str, log_path: Path) -> None:
        self.name = name
        self.log_path = log_path
        self.launched = 0  # the pid of the command
        self._end: Optional[tuple[int, int]] = None  # that pid and its status, once they are known
        self._expected = False  # to be running
        self._problems: list[str] = []
        self._log_checked = 0
        self._log_before_launch = 0  # its length

    def launch(self, argv: Sequence[object], env: Optional[dict[str, str]] = None) -> None:
        assert not self.running, f"{self.name} is running already"
        self._note_end()
        self._log_before_launch = len(self.log())
        self.launched = spawn(argv, env, self.log_path, self.log_path)
        self._end = None
        self._expected = True

    @property
    def pid(self) -> int:
        """Of the process that does the work."""
        return self.launched

    @property
    def status(self) -> Optional[int]:
        """The exit status, or minus the signal; None while it runs.

        It is remembered, since in a long run another process gets the same pid.
        """
        if not self._end or self._end[0] != self.launched:
            status = link.call("status", self.launched)
            self._end = None if status is None else (self.launched, status)
        return self._end[1] if self._end else None

    @property
    def running(self) -> bool:
        return self.launched != 0 and self.status is None

    def log(self) -> str:
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""

    def log_of_run(self) -> str:
        """The part of the log that is from the latest start."""
        return self.log()[self._log_before_launch:]

    def send(self, number: int) -> None:
        if self.running:
            with contextlib.suppress(ProcessLookupError):  # it has just ended
                os.kill(self.launched, number)

    def wait(self, timeout: float = PATIENCE) -> int:
        """Waits for an end that the test expects, and returns the status."""
        wait_until(lambda: not self.running, f"{self.name} to exit", timeout)
        status = self.status
        assert status is not None
        if self._expected and status in CRASH_STATUSES:
            self._problems.append(f"{self.name} crashed with status {status}")
        self._expected = False
        return status

    def kill(self) -> None:
        """SIGKILL, as in a crash."""
        self._note_end()
        if self._expected:
            self.send(signal.SIGKILL)
            self.wait()

    def stop(self, timeout: float = PATIENCE) -> None:
        """SIGTERM, which must lead to status 0."""
        self._note_end()
        if self._expected:
            # In this order: LeakSanitizer stops the exiting process with a signal, and waits for
            # ever if a late SIGCONT cancels that.
            self.send(signal.SIGCONT)
            self.send(signal.SIGTERM)
            status = self.wait(timeout)
            assert status == 0, f"{self.name} answered SIGTERM with status {status}"

    def pause(self) -> None:
        """SIGSTOP: the process goes silent, with its connections open."""
        self.send(signal.SIGSTOP)
        wait_until(lambda: self._thread_states() <= {"T"}, f"{self.name} to pause")

    @property
    def paused(self) -> bool:
        return "T" in self._thread_states()

    def resume(self) -> None:
        self.send(signal.SIGCONT)

    def peak_memory(self) -> int:
        """The most resident bytes so far."""
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024

    def take_problems(self) -> list[str]:
        """What has gone wrong since the last call."""
        self._note_end()
        log = self.log()
        if found := CRASH_TEXT.search(log, self._log_checked):
            start = log.rfind("\n", 0, found.start()) + 1
            self._problems.append(f"{self.name} reported:\n{log[start:start + 6000]}")
        self._log_checked = len(log)
        problems, self._problems = self._problems, []
        return problems

    def _note_end(self) -> None:
        if self._expected and not self.running:
            self._expected = False
            self._problems.append(f"{self.name} ended by itself with status {self.status}")

    def _thread_states(self) -> set[str]:
        try:
            return {path.read_text().rpartition(")")[2].split()[0]
                    for path in Path(f"/proc/{self.pid}/task").glob("*/stat")}
        except OSError:
            return {"exiting"}


class Result(NamedTuple):
    returncode: int
    stdout: str
    stderr: str


def run(*argv: object, status: Optional[int] = 0, env: Optional[dict[str, str]] = None,
        timeout: float = 2 * PATIENCE) -> Result:
    """Runs a command, which must exit with `status`; None allows anything but a crash."""
    __tracebackhide__ = True
    command = " ".join(map(str, argv))
    with tempfile.TemporaryDirectory(dir=link.root) as folder:
        outputs = Path(folder, "out"), Path(folder, "err")
        pid = spawn(argv, env, *outputs)
        try:
            wait_until(lambda: link.call("status", pid) is not None, f"`{command}`", timeout)
        except BaseException:
            link.call("signal_group", pid, signal.SIGKILL)
            raise
        result = Result(link.call("status", pid),
                        *(os.fsdecode(path.read_bytes()) for path in outputs))
    crashed = result.returncode in CRASH_STATUSES or CRASH_TEXT.search(result.stderr)
    if crashed or status not in (None, result.returncode):
        raise AssertionError(f"`{command}` gave status {result.returncode}\n"
                             f"{result.stdout[-4000:]}{result.stderr[-4000:]}")
    return result


def gfsfs(*arguments: object, status: Optional[int] = 0,
          env: Optional[dict[str, str]] = None) -> Result:
    __tracebackhide__ = True
    return run(program("gfsfs"), *arguments, status=status, env=env)


def gfsfs_until(*arguments: object, status: int = 0, saying: str = "") -> Result:
    """For an outcome that depends on servers' answering one another within a second or so."""
    __tracebackhide__ = True
    results = []

    def has_come() -> bool:
        results.append(last := gfsfs(*arguments, status=None))
        return last.returncode == status and saying in last.stdout + last.stderr

    try:
        wait_until(has_come, f"`gfsfs {arguments[0]}` to give status {status} and say '{saying}'")
    except AssertionError as error:
        raise AssertionError(f"{error}: {results[-1:]}") from None
    return results[-1]


def shell(script: str, **variables: object) -> str:
    """Runs a bash script in an empty folder, stopping at its first failure. Returns its output."""
    __tracebackhide__ = True
    with tempfile.TemporaryDirectory(dir=link.root) as folder:
        return run("env", "-C", folder, "bash", "-euxo", "pipefail", "-c", script,
                   env={name: str(value) for name, value in variables.items()}).stdout


def daemons() -> list[int]:
    """The processes that commands of this test have left running."""
    return link.call("daemons")
