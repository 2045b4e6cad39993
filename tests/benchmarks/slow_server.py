"""Reads and synced writes while the disk of one of four chunkservers takes 1 s, on default timers.

    sudo /usr/bin/python3 tests/benchmarks/slow_server.py [--seconds N]

It exits 1 if, from 10 s after the disk has turned slow, a 99th percentile is over 3 times the
healthy one. TEST_BIN names the programs' folder.
"""
import argparse
import os
import random
import sys
import time
from typing import Any, Callable

import rig
from harness import Background
from lagging import Lag
from latencies import measure, percentile
from rig import MIB

FILE_MIB = 64
LAG_MS = 1000
GRACE = 10
LIMIT = 3
WRITERS = 3


def run_all(calls: dict[str, list[Callable[[], Any]]], seconds: float) -> dict[str, list[float]]:
    runs = {name: [Background(measure, call, seconds, 0.005) for call in group]
            for name, group in calls.items()}
    time.sleep(seconds)
    return {name: sorted(each for run in group for each in run.result())
            for name, group in runs.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=15, help="of each measurement")
    seconds = parser.parse_args().seconds
    with rig.scratch() as root, rig.cluster(root / "cluster", 4) as cluster:
        slow = cluster.chunkservers[0]
        lag = Lag(slow)
        slow.restart()
        cluster.wait_healthy()
        reader = cluster.mount("read_cache=1MiB")
        (reader / "cold").write_bytes(os.urandom(FILE_MIB * MIB))
        cold = os.open(reader / "cold", os.O_RDONLY | os.O_DIRECT)
        logs = [os.open(cluster.mount() / f"log{number}", os.O_CREAT | os.O_WRONLY | os.O_DSYNC)
                for number in range(WRITERS)]
        calls: dict[str, list[Callable[[], Any]]] = {
            "4 KiB read": [lambda: os.pread(cold, 4096, random.randrange(FILE_MIB * 256) * 4096)],
            "4 KiB synced write": [lambda fd=fd: os.write(fd, bytes(4096)) for fd in logs]}
        run_all(calls, 1)
        healthy = run_all(calls, seconds)
        with lag:
            lag.set(LAG_MS)
            run_all(calls, GRACE)
            beside = run_all(calls, seconds)
            print(*cluster.status()["problems"], sep="\n")
        for fd in cold, *logs:
            os.close(fd)
    within = True
    for name in calls:
        before, after = percentile(healthy[name], 99), percentile(beside[name], 99)
        print(f"{name:20} 99th percentile: healthy {before:.2f} ms, beside the slow disk "
              f"{after:.2f} ms, {after / before:.1f} times (limit {LIMIT}); "
              f"longest {beside[name][-1]:.0f} ms")
        within &= after <= LIMIT * before
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main())
