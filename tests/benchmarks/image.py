"""What random writes do to a disk image: reading it at once, and after the cluster has been idle.

    sudo /usr/bin/python3 tests/benchmarks/image.py [--mib N]...

For each size, it writes an image, overwrites as many random pages as that has, and compares it with
a fresh file. It exits 1 if a goal is missed. TEST_BIN names the programs' folder.
"""
import argparse
import contextlib
import mmap
import os
import random
import statistics
import sys
import time
from pathlib import Path
from typing import Any, Callable, Iterator

import rig
from rig import MIB

PAGE = 4096
WRITES_A_SYNC = 1000
ROUNDS = 3
READS_A_TURN = 250
METADATA_CACHE = 128 * MIB
STORE_GOAL = 16 * MIB
RANDOM_GOAL, SEQUENTIAL_GOAL = 0.8, 0.7


@contextlib.contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def write_in_order(path: Path, size: int) -> None:
    data = os.urandom(MIB)
    with open(path, "wb", buffering=0) as file:
        for _ in range(size // MIB):
            file.write(data)


def stamp(page: int) -> bytes:
    return page.to_bytes(8, "big") * (PAGE // 8)


def overwrite(path: Path, size: int) -> set[int]:
    """Returns the pages that were written."""
    pages = random.Random(1).choices(range(size // PAGE), k=size // PAGE)
    with opened(path, os.O_WRONLY) as fd:
        for count, page in enumerate(pages, 1):
            os.pwrite(fd, stamp(page), page * PAGE)
            if count % WRITES_A_SYNC == 0:
                os.fsync(fd)
    return set(pages)


def random_reads(path: Path, size: int, count: int, stamped: set[int]) -> float:
    """Reads a second. O_DIRECT keeps the kernel's cache out of it."""
    pages = random.choices(range(size // PAGE), k=count)
    with opened(path, os.O_RDONLY | os.O_DIRECT) as fd, mmap.mmap(-1, PAGE) as buffer:
        start = time.monotonic()
        for page in pages:
            os.preadv(fd, [buffer], page * PAGE)
            assert page not in stamped or buffer[:8] == page.to_bytes(8, "big"), page
        return count / (time.monotonic() - start)


def sequential_read(path: Path, size: int) -> float:
    """MiB a second."""
    buffer = bytearray(MIB)
    with opened(path, os.O_RDONLY) as fd:
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        start = time.monotonic()
        while os.readv(fd, [buffer]):
            continue
        return size / MIB / (time.monotonic() - start)


def compare(what: str, goal: float, turns: int, fresh: Callable[[], float],
            image: Callable[[], float]) -> bool:
    """The two take `turns` turns in each round, so that both meet the same background work. Its
    spells last seconds, and can halve a rate."""
    rates = []
    for _ in range(ROUNDS):
        in_turn = [(fresh(), image()) for _ in range(turns)]
        rates.append([statistics.harmonic_mean(each) for each in zip(*in_turn)])
    before, after = (statistics.harmonic_mean(each) for each in zip(*rates))
    met = after >= goal * before
    print(f"  {what}: {after:,.0f} against {before:,.0f} fresh, or {after / before:.0%} "
          f"(first round {rates[0][1] / rates[0][0]:.0%}; goal {goal:.0%}"
          f"{'' if met else ', MISSED'})")
    return met


def within(what: str, size: int, goal: int) -> bool:
    met = size <= goal
    print(f"  {what}: {size / MIB:,.1f} MiB (goal {goal // MIB}{'' if met else ', MISSED'})")
    return met


def store_bytes(cluster: rig.Cluster) -> int:
    """Without `store_reserve`, which is claimed past the end of a file and holds nothing."""
    return sum(path.stat().st_size for path in cluster.master.data.iterdir())


def await_rest(cluster: rig.Cluster, calm: float) -> float:
    """Until nothing has changed for `calm` seconds. Returns how long things went on before."""
    def state() -> Any:
        chunks = cluster.status()["chunks"]
        return chunks["extents"], chunks["total"], chunks["open"], store_bytes(cluster) // MIB

    start = changed = time.monotonic()
    last = state()
    while time.monotonic() < changed + calm or last[2] > 0:
        time.sleep(1)
        if (now := state()) != last:
            last, changed = now, time.monotonic()
    return changed - start


def measure(size: int, reads: int, calm: float) -> bool:
    with rig.scratch() as root, rig.cluster(root / "gfsfs") as cluster:
        writer = cluster.mount()
        for name in "fresh", "image":
            write_in_order(writer / name, size)
        start = time.monotonic()
        stamped = overwrite(writer / "image", size)
        print(f"{size // MIB:,} MiB, after {size // PAGE:,} random writes in "
              f"{time.monotonic() - start:,.0f} s: {cluster.status()['chunks']['extents']:,} "
              f"extents, and a store of {store_bytes(cluster) / MIB:,.1f} MiB")

        mounts = {"the writer": writer, "a new mount": cluster.mount()}
        met = [compare(f"random reads/s at once, on {name}", RANDOM_GOAL,
                       max(reads // READS_A_TURN, 1),
                       lambda: random_reads(mount / "fresh", size, READS_A_TURN, set()),
                       lambda: random_reads(mount / "image", size, READS_A_TURN, stamped))
               for name, mount in mounts.items()]
        cached = max(mount.counters().cached_bytes for mount in mounts.values())
        met.append(within("a mount's cached metadata", cached, METADATA_CACHE))

        took = await_rest(cluster, calm)
        status = cluster.status()
        print(f"  at rest after {took:,.0f} s: {status['chunks']['extents']:,} extents; compaction "
              f"has written {status['work']['compacted_bytes'] / size:.2f} bytes for each that "
              f"was overwritten, {status['work']['reordered_bytes'] / size:.2f} of them for order")
        met += [compare(f"sequential MiB/s, on {name}", SEQUENTIAL_GOAL, 1,
                        lambda: sequential_read(mount / "fresh", size),
                        lambda: sequential_read(mount / "image", size))
                for name, mount in mounts.items()]
        random_reads(writer / "image", size, reads, stamped)
        met.append(within("the master's store", store_bytes(cluster), STORE_GOAL))
        print(f"  a mount's peak memory, with its buffers and read_cache: "
              f"{max(mount.peak_memory() for mount in mounts.values()) / MIB:,.0f} MiB")
        return all(met)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mib", type=int, action="append", help="default: 410, and then 4096")
    parser.add_argument("--reads", type=int, default=20_000, help="random reads in a round")
    parser.add_argument("--calm", type=float, default=150,
                        help="seconds without a change after which the cluster is at rest")
    options = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    met = [measure(mib * MIB, options.reads, options.calm) for mib in options.mib or [410, 4096]]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
