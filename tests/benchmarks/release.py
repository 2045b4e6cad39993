"""The workloads of `speed` on this build and on the last release, in one run.

It exits 1 if this build is over 5% slower in all, or over 10% slower in a row that reads.
TEST_BIN names this build's programs, and TEST_RELEASE_BIN may name those of the release.
"""
import argparse
import contextlib
import mmap
import statistics
import sys
import time
from pathlib import Path

import rig
import workloads

from harness import release

LEAST_IN_ALL, LEAST_IN_READS = 0.95, 0.9
IDLE_SHARE, IDLE_SECONDS, MOST_SECONDS = 0.85, 0.2, 10


def cpu_ticks() -> tuple[int, int]:
    """Idle, and in all."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split(maxsplit=9)[1:9]]
    return ticks[3], sum(ticks)


def settle(mib: int) -> None:
    """Two things would each halve a rate in some rounds and not in others, and hide a difference
    of 10%. Chunkservers may still be hashing what the step before wrote. And a virtual machine may
    have given its free memory back to the host, which makes new pages of the page cache dear."""
    end = time.monotonic() + MOST_SECONDS
    while time.monotonic() < end:
        before = cpu_ticks()
        time.sleep(IDLE_SECONDS)
        idle, total = (now - then for now, then in zip(cpu_ticks(), before))
        if idle >= IDLE_SHARE * total:
            break
    mmap.mmap(-1, 4 * mib * rig.MIB, mmap.MAP_PRIVATE | mmap.MAP_POPULATE).close()


def measure(options: argparse.Namespace) -> dict[str, dict[str, float]]:
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        def start(name: str) -> tuple[str, str]:
            cluster = stack.enter_context(rig.cluster(root / name))
            return str(cluster.mount(options.options)), str(cluster.mount(options.options))

        with release.programs_from(release.build(root / "source")):
            systems = {"release": start("release")}
        systems["build"] = start("build")
        return workloads.compare(systems, options.only or workloads.GROUPS, options.rounds,
                                 options.mib, lambda: settle(options.mib))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--only", action="append", choices=workloads.GROUPS)
    parser.add_argument("--mib", type=int, default=256, help="size of the large file")
    parser.add_argument("--options", default="", help="for the mounts, such as writebehind")
    rates = measure(parser.parse_args())
    ratios = {}
    print(f"| Workload | {release.COMMIT} | This build | Ratio |\n| --- | ---: | ---: | ---: |")
    for name, rate in rates.items():
        assert rate["release"] and rate["build"], f"{name}: the data came back wrong"
        ratios[name] = rate["build"] / rate["release"]
        print(f"| {name} | {rate['release']:,.0f} | {rate['build']:,.0f} | {ratios[name]:.2f} |")
    in_all = statistics.geometric_mean(ratios.values())
    print(f"| Geometric mean | | | {in_all:.2f} |")
    return int(in_all < LEAST_IN_ALL or
               any(ratio < LEAST_IN_READS for name, ratio in ratios.items() if "read" in name))


if __name__ == "__main__":
    sys.exit(main())
