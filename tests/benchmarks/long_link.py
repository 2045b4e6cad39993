"""One cluster across a link of 200 Mbit/s with a round trip of 50 ms."""
import argparse
import os
import random
import statistics
import sys
import time
from pathlib import Path

import rig
from harness import gfsfs, run

PARTS = ["streams", "zones", "grep"]
SOURCES = Path(__file__).resolve().parents[2]
FILES_A_ROUND_TRIP = 5


class Bench:
    """The master and two chunkservers are near, and one chunkserver is far."""

    def __init__(self, options: argparse.Namespace, cluster: rig.Cluster,
                 near: rig.distance.Site, far: rig.distance.Site) -> None:
        self.options, self.cluster, self.far = options, cluster, far
        for site, zone in (near, "near"), (near, "near"), (far, "far"):
            site.add_chunkserver(cluster, zone=zone)
        cluster.wait_writable()
        self.near_root = near.mount(cluster, "zone=near").path
        self.missed = False

    def report(self, text: str, met: bool) -> None:
        print(text + ("" if met else "  MISSED"), flush=True)
        self.missed |= not met

    def directory(self, name: str, *policy: str) -> Path:
        (self.near_root / name).mkdir()
        gfsfs("policy", self.near_root / name, *policy)
        return self.near_root / name

    def stream(self, what: str, *operands: str) -> None:
        start = time.monotonic()
        run("dd", "bs=1M", f"count={self.options.mib}", *operands, timeout=600)
        share = self.options.mib * rig.MIB * 8 / (time.monotonic() - start) / self.options.mbits
        self.report(f"{what}: {share / 1e6:.1%} of the link (target: 85%)", share >= 0.85e6)

    def streams(self) -> None:
        self.directory("streams", "copies=1", "on=@near")
        self.stream("writing from the far side", "if=/dev/zero", "conv=fsync",
                    f"of={self.far.mount(self.cluster)}/streams/file")
        self.stream("reading from the far side", "of=/dev/null",
                    f"if={self.far.mount(self.cluster)}/streams/file")

    def zones(self) -> None:
        both = self.directory("both", "copies=3", "on=@near,@near,@far")
        self.stream("writing, with a wait for the far copy", "if=/dev/zero", "conv=fsync",
                    f"of={both}/file")
        folders = [self.directory("one", "copies=2", "on=@near"),
                   self.directory("later", "copies=3", "on=@near,@near,@far", "lag=1m")]
        times: dict[int, list[float]] = {
            os.open(folder / "file", os.O_WRONLY | os.O_CREAT): [] for folder in folders}
        for _ in range(2000):
            for fd, taken in times.items():
                start = time.monotonic()
                os.write(fd, bytes(4096))
                os.fsync(fd)
                taken.append(time.monotonic() - start)
        for fd in times:
            os.close(fd)
        one, later = (1000 * statistics.mean(taken) for taken in times.values())
        self.report(f"a write and fsync that does not wait for the far copy: {later:.2f} ms, and "
                    f"{one:.2f} ms in one zone (target: within 20%)", later <= 1.2 * one)

    def grep(self) -> None:
        names = run("git", "-C", SOURCES, "ls-files").stdout.splitlines()
        trees = {"sources": {name: (SOURCES / name).read_bytes() for name in names
                             if (SOURCES / name).is_file()},
                 "sparse": {f"{number // 75}/{number // 15}/{number // 3}/{number}": bytes(4000)
                            for number in range(1500)}}
        for name, what in ("sources", "this project"), ("sparse", "three files a directory"):
            top = self.directory(name, "copies=1", "on=@near")
            files = list(trees[name].items())
            random.Random(1).shuffle(files)  # as in a tree that has been edited for years
            for path, content in files:
                (top / path).parent.mkdir(parents=True, exist_ok=True)
                (top / path).write_bytes(content)
            self.search(f"{what}, {len(files)} files", len(files), name)
            token = self.cluster.token("read", f"/{name}")
            self.search("the same with a token for that subtree", len(files), name,
                        f"credentials={token}")

    def search(self, what: str, files: int, name: str, *options: str) -> None:
        mount = self.far.mount(self.cluster, *options, path=f"/{name}")
        before, start = mount.counters(), time.monotonic()
        run("grep", "-r", "-a", "a text that no file has" + "!", mount, status=1, timeout=600)
        trips = (time.monotonic() - start) * 1000 / self.options.ms
        after = mount.counters()
        self.report(f"a first grep -r of {what}: the time of {trips:.0f} round trips, one for "
                    f"{files / trips:.1f} files (target: {FILES_A_ROUND_TRIP}); "
                    f"{after.master_requests - before.master_requests} requests to the master and "
                    f"{after.chunk_reads - before.chunk_reads} to chunkservers",
                    files > trips * FILES_A_ROUND_TRIP)
        mount.unmount()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--mib", type=int, default=512, help="of each stream")
    parser.add_argument("--mbits", type=int, default=200)
    parser.add_argument("--ms", type=int, default=50, help="the round trip")
    options = parser.parse_args()
    with rig.scratch() as root, \
            rig.distance.connect(root, options.mbits * 1_000_000, options.ms) as (near, far), \
            near.cluster(root / "gfsfs", copies=1) as cluster:
        bench = Bench(options, cluster, near, far)
        for part in [options.only] if options.only else PARTS:
            getattr(bench, part)()
    sys.exit(bench.missed)


if __name__ == "__main__":
    main()
