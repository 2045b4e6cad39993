"""Three copies against ec=6+3 on one cluster of ten chunkservers: space, CPU, memory, read speed
and repair traffic.

    sudo /usr/bin/python3 tests/benchmarks/erasure.py [--mib N] [--rounds N]

It exits 1 if a ratio misses its target. TEST_BIN names the programs' folder.
"""
import argparse
import hashlib
import os
import random
import statistics
import sys
import time
from pathlib import Path
from typing import Any, Callable, Iterable

import rig
from rig import MIB, Cluster, Mount, Server

from coding import policy, server_at, wait_applied
from harness import gfsfs, wait_until
from healing import copies_on, placement

FORMS = {"copies": "copies=3", "coded": "ec=6+3"}
SMALL_READS = 1000
Figures = dict[str, dict[str, float]]


def cpu_seconds(processes: Iterable[Any]) -> float:
    fields = [Path(f"/proc/{each.pid}/stat").read_text().rpartition(")")[2].split()
              for each in processes if each.running]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/rx_bytes").read_text())


def stored_bytes(servers: Iterable[Server]) -> int:
    return sum(path.stat().st_blocks * 512 for each in servers for path in copies_on(each).values())


def read_through(path: Path, take: Callable[[bytearray], Any] = len) -> None:
    buffer = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            take(buffer)


def read_here_and_there(path: Path) -> None:
    chance, blocks = random.Random(1), path.stat().st_size // 4096
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for _ in range(SMALL_READS):
            os.pread(file.fileno(), 4096, chance.randrange(blocks) * 4096)


class Comparison:
    def __init__(self, cluster: Cluster, mib: int, rounds: int) -> None:
        self.cluster, self.mib, self.rounds = cluster, mib, rounds
        self.mount: Mount = cluster.mount()
        self.figures: Figures = {}
        self.digests: dict[str, str] = {}

    def note(self, what: str, form: str, value: float) -> None:
        self.figures.setdefault(what, {})[form] = value

    def store(self, form: str) -> None:
        cluster, block, digest = self.cluster, os.urandom(MIB), hashlib.sha256()
        (self.mount / form).mkdir()
        policy(cluster, f"/{form}", FORMS[form])
        before = stored_bytes(cluster.chunkservers), cpu_seconds(cluster.chunkservers)
        traffic = loopback_bytes()
        with open(self.mount / form / "file", "wb", buffering=0) as file:
            for number in range(self.mib):
                digest.update(data := block[number:] + block[:number])
                file.write(data)
        self.digests[form] = digest.hexdigest()
        self.mount.remount()
        wait_applied(cluster, f"/{form}")
        wait_until(lambda: not any(row["jobs"] for row in cluster.status()["servers"]), "quiet")
        size = self.mib * MIB
        self.note("Disk, bytes a byte", form,
                  (stored_bytes(cluster.chunkservers) - before[0]) / size)
        self.note("Chunkserver CPU to store, s/GiB", form,
                  (cpu_seconds(cluster.chunkservers) - before[1]) * 1024 / self.mib)
        self.note("Network to store, bytes a byte", form, (loopback_bytes() - traffic) / size)
        self.note("Peak memory of a chunkserver, MiB", form,
                  max(each.peak_memory() for each in cluster.chunkservers) / MIB)

    def read(self, state: str, forms: Iterable[str]) -> None:
        """Each time through a fresh mount, and from the chunkservers' page cache."""
        samples: dict[tuple[str, str], list[float]] = {}
        for _ in range(self.rounds):
            for form in forms:
                self.mount.remount()
                cpu, start = cpu_seconds(self.cluster.processes), time.monotonic()
                read_through(self.mount / form / "file")
                taken = {"read, MiB/s": self.mib / (time.monotonic() - start),
                         "read, CPU s/GiB": (cpu_seconds(self.cluster.processes) - cpu) * 1024
                         / self.mib,
                         "read, peak memory of the mount, MiB": self.mount.peak_memory() / MIB}
                self.mount.remount()
                start = time.monotonic()
                read_here_and_there(self.mount / form / "file")
                taken["4 KiB reads a second"] = SMALL_READS / (time.monotonic() - start)
                for what, value in taken.items():
                    samples.setdefault((f"{state} {what}", form), []).append(value)
        for (what, form), values in samples.items():
            self.note(what, form, statistics.median(values))

    def verify(self, form: str) -> None:
        digest = hashlib.sha256()
        self.mount.remount()
        read_through(self.mount / form / "file", digest.update)
        assert digest.hexdigest() == self.digests[form], f"{form} has wrong bytes"

    def parts(self, form: str) -> list[Any]:
        return [part for chunk in placement(self.cluster, f"/{form}/file")["chunks"]
                for part in chunk["fragments"] or [chunk] if not part.get("parity")]

    def degrade(self) -> None:
        """Kills the three servers with the most data fragments."""
        holders = [server_at(self.cluster, part["servers"][0]) for part in self.parts("coded")]
        victims = sorted(set(holders), key=holders.count)[-3:]
        for server in victims:
            server.kill()
        wait_until(lambda: all(self.cluster.state_of(each) == "dead" for each in victims), "deaths")
        self.read("Degraded", ["coded"])
        self.verify("coded")
        for server in victims:
            server.start()
        self.cluster.wait_healthy()
        for what, row in self.figures.items():  # against copies that are all there
            if what.startswith("Degraded"):
                row["copies"] = self.figures[what.replace("Degraded", "Healthy")]["copies"]

    def repair(self, form: str) -> None:
        """Deletes one copy, or one data fragment, of each chunk."""
        parts = self.parts(form)[::6 if form == "coded" else 1]
        paths = [copies_on(server_at(self.cluster, part["servers"][0]))[part["chunk"]]
                 for part in parts]
        lost = sum(path.stat().st_size for path in paths)
        done = self.cluster.status()["work"]["copied_chunks"] + len(paths)
        traffic, cpu = loopback_bytes(), cpu_seconds(self.cluster.chunkservers)
        for path in paths:
            path.unlink()
        wait_until(lambda: self.cluster.status()["work"]["copied_chunks"] >= done
                   or time.sleep(0.2), "the repair")
        self.note("Repair traffic, bytes a lost byte", form, (loopback_bytes() - traffic) / lost)
        self.note("Repair CPU, s a lost GiB", form,
                  (cpu_seconds(self.cluster.chunkservers) - cpu) * 1024 * MIB / lost)


