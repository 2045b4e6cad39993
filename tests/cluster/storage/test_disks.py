"""Disks that change machines, or turn read-only."""
import contextlib
import os

import pytest

from harness import run, wait_until
from healing import MIB, server_row, start_quick, store, wait_problem


@contextlib.contextmanager
def read_only(folder):
    run("mount", "--bind", folder, folder)
    try:
        run("mount", "-o", "remount,bind,ro", folder)
        yield
    finally:
        run("umount", "-l", folder)


def start_with_single_copies(start_cluster):
    """Returns the files too. One is in sealed chunks, and the other in an open one."""
    cluster, mount = start_quick(start_cluster, 1, copies=1)
    files = {"sealed": store(cluster, mount, "sealed", 2 * MIB, copies=1), "open": os.urandom(9000)}
    (mount / "open").write_bytes(files["open"])
    return cluster, files


def check_files(cluster, files):
    reader = cluster.mount()
    assert {name: (reader / name).read_bytes() for name in files} == files


def test_the_disk_of_a_dead_machine_brings_its_chunks_to_another(start_cluster):
    cluster, files = start_with_single_copies(start_cluster)
    dead, heir = cluster.chunkservers[0], cluster.add_chunkserver()
    heir.stop()
    dead.kill()
    heir.start(data=[dead.data, heir.data])
    check_files(cluster, files)
    wait_until(lambda: cluster.state_of(dead) != "live")
    cluster.call("/v1/servers/forget", server=dead.address)
    cluster.wait_healthy()


@pytest.mark.parametrize("heir", ["disk", "server"])
def test_a_read_only_disk_serves_and_is_emptied(start_cluster, heir):
    cluster, files = start_with_single_copies(start_cluster)
    server = cluster.chunkservers[0]
    server.kill()
    with read_only(server.data):
        server.start()
        wait_problem(cluster, f"disk {server.data} of chunkserver {server.address} is read-only")
        check_files(cluster, files)
        if heir == "disk":
            server.restart(data=[server.data, server.folder / "second"])
        else:
            cluster.add_chunkserver()
        wait_problem(cluster, "it is empty, and can be replaced")
        assert server_row(cluster, server)["draining"] == (heir == "server")
        server.stop()
    if heir == "disk":
        server.start(data=[server.folder / "second"])
    check_files(cluster, files)
