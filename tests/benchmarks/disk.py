"""What the disk alone allows a system that flushes, with no network and no filesystem of ours."""
import argparse
import os
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Callable

import rig

PAGE, APPEND, SYNCS = 4096, 4 * rig.MIB, 500


def stream(path: Path, mib: int) -> None:
    data = os.urandom(rig.MIB) * (APPEND // rig.MIB)
    with open(path, "wb", buffering=0) as file:
        for _ in range(mib * rig.MIB // APPEND):
            file.write(data)
            os.fdatasync(file.fileno())


def sync_pages(path: Path) -> None:
    """Over blocks that exist, so that no flush has metadata to write."""
    with open(path, "r+b", buffering=0) as file:
        for _ in range(SYNCS):
            file.write(b"x" * PAGE)
            os.fdatasync(file.fileno())


def make_blank(path: Path) -> None:
    with open(path, "wb", buffering=0) as file:
        for _ in range(SYNCS):
            file.write(bytes(PAGE))


def seconds(work: Callable[[Path], None], paths: list[Path]) -> float:
    os.sync()
    start = time.perf_counter()
    with ThreadPoolExecutor(len(paths)) as pool:
        list(pool.map(work, paths))
    return time.perf_counter() - start


def measure(paths: list[Path], mib: int) -> dict[str, float]:
    rates = {"MiB to each of three files, flushed every 4 MiB":
             mib / seconds(lambda path: stream(path, mib), paths)}
    for path in paths:
        make_blank(path)
    return rates | {"Flushes of 4 KiB, to one file": SYNCS / seconds(sync_pages, paths[:1]),
                    "The same to each of three files": SYNCS / seconds(sync_pages, paths)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--mib", type=int, default=256, help="size of each large file")
    options = parser.parse_args()
    with rig.scratch() as root:
        rounds = [measure([root / name for name in "abc"], options.mib)
                  for _ in range(options.rounds)]
    print("| The disk alone | A second | Least | Most |\n| --- | ---: | ---: | ---: |")
    for name in rounds[0]:
        rates = [each[name] for each in rounds]
        print(f"| {name} | {statistics.median(rates):,.0f} | {min(rates):,.0f} "
              f"| {max(rates):,.0f} |")
    return 0


if __name__ == "__main__":
    sys.exit(main())
