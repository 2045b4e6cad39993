"""Random overwrites with fsync on a nearly full cluster, on default timers.

    sudo /usr/bin/python3 tests/benchmarks/room.py [--capacity MIB...] [--full PERCENT...]

Three chunkservers of one capacity hold an image that fills that share of it. Writers overwrite 4
to 64 KiB at a time, each followed by fsync, until they have written ten times the capacity. It
exits 1 if a call fails, or if a figure at 80% misses its target. TEST_BIN names the programs'
folder.
"""
import argparse
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import rig
from harness import Background
from overwriting import Image
from rig import MIB

TARGETS_UP_TO = 80  # percent full
LEAST_RATE_SHARE = 0.7
LONGEST_SYNC = 2.0  # seconds
MOST_WRITTEN = 4.0


class Figures(NamedTuple):
    rates: list[float]  # of each tenth, in MiB/s
    longest: float  # a write and its fsync, in seconds
    written: float  # bytes to one copy's disk for each of the program's, in the busiest tenth
    extents: int

    def rate_share(self) -> float:
        return self.rates[9] / self.rates[1]

    def meet_targets(self) -> bool:
        return (self.rate_share() >= LEAST_RATE_SHARE and self.longest <= LONGEST_SYNC
                and self.written <= MOST_WRITTEN)


def disk_writes(cluster: rig.Cluster) -> float:
    """What the kernel has counted for one chunkserver, on average."""
    texts = [Path(f"/proc/{server.pid}/io").read_text() for server in cluster.chunkservers]
    return sum(map(int, re.findall(r"^write_bytes: (\d+)", "".join(texts), re.M))) / len(texts)


def overwrite(image: Image, size: int) -> float:
    """Returns the longest that a write and its fsync took."""
    longest = 0.0
    while size > 0:
        start = time.monotonic()
        size -= image.overwrite()
        image.sync()
        longest = max(longest, time.monotonic() - start)
    return longest


def measure(folder: Path, capacity: int, full: int, writers: int, times: float) -> Figures:
    """Each writer has an image of its own."""
    tenth = int(capacity * times / 10)
    with rig.cluster(folder, 3, capacity=capacity) as cluster:
        mount = cluster.mount()
        images = [Image(mount / f"image{number}", capacity * full // 100 // writers, number)
                  for number in range(writers)]
        rates, longest, written = [], 0.0, 0.0
        for _ in range(10):
            start, before = time.monotonic(), disk_writes(cluster)
            running = [Background(overwrite, image, tenth // writers) for image in images]
            longest = max(longest, *(each.result(24 * 3600) for each in running))
            rates.append(tenth / MIB / (time.monotonic() - start))
            written = max(written, (disk_writes(cluster) - before) / tenth)
            print(f"tenth {len(rates)}: {rates[-1]:.1f} MiB/s", file=sys.stderr)
        extents = cluster.status()["chunks"]["extents"]
        reader = cluster.mount()
        for image in images:
            image.close()
            image.check(reader / image.path.name)
        return Figures(rates, longest, written, extents)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--capacity", type=int, nargs="+", default=[100, 1000], metavar="MIB")
    parser.add_argument("--full", type=int, nargs="+", default=[80, 95], metavar="PERCENT")
    parser.add_argument("--writers", type=int, default=4)
    parser.add_argument("--times", type=float, default=10, help="the capacity, in overwrites")
    options = parser.parse_args()
    within = True
    print("capacity  full  2nd tenth  last tenth  last/2nd  longest fsync  written  extents")
    for capacity in options.capacity:
        for full in options.full:
            with rig.scratch() as root:
                figures = measure(root / "cluster", capacity * MIB, full, options.writers,
                                  options.times)
            missed = full <= TARGETS_UP_TO and not figures.meet_targets()
            print(f"{capacity:4} MiB  {full:3}%  {figures.rates[1]:3.1f} MiB/s  "
                  f"{figures.rates[9]:4.1f} MiB/s  {figures.rate_share():8.0%}  "
                  f"{figures.longest:11.2f} s  {figures.written:7.2f}  {figures.extents:7}"
                  f"{'  MISSED' if missed else ''}", flush=True)
            within &= not missed
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main())
