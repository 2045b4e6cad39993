"""How long calls pause when the leader is killed: in an empty cluster, and with 10 million chunks.

The chunks are only rows of the store. Three stand-ins for chunkservers report a copy of each to
every new leader, as fast as real ones do. It exits 1 if the chunks add over 1 s to the pause.
"""
import argparse
import http.client
import json
import multiprocessing
import os
import shutil
import statistics
import sys
import threading
import time
from pathlib import Path
from typing import Optional

import failover
import rig
import stalls
from harness import Background, ReplicatedCluster, run, wait_until
from harness.process import program

LIMIT = 1.0  # seconds
PAGE = 2048
GAP = 0.01  # between two heartbeats
SLICES = 257


def stand_in(number: int, masters: list[str], headers: dict[str, str], ids: range) -> None:
    """It has no room, so it gets no new chunks."""
    beat = {"protocol": 1, "boot": "1", "chunk_format": 2, "sequence": 0, "server": {
        "id": f"{number:x}", "address": f"127.0.0.1:{number}", "host": f"stand-in{number}"}}
    link: Optional[http.client.HTTPConnection] = None
    term, at = None, 0
    while True:
        sent, page = time.monotonic(), ids[at:at + PAGE]
        last = (1 << 64) - 1 if at + PAGE >= len(ids) else ids[at + PAGE] - 1
        beat.update(sequence=beat["sequence"] + 1, page=bool(page),
                    page_from=f"{page[0] if page and at else 0:x}", page_to=f"{last:x}")
        chunks = ",".join([f'{{"chunk":"{each:x}","slices":{SLICES},"sealed":true}}'
                           for each in page])
        try:
            link = link or http.client.HTTPConnection(masters[0], timeout=5)
            link.request("POST", "/v1/heartbeat", f'{json.dumps(beat)[:-1]},"chunks":[{chunks}]}}',
                         headers)
            reply = json.loads(link.getresponse().read())
            at = at + len(page) if reply["term"] == term and not reply.get("want_report") else 0
            term = reply["term"]
        except (OSError, http.client.HTTPException, KeyError):
            link, masters = None, masters[1:] + masters[:1]
            time.sleep(0.1)
        time.sleep(max(0.0, sent + (GAP if at < len(ids) else 1) - time.monotonic()))


def await_standbys(cluster: ReplicatedCluster) -> None:
    cluster.leader()
    wait_until(lambda: not any((cluster.role_of(master) or {"problem": "down"})["problem"]
                               for master in cluster.masters), "the standbys to catch up")


def enlarge(cluster: ReplicatedCluster, chunks: int) -> range:
    """Returns their ids."""
    leader, standbys = cluster.leader(), cluster.standbys()
    for master in *standbys, leader:
        master.stop()
    first = int(run(program("add_chunks"), "--data", leader.data, "--chunks", chunks,
                    timeout=3600).stdout, 16)
    for standby in standbys:
        for name in "data.mdb", "redo":
            shutil.copyfile(leader.data / name, standby.data / name)
    os.sync()
    for master in cluster.masters:
        master.start()
    return range(first, first + chunks)


def measure_pause(cluster: ReplicatedCluster, folder: Path) -> float:
    """The longest call, up to 2 s after the new leader has first served."""
    await_standbys(cluster)
    stop = threading.Event()
    loads = [Background(stalls.longest_call, load(folder), stop)
             for load in (stalls.synced_appends, stalls.small_files, stalls.uncached_reads)]
    time.sleep(failover.WARM_UP)
    leader = cluster.leader()
    leader.kill()
    (folder / "after").touch()
    time.sleep(2)
    stop.set()
    longest = max(load.result() for load in loads)
    counts = cluster.status()["chunks"]
    assert counts["missing"] == 0, counts
    leader.start()
    return longest


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chunks", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with rig.scratch() as root, failover.replicated(root / "cluster") as cluster:
        folder = cluster.mount("read_cache=8MiB").path
        (folder / "cold").write_bytes(os.urandom(stalls.COLD_MIB * rig.MIB))

        def measure(name: str) -> float:
            pauses = [measure_pause(cluster, folder) for _ in range(options.rounds)]
            print(f"longest call, {name:18}", *(f"{each:5.2f} s" for each in pauses), flush=True)
            return statistics.median(pauses)

        empty = measure("empty")
        ids = enlarge(cluster, options.chunks)
        stand_ins = [multiprocessing.get_context("spawn").Process(
            target=stand_in, daemon=True,
            args=(number, cluster.address.split(","), cluster.credentials.headers, ids))
            for number in (1, 2, 3)]
        try:
            for each in stand_ins:
                each.start()
            wait_until(lambda: len(cluster.status()["servers"]) == 6, "the stand-ins to join")
            large = measure(f"{options.chunks} chunks")
            print(f"the chunks add {large - empty:.2f} s")
        finally:
            for each in stand_ins:
                each.kill()
    return 0 if large - empty <= LIMIT else 1


if __name__ == "__main__":
    sys.exit(main())
