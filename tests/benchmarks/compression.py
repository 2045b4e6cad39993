"""compress=zstd against none: space, writing and reading, also over a link of 200 Mbit/s.

It exits 1 if a ratio misses its target.
"""
import argparse
import contextlib
import os
import statistics
import sys
import time
from pathlib import Path
from typing import Any, Callable

import rig
import slow_link
from erasure import cpu_seconds, read_here_and_there, read_through, stored_bytes
from rig import MIB, Cluster, Mount

from coding import wait_applied
from compressing import log_lines, size_at_level_3, source_files
from harness import wait_until

FORMS = "none", "zstd"
SETTINGS: dict[str, Any] = {"gc_delay": "500ms", "heartbeat_interval": "250ms"}


class Report:
    def __init__(self) -> None:
        self.met = True
        print("| | Against | With `compress=zstd` | Ratio | Target |\n" + "| --- " * 5 + "|")

    def add(self, what: str, base: float, value: float, least: float = 0, most: float = 0) -> None:
        ratio = value / base
        met = ratio >= least and (not most or ratio <= most)
        self.met &= met
        target = f"at most {most}" if most else f"at least {least}" if least else ""
        print(f"| {what} | {base:,.2f} | {value:,.2f} | {ratio:.2f} | {target}"
              f"{'' if met else ': missed'} |", flush=True)


def timed(action: Callable[..., object], *arguments: object) -> float:
    start = time.monotonic()
    action(*arguments)
    return time.monotonic() - start


def settle(cluster: Cluster) -> None:
    def is_tidy() -> bool:
        status = cluster.status()
        return (not any(row["jobs"] for row in status["servers"]) and
                sum(row["copies"] for row in status["servers"]) == 3 * status["chunks"]["total"])
    wait_applied(cluster)
    time.sleep(1)  # gc_delay, for the chunks that have been emptied
    wait_until(is_tidy, "the old chunks to go")


def store(cluster: Cluster, mount: Mount, name: str, form: str, files: list[bytes]) -> float:
    """The MiB of one copy on disk."""
    (mount / name).mkdir()
    ino = cluster.call("/v1/resolve", path=f"/{name}")["inodes"][0]["attr"]["ino"]
    cluster.call("/v1/policy/set", ino=ino, policy=f"compress={form}")
    before = stored_bytes(cluster.chunkservers)
    for number, data in enumerate(files):
        (mount / name / str(number)).write_bytes(data)
    mount.remount()
    settle(cluster)
    return (stored_bytes(cluster.chunkservers) - before) / 3 / MIB


def read_seconds(mount: Mount, name: str, read: Callable[[Path], None], rounds: int) -> list[float]:
    """For each form: through a fresh mount, and from the chunkservers' page cache."""
    samples: list[list[float]] = [[] for _ in FORMS]
    for _ in range(rounds):
        for form, taken in zip(FORMS, samples):
            mount.remount()
            taken.append(timed(read, mount / f"{name}-{form}/0"))
    return [statistics.median(each) for each in samples]


def on_loopback(report: Report, cluster: Cluster, logs: bytes, rounds: int) -> None:
    mount, mib, sources = cluster.mount(), len(logs) / MIB, source_files()
    store(cluster, mount, "logs-none", "none", [logs])
    cpu = cpu_seconds(cluster.chunkservers)
    report.add("Logs, MiB, against `zstd -3`", size_at_level_3(logs) / MIB,
               store(cluster, mount, "logs-zstd", "zstd", [logs]), most=1.15)
    cpu = cpu_seconds(cluster.chunkservers) - cpu
    text = b"".join(sources)
    report.add("C source as one file, MiB, against `zstd -3`", size_at_level_3(text) / MIB,
               store(cluster, mount, "text", "zstd", [text]), most=1.15)
    report.add(f"The same as {len(sources)} files, MiB, against their bytes", len(text) / MIB,
               store(cluster, mount, "tree", "zstd", sources), most=1)
    noise = os.urandom(len(logs))
    report.add("Random bytes, MiB", *(store(cluster, mount, f"noise-{form}", form, [noise])
                                      for form in FORMS), most=1.02)
    writes = [[timed((mount / f"noise-{form}/{number + 1}").write_bytes, noise) for form in FORMS]
              for number in range(rounds)]
    mount.remount()
    settle(cluster)
    report.add("Writing them, MiB/s", *(mib / statistics.median(each) for each in zip(*writes)),
               least=0.9)
    report.add("Reading them, MiB/s", *(mib / each for each in read_seconds(
        mount, "noise", read_through, rounds)), least=0.9)
    costs = []
    for form in FORMS:
        mount.remount()
        before = cpu_seconds(cluster.processes)
        read_through(mount / f"logs-{form}/0")
        costs.append((cpu_seconds(cluster.processes) - before) * 1024 / mib)
    report.add("Reading logs, CPU s/GiB", *costs)
    report.add("Reading logs, MiB/s", *(mib / each for each in read_seconds(
        mount, "logs", read_through, rounds)), least=0.8)
    report.add("Random reads of 4 KiB a second", *(1000 / each for each in read_seconds(
        mount, "logs", read_here_and_there, rounds)), least=0.5)
    print(f"| Chunkserver CPU to store logs, s/GiB | | {cpu * 1024 / mib:.0f} | | |")


def over_slow_links(report: Report, root: Path, logs: bytes) -> None:
    with contextlib.closing(rig.Network(root)) as network, network.joined():
        with contextlib.closing(Cluster(root / "distant", **SETTINGS)) as cluster:
            slow_link.start_servers(cluster, network)
            mount = slow_link.mount(cluster, network, "mount")
            for form in FORMS:
                store(cluster, mount, f"logs-{form}", form, [logs])
            report.add("Reading logs over 200 Mbit/s, MiB/s", *(
                len(logs) / MIB / each for each in read_seconds(mount, "logs", read_through, 1)),
                least=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of each large file")
    parser.add_argument("--rounds", type=int, default=3, help="of each timing; the median counts")
    arguments = parser.parse_args()
    block = log_lines(16 * MIB)  # longer than any window of `zstd -3`
    logs = (block * (arguments.mib // 16 + 1))[:arguments.mib * MIB]
    report = Report()
    with rig.scratch() as root:
        with rig.cluster(root / "near", **SETTINGS) as cluster:
            on_loopback(report, cluster, logs, arguments.rounds)
        over_slow_links(report, root, logs[:32 * MIB])
    return 0 if report.met else 1


if __name__ == "__main__":
    sys.exit(main())
