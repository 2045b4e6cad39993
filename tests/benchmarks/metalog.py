"""What the metalog adds to the master's CPU time for a create, and how long a recovery takes.

Two clusters, with it and without, take turns, so that both meet the same machine.
"""
import argparse
import contextlib
import shutil
import stat
import time
from typing import Callable

import rig
from harness import wait_until
from master.test_master import Session

BATCH = 500


def cpu_seconds(server: rig.Server) -> float:
    return time.clock_gettime((~server.pid << 3) | 2)  # as clock_getcpuclockid has it


def catch_up(cluster: rig.Cluster) -> None:
    wait_until(lambda: cluster.status()["metalog"]["behind_ms"] == 0, "the metalog")


def in_batches(cluster: rig.Cluster) -> Callable[[int], int]:
    session = Session(cluster)

    def spell(number: int) -> int:
        parent = session.create(f"batch{number}", mode=stat.S_IFDIR | 0o755)
        for first in range(0, 20 * BATCH, BATCH):
            session.batch([{"create": {"parent": parent, "name": f"file{name}",
                                       "mode": stat.S_IFREG | 0o644}}
                           for name in range(first, first + BATCH)])
        return 20 * BATCH
    return spell


def one_at_a_time(cluster: rig.Cluster) -> Callable[[int], int]:
    mount = cluster.mount()

    def spell(number: int) -> int:
        for name in range(300):
            (mount / f"single{number}-{name}").mkdir()
        return 300
    return spell


def compare(clusters: list[rig.Cluster], way: Callable[[rig.Cluster], Callable[[int], int]],
            rounds: int) -> None:
    spells = [way(cluster) for cluster in clusters]
    before = [cpu_seconds(cluster.master) for cluster in clusters]
    creates = sum(spell(number) for number in range(rounds) for spell in spells) / len(spells)
    catch_up(clusters[1])
    without, kept = ((cpu_seconds(cluster.master) - used) / creates * 1e6
                     for cluster, used in zip(clusters, before))
    print(f"{way.__name__:14} {without:8.2f} us {kept:8.2f} us {kept / without - 1:+7.1%}")


def time_recovery(cluster: rig.Cluster) -> None:
    inodes = cluster.status()["space"]["inodes"]
    size = (cluster.chunkservers[0].data / "metalog").stat().st_size
    saved = shutil.copy(cluster.credentials.path, cluster.folder / "saved")
    cluster.master.kill()
    shutil.rmtree(cluster.master.data)
    began = time.monotonic()
    cluster.master.start(recover="true", credentials=saved)
    print(f"recovering {inodes:,} inodes from {size / rig.MIB:.0f} MiB: "
          f"{time.monotonic() - began:.1f} s, {cpu_seconds(cluster.master):.1f} s of CPU, "
          f"{cluster.master.peak_memory() / rig.MIB:.0f} MiB of memory")
    assert cluster.status()["space"]["inodes"] == inodes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=50, help="each makes 10,300 files")
    rounds = parser.parse_args().rounds
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        clusters = [stack.enter_context(rig.cluster(root / kept, metalog=kept,
                                                    session_timeout="1h"))
                    for kept in ("false", "true")]
        print(f"{'CPU a create':14} {'without':>11} {'with it':>11}")
        compare(clusters, one_at_a_time, rounds)
        compare(clusters, in_batches, rounds)
        time_recovery(clusters[1])


if __name__ == "__main__":
    main()
