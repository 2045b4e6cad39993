"""gfsfs snapshot diff, for 10 changes among a million files. The target is under 1 s."""
import argparse
import sys
import time

import rig
import trees
from harness import gfsfs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000)
    files = parser.parse_args().files
    with rig.scratch() as root, rig.cluster(root / "gfsfs", 1, copies=1) as cluster:
        top = cluster.mount().path
        trees.plant(cluster, top, files)
        gfsfs("snapshot", "create", top, "old")
        trees.change_ten(top)
        gfsfs("snapshot", "create", top, "new")
        cluster.master.restart()  # so that none of its store is in its cache
        cluster.wait_live()
        start = time.monotonic()
        listed = gfsfs("snapshot", "diff", cluster.target(), "old", "new").stdout.splitlines()
        seconds = time.monotonic() - start
    assert len(listed) == 10, listed
    print(f"10 changes among {files:,} files: {seconds:.3f} s (target: under 1 s)")
    sys.exit(seconds >= 1)


if __name__ == "__main__":
    main()
