"""How long calls stall when one of four chunkservers is killed or goes silent, on default timers.

    sudo /usr/bin/python3 tests/benchmarks/stalls.py [--rounds N]

It exits 1 if a call fails, or if a stall is over its limit. TEST_BIN names the programs' folder.
"""
import argparse
import contextlib
import itertools
import os
import sys
import threading
import time
from pathlib import Path
from typing import Any, Callable, Iterator

import rig
from harness import Background
from rig import MIB

COLD_MIB = 64
LIMITS = {"kill": 3.0, "pause": 10.0}  # seconds
WARM_UP = 1.5

Calls = Iterator[Callable[[], Any]]


def large_writes(folder: Path) -> Calls:
    data = os.urandom(MIB)
    while True:
        with open(folder / "large", "wb", buffering=0) as file:
            yield from itertools.repeat(lambda: file.write(data), 32)
            yield file.close


def synced_appends(folder: Path) -> Calls:
    with open(folder / "log", "ab", buffering=0) as file:
        yield from itertools.repeat(lambda: (file.write(bytes(1000)), os.fsync(file.fileno())))


def small_files(folder: Path) -> Calls:
    for number in itertools.count():
        yield lambda: (folder / f"small{number}").write_bytes(bytes(5000))


def uncached_reads(folder: Path) -> Calls:
    with open(folder / "cold", "rb", buffering=0) as file:
        for number in itertools.cycle(range(COLD_MIB)):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            yield lambda: os.pread(file.fileno(), MIB, number * MIB)


def longest_call(calls: Calls, stop: threading.Event) -> float:
    longest = 0.0
    with contextlib.closing(calls):
        for call in calls:
            start = time.monotonic()
            call()
            longest = max(longest, time.monotonic() - start)
            if stop.wait(0.01):
                break
    return longest


def measure(folder: Path, loss: str) -> dict[str, float]:
    """The victim is the server with the most open chunks."""
    with rig.cluster(folder, 4) as cluster:
        writer, reader = cluster.mount().path, cluster.mount("read_cache=8MiB").path
        (writer / "cold").write_bytes(os.urandom(COLD_MIB * MIB))
        stop = threading.Event()
        loads = {load.__name__: Background(longest_call, load(path), stop) for load, path in [
            (large_writes, writer), (synced_appends, writer), (small_files, reader),
            (uncached_reads, reader)]}
        time.sleep(WARM_UP)
        victim = max(cluster.chunkservers, key=lambda each: len(list(each.data.glob("*/*.open"))))
        getattr(victim, loss)()
        time.sleep(LIMITS[loss])
        stop.set()
        return {name: load.result() for name, load in loads.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    within = True
    with rig.scratch() as root:
        for loss, limit in LIMITS.items():
            results = [measure(root / f"{loss}{number}", loss) for number in range(rounds)]
            for name in results[0]:
                longest = max(result[name] for result in results)
                print(f"{loss:5}  {name:15} {longest:6.2f} s  (limit {limit:g} s)", flush=True)
                within &= longest <= limit
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main())
