"""What replication costs, and how long calls pause when the leader is lost, on default timers.

It exits 1 if a call fails, or if killing the leader pauses one for more than 5 s.
"""
import argparse
import contextlib
import os
import statistics
import sys
import threading
import time
from pathlib import Path
from typing import Callable, Iterator

import rig
import stalls
from harness import Background, ReplicatedCluster, gfsfs

LIMIT = 5.0  # seconds
WARM_UP = 0.7
SPELL = 0.7  # of one measurement of a rate
WRITERS = 8


@contextlib.contextmanager
def replicated(folder: Path) -> Iterator[ReplicatedCluster]:
    cluster = rig.three_masters(folder)
    try:
        cluster.start(3)
        yield cluster
    finally:
        problems = cluster.close()
    assert not problems, problems


def rate(call: Callable[[int], object]) -> float:
    start, count = time.monotonic(), 0
    while time.monotonic() < start + SPELL:
        call(count)
        count += 1
    return count / (time.monotonic() - start)


def directories(folder: Path) -> float:
    return rate(lambda number: (folder / str(number)).mkdir())


def directories_in_parallel(folder: Path) -> float:
    folders = [folder / str(number) for number in range(WRITERS)]
    for each in folders:
        each.mkdir()
    return sum(work.result() for work in [Background(directories, each) for each in folders])


def small_files(folder: Path) -> float:
    return rate(lambda number: (folder / str(number)).write_bytes(bytes(4096)))


def large_writes_in_mib(folder: Path) -> float:
    data = os.urandom(32 * rig.MIB)
    return 32 * rate(lambda number: (folder / str(number)).write_bytes(data))


def reads_from_the_master(folder: Path) -> float:
    """The mount asks the master for each test of a lock."""
    with open(folder / "file", "w") as file:
        return rate(lambda number: os.lockf(file.fileno(), os.F_TEST, 0))


def measure_cost(single: Path, several: Path, rounds: int) -> None:
    print(f"{'a second':26} {'1 master':>9} {'3 masters':>10}  ratio")
    for load in (directories, directories_in_parallel, small_files, large_writes_in_mib,
                 reads_from_the_master):
        rates: dict[Path, list[float]] = {single: [], several: []}
        for number in range(rounds):
            for mount, found in rates.items():
                folder = mount / f"{load.__name__}{number}"
                folder.mkdir()
                found.append(load(folder))
        one, three = (statistics.median(found) for found in rates.values())
        print(f"{load.__name__:26} {one:9.0f} {three:10.0f}  {three / one:5.2f}", flush=True)


def measure_pause(cluster: ReplicatedCluster, loss: str) -> float:
    """The longest call of any load."""
    writer, reader = (mount.path / "loads" for mount in cluster.mounts)
    stop = threading.Event()
    loads = [Background(stalls.longest_call, load(path), stop) for load, path in [
        (stalls.large_writes, writer), (stalls.synced_appends, writer),
        (stalls.small_files, reader), (stalls.uncached_reads, reader)]]
    time.sleep(WARM_UP)
    leader = cluster.leader()
    if loss == "handover":
        gfsfs("handover", cluster.target())
    else:
        getattr(leader, loss)()
    (writer / "after").touch()
    time.sleep(WARM_UP)
    stop.set()
    longest = max(load.result() for load in loads)
    leader.resume()
    if not leader.running:
        leader.start()
    cluster.wait_in_step()
    return longest


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    with rig.scratch() as root, replicated(root / "several") as cluster:
        writer = cluster.mount()
        with rig.cluster(root / "single") as single:
            measure_cost(single.mount().path, writer.path, rounds)
        cluster.mount("read_cache=8MiB")
        (writer / "loads").mkdir()
        (writer / "loads/cold").write_bytes(os.urandom(stalls.COLD_MIB * rig.MIB))
        longest = {}
        for loss in "kill", "pause", "handover":
            pauses = [measure_pause(cluster, loss) for _ in range(rounds)]
            longest[loss] = max(pauses)
            print(f"longest call after a {loss:9}", *(f"{each:5.2f} s" for each in pauses),
                  flush=True)
    return 0 if longest["kill"] <= LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
