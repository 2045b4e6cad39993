"""Waiting for conditions instead of for seconds."""
import multiprocessing
import threading
import time
from typing import Any, Callable, Optional, TypeVar

T = TypeVar("T")

PATIENCE = 60.0  # seconds; enough for a sanitized build on a loaded machine


def wait_until(condition: Callable[[], T], what: str = "", timeout: float = PATIENCE) -> T:
    """Returns the first true value of `condition`; fails, naming `what`, if none comes."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout:g} s in vain for {what or 'a condition'}")
        time.sleep(pause)
        pause = min(pause * 1.3, 0.1)
    return value


def errno_of(function: Callable[..., Any], *arguments: Any) -> Optional[int]:
    """The errno with which the call fails, or None if it succeeds."""
    try:
        function(*arguments)
    except OSError as error:
        return error.errno
    return None


class Background:
    """A call that may block, on a thread of its own."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._value: Any = None
        self._error: Optional[BaseException] = None
        self._thread = threading.Thread(target=self._run, args=(function, arguments), daemon=True)
        self._thread.start()

    def _run(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        try:
            self._value = function(*arguments)
        except BaseException as error:
            self._error = error

    def done(self, within: float = 0) -> bool:
        self._thread.join(within)
        return not self._thread.is_alive()

    def result(self, timeout: float = PATIENCE) -> Any:
        """What the call returned; raises what it raised."""
        assert self.done(timeout), f"the call is still blocked after {timeout:g} s"
        if self._error:
            raise self._error
        return self._value


class Forked:
    """A call in a process of its own, which fcntl locks and signals need."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.process = multiprocessing.get_context("fork").Process(target=function, args=arguments)
        self.process.start()

    def done(self, within: float = 0) -> bool:
        self.process.join(within)
        return not self.process.is_alive()

    def result(self, timeout: float = PATIENCE) -> None:
        """Fails unless the call returned."""
        assert self.done(timeout), f"the call is still blocked after {timeout:g} s"
        assert self.process.exitcode == 0, "the call failed: see the captured standard error"
