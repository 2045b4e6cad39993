"""Ten 4 KiB fsyncs a second, alone and beside a bulk write on the same mount and on another.

    sudo /usr/bin/python3 tests/benchmarks/fairness.py [--seconds N]

It exits 1 if their median beside a bulk write is over 5 times the idle one. TEST_BIN names the
programs' folder.
"""
import argparse
import os
import sys
import threading
import time
from pathlib import Path

import rig
from harness import Background
from latencies import measure, percentile
from rig import MIB

FILE_MIB = 512
LIMIT = 5


def write_in_bulk(path: Path, stop: threading.Event) -> float:
    """Returns MiB a second."""
    data, count, start = os.urandom(MIB), 0, time.monotonic()
    with open(path, "wb", buffering=0) as file:
        while not stop.is_set():
            os.pwrite(file.fileno(), data, count % FILE_MIB * MIB)
            count += 1
    return count / (time.monotonic() - start)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=6, help="of each measurement")
    seconds = parser.parse_args().seconds
    within = True
    with rig.scratch() as root, rig.cluster(root / "cluster", gc_delay="1s") as cluster:
        own, other = cluster.mount(), cluster.mount()
        log = os.open(own / "log", os.O_CREAT | os.O_WRONLY)

        def sync_page() -> None:
            os.write(log, bytes(4096))
            os.fsync(log)

        idle = measure(sync_page, seconds, 0.1)
        print(f"{'idle':24} median {percentile(idle, 50):5.1f} ms, "
              f"90th percentile {percentile(idle, 90):5.1f} ms", flush=True)
        for name, mount in ("bulk on the same mount", own), ("bulk on another mount", other):
            stop = threading.Event()
            bulk = Background(write_in_bulk, mount / "bulk", stop)
            measure(sync_page, 0.5, 0.1)
            beside = measure(sync_page, seconds, 0.1)
            stop.set()
            ratio = percentile(beside, 50) / percentile(idle, 50)
            print(f"{name:24} median {percentile(beside, 50):5.1f} ms, "
                  f"90th percentile {percentile(beside, 90):5.1f} ms; the median is {ratio:.1f} "
                  f"times the idle one (limit {LIMIT}); bulk {bulk.result():.0f} MiB/s", flush=True)
            within &= ratio <= LIMIT
        os.close(log)
        stop = threading.Event()
        bulk = Background(write_in_bulk, own / "bulk", stop)
        time.sleep(seconds / 2)
        stop.set()
        print(f"bulk alone: {bulk.result():.0f} MiB/s")
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main())
