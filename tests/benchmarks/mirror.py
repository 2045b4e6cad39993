"""gfsfs mirror, over a link of 200 Mbit/s with a round trip of 50 ms."""
import argparse
import json
import os
import random
import sys
import time

import rig
import trees
from harness import program, run

ROUND_TRIP_MS = 50
PAGE = 4096
RSYNC_SECONDS = 60  # it is stopped then


class Bench:
    def __init__(self, here: rig.distance.Site, near: rig.Cluster, far: rig.Cluster) -> None:
        self.here, self.near, self.far = here, near, far
        self.source = here.mount(near).path
        self.missed = False

    def timed(self, *command: object) -> tuple[float, str]:
        start = time.monotonic()
        output = run(*command, timeout=600).stdout
        return time.monotonic() - start, output

    def round(self, name: str) -> tuple[float, int]:
        """The seconds that it took, and the bytes of files that it sent."""
        seconds, output = self.timed(program("gfsfs"), "mirror", self.near.target(name),
                                     self.far.target(name), "--json")
        return seconds, json.loads(output)["bytes"]

    def report(self, text: str, met: bool) -> None:
        print(text + ("" if met else "  MISSED"), flush=True)
        self.missed |= not met

    def image(self, size: int, bits: int) -> None:
        (self.source / "image").mkdir()
        with open(self.source / "image/disk", "wb") as file:
            for _ in range(size // rig.MIB):
                file.write(os.urandom(rig.MIB))
        seconds, sent = self.round("/image")
        share = sent * 8 / seconds / bits
        self.report(f"first round, {size >> 20} MiB: {seconds:.1f} s, {share:.1%} of the link "
                    "(target: 85%)", share >= 0.85)
        with open(self.source / "image/disk", "r+b", buffering=0) as file:
            for page in random.Random(1).sample(range(size // PAGE), size // PAGE // 100):
                os.pwrite(file.fileno(), os.urandom(PAGE), page * PAGE)
        before = rig.distance.bytes_crossed()
        seconds, _ = self.round("/image")
        share = (rig.distance.bytes_crossed() - before) / size
        self.report(f"after 1% of its pages change: {seconds:.1f} s, and {share:.2%} of it "
                    "crosses the link, both ways and with headers (target: under 1.5%)",
                    share < 0.015)

    def tree(self, files: int) -> None:
        top = self.source / "tree"
        top.mkdir()
        trees.plant(self.near, top, files)
        seconds, _ = self.round("/tree")
        print(f"first round, {files:,} empty files: {seconds:.1f} s", flush=True)
        trees.change_ten(top)
        seconds, _ = self.round("/tree")
        # The mirror is a whole copy for rsync to go through. It then has the same ten to do.
        run(program("gfsfs"), "mirror", "promote", self.far.target("/tree"))
        for number in range(10):
            (top / f"{number}/2").write_text("changed")
        copy, start = self.here.mount(self.far) / "tree", time.monotonic()
        status = run("timeout", "--signal=KILL", RSYNC_SECONDS, "rsync", "-a",
                     f"{top}/", f"{copy}/", status=None, timeout=2 * RSYNC_SECONDS).returncode
        rsync = time.monotonic() - start
        assert status == 0 or rsync >= RSYNC_SECONDS
        self.report(f"after 10 changes: {seconds:.2f} s; rsync -a between mounts "
                    f"{'is not done after' if status else 'takes'} {rsync:.1f} s, which is "
                    f"{rsync / seconds:.0f} times as long (target: 20)", rsync >= 20 * seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["image", "tree"])
    parser.add_argument("--mib", type=int, default=1024)
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--mbits", type=int, default=200)
    options = parser.parse_args()
    bits = options.mbits * 1_000_000
    with rig.scratch() as root, rig.distance.connect(root, bits, ROUND_TRIP_MS) as (here, there), \
            here.cluster(root / "near", copies=1) as near, \
            there.cluster(root / "far", copies=1) as far:
        for site, cluster in (here, near), (there, far):
            site.add_chunkserver(cluster)
            cluster.wait_writable()
        bench = Bench(here, near, far)
        if options.only != "tree":
            bench.image(options.mib * rig.MIB, bits)
        if options.only != "image":
            bench.tree(options.files)
    sys.exit(bench.missed)


if __name__ == "__main__":
    main()
