"""How long calls pause while a mount's daemon is restarted, or replaced after a kill."""
import argparse
import fcntl
import os
import resource
import statistics
import threading
import time
from typing import Callable

import rig


def longest_call(fd: int, event: Callable[[], object]) -> float:
    """Each of these reads reaches the daemon, and the first after the event needs the master."""
    done = threading.Event()
    longest = 0.0

    def read() -> None:
        nonlocal longest
        while not done.wait(0.001):
            began = time.monotonic()
            os.pread(fd, 1, 0)
            longest = max(longest, time.monotonic() - began)

    reader = threading.Thread(target=read)
    reader.start()
    event()
    os.pread(fd, 1, 0)
    time.sleep(2)  # the new daemon gets the leases of all open files meanwhile
    done.set()
    reader.join()
    return longest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=10_000, help="that are open")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    most = max(arguments.files + 100, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with rig.scratch() as root, rig.cluster(root / "gfsfs") as cluster:
        mount = cluster.mount()
        (mount / "probe").write_bytes(b"x")
        fds = [os.open(mount / str(n), os.O_CREAT | os.O_RDWR) for n in range(arguments.files)]
        for fd in fds[::10]:
            fcntl.flock(fd, fcntl.LOCK_EX)
        fds.append(os.open(mount / "probe", os.O_RDONLY | os.O_DIRECT))
        for name, event in ("restart", mount.restart), ("kill", mount.crash):
            pauses = [1000 * longest_call(fds[-1], event) for _ in range(arguments.rounds)]
            print(f"{name}, with {arguments.files:,} open files, a tenth of them locked: the "
                  f"longest call took {statistics.median(pauses):,.0f} ms "
                  f"(worst round {max(pauses):,.0f})")
        for fd in fds:
            os.close(fd)


if __name__ == "__main__":
    main()
