"""A master serves before it has loaded its chunks, and before their copies have been reported."""
import os

from harness import gfsfs_until, run, wait_until
from harness.process import program

ROWS = 200_000  # at one a millisecond, far more than it loads during the test
PAGE = 2048


def test_files_are_served_and_kept_while_the_master_loads(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, gc_delay="10ms", heartbeat_interval="100ms",
                            suspect_time="1m", metalog="false")
    cluster.master.stop()
    run(program("add_chunks"), "--data", cluster.master.data, "--chunks", ROWS)
    cluster.master.start(census_batch=1)
    old, new = os.urandom(100_000), os.urandom(100_000)
    writer = cluster.mount()
    (writer / "old").write_bytes(old)
    writer.unmount()

    cluster.master.restart()
    (cluster.mount() / "new").write_bytes(new)
    started = cluster.status()["chunks"]["total"]
    wait_until(lambda: cluster.status()["chunks"]["total"] > started + 500, "time for deletes")
    reader = cluster.mount()
    assert (reader / "old").read_bytes() == old and (reader / "new").read_bytes() == new
    status = cluster.status()
    assert status["counting"] and status["chunks"]["total"] < ROWS
    assert status["chunks"]["missing"] == status["chunks"]["degraded"] == 0


def test_a_file_is_read_before_its_copy_has_been_reported(start_cluster):
    cluster = start_cluster(chunkservers=2, copies=1, suspect_time="10m", gc_delay="1h")
    data = os.urandom(100_000)
    writer = cluster.mount()
    (writer / "file").write_bytes(data)
    writer.unmount()
    wait_until(lambda: any(any(each.data.glob("chunks/*.sealed")) for each in cluster.chunkservers),
               "the chunk to be sealed")
    cluster.master.stop()
    proxy = cluster.proxy()
    second_pages = proxy.hold_request("/v1/heartbeat", containing='"page_from"', times=1000)
    for server in cluster.chunkservers:
        server.stop()
        for number in range(1, PAGE + 2):
            (server.data / f"chunks/{number:016x}.1.sealed").touch()
        server.start(master=proxy.address)
    cluster.master.start()
    second_pages.wait(2)

    assert (cluster.mount() / "file").read_bytes() == data
    status = cluster.status()
    assert status["counting"] and status["chunks"]["missing"] == 0
    gfsfs_until("where", cluster.target("/file"), "--timeout=2s", status=1, saying="yet to report")
