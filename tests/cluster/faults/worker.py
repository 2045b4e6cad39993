"""The process that runs every workload on one mount, until SIGTERM."""
import argparse
import contextlib
import fcntl
import os
import signal
import threading
import time
import traceback
from pathlib import Path

from harness.mount import CONTROL_COUNTERS, COUNTERS_LAYOUT, Counters

from .actor import WORK, Actor, Failed, Recorder
from .history import LAPSE, Event
from .workloads import WORKLOADS, Role

POLL = 0.05


def play(actor: Actor, role: Role) -> None:
    while actor.rest(POLL / 5):
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(actor.entered())
            except OSError:
                actor.rest(POLL)
                continue
            try:
                role(actor)
            except Failed:
                actor.rest(POLL)


def watch_session(mount: Path, recorder: Recorder, done: threading.Event) -> None:
    """Records each time within which the mount went from one session to the next."""
    def note_lapse(start: float) -> None:
        recorder.add(Event("", mount.name, "", LAPSE, start, start, time.monotonic()))

    while not done.wait(POLL):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            seen = time.monotonic()
            fd = os.open(mount / WORK, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, fd)
            known, last = None, False
            try:
                while not last:
                    last = done.wait(0 if known is None else POLL)
                    asked = time.monotonic()
                    raw = fcntl.ioctl(fd, CONTROL_COUNTERS, bytes(COUNTERS_LAYOUT.size))
                    session = Counters(*COUNTERS_LAYOUT.unpack(raw)).session
                    if session and known not in (None, session):
                        note_lapse(seen)
                    known, seen = session, asked if session else seen
            finally:
                if known == 0:
                    note_lapse(seen)


def give_up(failure: threading.ExceptHookArgs) -> None:
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in "mount", "board", "history":
        parser.add_argument(name, type=Path)
    parser.add_argument("seed", type=int)
    parser.add_argument("workloads", nargs="+", choices=WORKLOADS)
    options = parser.parse_args()

    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    threading.excepthook = give_up
    recorder = Recorder(options.history)
    stopping, done = threading.Event(), threading.Event()
    watcher = threading.Thread(target=watch_session, args=(options.mount, recorder, done))
    threads = [threading.Thread(target=play, args=(
        Actor(name, options.mount, options.board, options.seed, recorder, stopping), role))
        for workload in options.workloads for name, role in WORKLOADS[workload].roles().items()]
    for thread in watcher, *threads:
        thread.start()
    signal.sigwait({signal.SIGTERM})
    stopping.set()
    for thread in threads:
        thread.join()
    done.set()
    watcher.join()


if __name__ == "__main__":
    main()