def report(figures: Figures) -> bool:
    print(f"| | {FORMS['copies']} | {FORMS['coded']} | Ratio |\n| --- | --- | --- | --- |")
    for what, row in figures.items():
        cells = [f"{row[form]:,.{0 if row[form] >= 20 else 2}f}" for form in FORMS]
        print(f"| {what} | {' | '.join(cells)} | {row['coded'] / row['copies']:.2f} |")
    speed = {state: figures[f"{state} read, MiB/s"] for state in ("Healthy", "Degraded")}
    return (figures["Disk, bytes a byte"]["coded"] <= 1.55
            and speed["Healthy"]["coded"] >= 0.8 * speed["Healthy"]["copies"]
            and speed["Degraded"]["coded"] >= 0.5 * speed["Degraded"]["copies"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=512, help="the size of each file")
    parser.add_argument("--rounds", type=int, default=5, help="of each read; the median counts")
    arguments = parser.parse_args()
    with rig.scratch() as folder, rig.cluster(
            folder, 10, encode_delay="0s", gc_delay="500ms", heartbeat_interval="250ms",
            suspect_time="2s", dead_time="2s", repair_rate="1GiB", rebalance_percent=0) as cluster:
        comparison = Comparison(cluster, arguments.mib, arguments.rounds)
        for form in FORMS:
            comparison.store(form)
        comparison.read("Healthy", FORMS)
        comparison.degrade()
        for form in FORMS:
            comparison.repair(form)
        gfsfs("fsck", cluster.target())
    return 0 if report(comparison.figures) else 1


if __name__ == "__main__":
    sys.exit(main())
