"""Slow and hung disks, and chains that could be better."""
import contextlib
import json
import os
import threading

import pytest

from coding import fragments_of, start_coding, store_encoded
from harness import Background, gfsfs, gfsfs_until, wait_until
from harness.cluster import reserve_port
from healing import MIB, placement, server_row, start_quick, store, wait_problem
from lagging import FOR_EVER, Lag
from scraping import Exporter, scrape


def lag_of(cluster, server, **settings):
    lag = Lag(server)
    server.restart(**settings)
    cluster.wait_live(server)
    cluster.wait_healthy()
    return lag


@contextlib.contextmanager
def logging_to(path):
    """A program that never leaves its chunk idle."""
    stop = threading.Event()

    def log():
        with open(path, "ab", buffering=0) as file:
            while not stop.wait(0.1):
                file.write(b"line\n")
                os.fsync(file.fileno())
    logger = Background(log)
    try:
        yield
    finally:
        stop.set()
    logger.result()


def open_in(folder):
    return {path.name for path in folder.glob("chunks/*.open")}


def chain_of_log(cluster):
    """The addresses that have the log's last line."""
    chunks = gfsfs("where", cluster.target("/log"), "--json", status=None).stdout
    rows = json.loads(chunks or "{}").get("chunks") or [{"chunk": "", "servers": []}]
    return {each["address"] for each in max(rows, key=lambda row: row["chunk"])["servers"]}


def test_chains_leave_a_slow_server_and_it_is_used_again_when_it_recovers(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, slow_time="200ms")
    slow = cluster.chunkservers[0]
    with lag_of(cluster, slow) as lag, logging_to(mount / "log"):
        lag.set(800)
        wait_problem(cluster, f"disk {slow.data} of chunkserver {slow.address} is slow")
        # It does not count as slow while a busy machine holds up the other disks too.
        gfsfs_until("status", cluster.target(), status=1, saying=f"{slow.data} is slow")
        wait_until(lambda: scrape(slow)['gfsfs_chunkserver_disk_slow{disk="1"}'] == 1, "the metric")
        (mount / "file").write_bytes(bytes(MIB))
        [chunk] = placement(cluster, "/file")["chunks"][:1]
        assert len(chunk["servers"]) == 3, "redundancy comes first"

        cluster.add_chunkserver()
        wait_until(lambda: slow.address not in (chain := chain_of_log(cluster)) and len(chain) == 3,
                   "the chain to leave the slow server")
        lag.set(0)
        cluster.wait_healthy()
    copies = server_row(cluster, slow)["copies"]
    wait_until(lambda: (mount / "more").write_bytes(bytes(MIB))
               and server_row(cluster, slow)["copies"] > copies, "new chunks to go there again")


def test_a_server_with_a_slow_disk_goes_on_with_its_other_one(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, slow_time="200ms")
    server = cluster.chunkservers[0]
    disks = [server.data, server.folder / "second"]
    with lag_of(cluster, server, data=disks) as lag, logging_to(mount / "log"):
        slow = wait_until(lambda: next(filter(open_in, disks), None))
        [other] = set(disks) - {slow}
        lag.set(800, slow)
        wait_problem(cluster, f"disk {slow} of chunkserver {server.address} is slow")
        wait_until(lambda: open_in(other) and not open_in(slow), "the log to change disks")
        # On a busy machine, the other disk or the link may be slow for a moment too.
        wait_until(lambda: not (row := server_row(cluster, server))["server"]["suspect"]
                   and any(disk.get("slow") for disk in row["disks"]),
                   "the server to be trusted in spite of its slow disk")


@pytest.mark.parametrize("coded", [False, True])
def test_a_read_does_not_wait_for_a_hung_disk(start_cluster, coded):
    """It would fail over after some seconds in any case, and the mount would then log that."""
    cluster, mount = start_coding(start_cluster, 3)
    data = store_encoded(cluster, mount, "ec=2+1", 2 * MIB) if coded else store(
        cluster, mount, "file", 2 * MIB)
    hung = [fragments_of(cluster, "/file")[0][0]] if coded else cluster.chunkservers[:2]
    with contextlib.ExitStack() as stack:
        for lag in [lag_of(cluster, server) for server in hung]:
            stack.enter_context(lag).set(FOR_EVER)

        def is_hedged():
            with reserve_port() as port:
                exporter = Exporter(port.getsockname()[1])
                reader = cluster.mount(f"metrics={exporter.address}")
                assert (reader / "file").read_bytes() == data
                samples = scrape(exporter)
            reader.unmount()
            return (samples['gfsfs_mount_requests_total{kind="hedge"}'] > 0
                    and samples['gfsfs_mount_request_failures_total{kind="read"}'] == 0)
        wait_until(is_hedged, "a read that is hedged")


def test_a_rolling_restart_under_a_steady_writer_ends_with_every_copy(start_cluster):
    cluster, mount = start_quick(start_cluster, 3)
    with logging_to(mount / "log"):
        for server in cluster.chunkservers:
            server.stop()
            size = (mount / "log").stat().st_size
            wait_until(lambda: (mount / "log").stat().st_size > size + 10, "a chain without it")
            server.start()
            cluster.wait_live(server)
            cluster.wait_healthy()


def test_a_steady_writer_gets_its_third_copy_from_a_new_server(start_cluster):
    cluster, mount = start_quick(start_cluster, 2)
    with logging_to(mount / "log"):
        wait_problem(cluster, "too few copies")
        cluster.add_chunkserver()
        cluster.wait_healthy()
