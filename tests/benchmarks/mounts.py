"""Throughput and 99th-percentile latency of 1 to 10 mounts that all use one file.

Each call goes to the cluster: reads are O_DIRECT, through a read cache of 1 MiB, and writes and
appends are O_DSYNC.
"""
import argparse
import multiprocessing
import os
import random
import time
from pathlib import Path

import rig

FILE_BYTES = 64 * rig.MIB
RECORD = 10 << 10
KINDS = {"10 KiB reads": os.O_RDONLY | os.O_DIRECT, "10 KiB writes": os.O_WRONLY | os.O_DSYNC,
         "1 KiB appends": os.O_WRONLY | os.O_APPEND | os.O_DSYNC}


def work(path: Path, flags: int, start: float, seconds: float) -> list[float]:
    """The time of each call."""
    rng, data, latencies = random.Random(str(path)), os.urandom(RECORD), []
    fd = os.open(path, flags)
    time.sleep(max(0, start - time.monotonic()))
    while (began := time.monotonic()) < start + seconds:
        offset = rng.randrange(FILE_BYTES // RECORD) * RECORD
        if flags & os.O_APPEND:
            assert os.write(fd, data[:1024]) == 1024
        elif flags & os.O_WRONLY:
            assert os.pwrite(fd, data, offset) == RECORD
        else:
            assert len(os.pread(fd, RECORD, offset)) == RECORD
        latencies.append(time.monotonic() - began)
    os.close(fd)
    return latencies


def measure(paths: list[Path], flags: int, seconds: float) -> str:
    with multiprocessing.Pool(len(paths)) as pool:
        start = time.monotonic() + 0.1
        parts = pool.starmap(work, [(path, flags, start, seconds) for path in paths], 1)
    latencies = sorted(latency for part in parts for latency in part)
    return f"{len(latencies) / seconds:,.0f} | {latencies[len(latencies) * 99 // 100] * 1000:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.5)
    parser.add_argument("--counts", default="1,2,4,6,8,10")
    arguments = parser.parse_args()
    counts = [int(count) for count in arguments.counts.split(",")]
    print("| Mounts | " + " | ".join(f"{kind}/s | p99 ms" for kind in KINDS) + " |")
    print("| ---: " * (1 + 2 * len(KINDS)) + "|")
    with rig.scratch() as root, rig.cluster(root / "gfsfs") as cluster:
        mounts = [cluster.mount("read_cache=1MiB") for _ in range(max(counts))]
        contents = os.urandom(FILE_BYTES)
        for count in counts:
            (mounts[0] / f"file{count}").write_bytes(contents)
            paths = [mount / f"file{count}" for mount in mounts[:count]]
            cells = [measure(paths, flags, arguments.seconds) for flags in KINDS.values()]
            print(f"| {count} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
