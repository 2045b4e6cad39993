"""Disks that are added, drained and removed, change machines, or turn read-only."""
import contextlib
import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from coding import policy, start_coding, store_encoded, wait_applied
from harness import gfsfs, run, wait_until
from healing import MIB, copies_on, server_row, start_quick, store, wait_dead, wait_problem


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


def disk(cluster, action, server, folder, *flags, status=0):
    said = gfsfs("disk", action, cluster.target(), server.address, folder, *flags, status=status)
    return said.stderr if status else said.stdout


def disks_of(cluster, server):
    listed = json.loads(gfsfs("disk", "list", cluster.target(), server.address, "--json").stdout)
    return {Path(row["disk"]["path"]): row["disk"] for row in listed["disks"]}


def wait_states(cluster, server, states):
    wait_until(lambda: {path: row["state"] for path, row in disks_of(cluster, server).items()}
               == states, f"the disks to be {states}")


def restart(cluster, server, **settings):
    server.stop()
    wait_dead(cluster, server)
    server.start(**settings)
    cluster.wait_live()


@contextlib.contextmanager
def small_disk(cluster, server):
    (folder := server.folder / "small").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=2m", "none", folder)
    try:
        disk(cluster, "add", server, folder)
        yield
        server.stop()
    finally:
        run("umount", "-l", folder)


def open_files_of(server):
    found = []
    for link in Path(f"/proc/{server.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.append(link.readlink())
    return found


def test_a_disk_is_swapped_under_an_open_file_and_restarts_keep_each_step(start_cluster):
    cluster, files = start_with_single_copies(start_cluster)
    server = cluster.chunkservers[0]
    old, new = server.data, server.folder / "new disk"
    assert "add a disk or a chunkserver" in disk(cluster, "drain", server, old, status=1)
    assert "is in service." in disk(cluster, "add", server, new)
    assert "still has chunks" in disk(cluster, "remove", server, old, status=1)
    disk(cluster, "drain", server, old)
    restart(cluster, server)
    assert disks_of(cluster, server)[old]["state"] in ("draining", "drained")
    disk(cluster, "drain", server, old, "--cancel")
    disk(cluster, "drain", server, new, "--wait")

    with open(cluster.mount() / "log", "wb", 0) as log:
        def append():
            log.write(b"line\n")
            os.fsync(log)
        append()
        disk(cluster, "drain", server, new, "--cancel")
        assert "is empty" in disk(cluster, "drain", server, old, "--wait")
        append()
        cluster.wait_healthy()
        disk(cluster, "remove", server, old)
        assert not copies_on(server)
        assert not any(path.is_relative_to(old) for path in open_files_of(server))
        append()
    files["log"] = b"line\n" * 3
    assert "a restart would not find it" in gfsfs("disk", "list", cluster.target()).stdout
    restart(cluster, server)
    wait_states(cluster, server, {new: "ok"})
    check_files(cluster, files)

    shutil.rmtree(old)
    disk(cluster, "add", server, old)
    assert [row["message"] for row in disks_of(cluster, server).values()] == ["", ""]
    restart(cluster, server)
    wait_states(cluster, server, {old: "ok", new: "ok"})
    gfsfs("fsck", cluster.target())


def test_an_added_disk_gets_its_share_of_the_chunks(start_cluster):
    cluster, mount = start_quick(start_cluster, 1, copies=1, capacity="10MiB")
    files = {"f": store(cluster, mount, "f", 6 * MIB, copies=1)}
    server = cluster.chunkservers[0]
    disk(cluster, "add", server, server.folder / "second")
    wait_until(lambda: all(row["used_bytes"] > 1.5 * MIB
                           for row in disks_of(cluster, server).values()), "a balance")
    check_files(cluster, files)


@pytest.mark.parametrize("spare", [True, False], ids=["a small other disk", "no other disk"])
def test_what_fits_on_no_other_disk_is_drained_to_other_servers(start_cluster, spare):
    cluster, mount = start_quick(start_cluster, 1, copies=1)
    files = {"f": store(cluster, mount, "f", 4 * MIB, copies=1)}
    server = cluster.chunkservers[0]
    with small_disk(cluster, server) if spare else contextlib.nullcontext():
        assert "too few other hosts" in disk(cluster, "drain", server, server.data, status=1)
        other = cluster.add_chunkserver()
        disk(cluster, "drain", server, server.data, "--wait")
        disk(cluster, "remove", server, server.data)
        assert copies_on(other) and not copies_on(server)
        assert server_row(cluster, server)["draining"] is False
        if not spare:
            wait_problem(cluster, "is removed: the server has no other")
            disk(cluster, "add", server, server.data)
        cluster.wait_healthy()
        check_files(cluster, files)


@pytest.mark.parametrize("whole", [True, False], ids=["a server", "a disk"])
def test_waiting_for_a_drain_fails_once_space_has_run_out(start_cluster, whole):
    cluster, mount = start_quick(start_cluster, 1, copies=1)
    files = {"f": store(cluster, mount, "f", 4 * MIB, copies=1)}
    server = cluster.chunkservers[0]
    cluster.add_chunkserver(capacity=2 * MIB)
    command = (["drain", cluster.target(), server.address] if whole else
               ["disk", "drain", cluster.target(), server.address, server.data])
    said = gfsfs(*command, "--wait", status=1).stderr
    assert "cannot be emptied" in said and "of space for it" in said and copies_on(server)
    cluster.add_chunkserver()
    assert "is empty" in gfsfs(*command, "--wait").stdout
    check_files(cluster, files)


@pytest.mark.soak
def test_waiting_for_a_drain_fails_once_too_few_hosts_are_left_for_the_fragments(start_cluster):
    cluster, mount = start_coding(start_cluster, 3)
    store_encoded(cluster, mount, "ec=2+1", 100_000)
    leaving, spare = cluster.chunkservers[0], cluster.add_chunkserver()
    spare.stop()
    wait_dead(cluster, spare)
    gfsfs("drain", cluster.target(), leaving.address)
    gfsfs("forget", cluster.target(), spare.address)
    assert "too few hosts are left" in gfsfs("drain", cluster.target(), leaving.address, "--wait",
                                             status=1).stderr


@pytest.mark.soak
def test_fragments_that_fit_on_no_other_disk_are_drained_to_other_servers(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, encode_delay="0s")
    policy(cluster, "/", "ec=2+1")
    files = {"f": os.urandom(8 * MIB)}
    (mount / "f").write_bytes(files["f"])
    mount.remount()
    wait_applied(cluster, "/")
    server = cluster.chunkservers[0]
    with small_disk(cluster, server):
        other = cluster.add_chunkserver()
        disk(cluster, "drain", server, server.data, "--wait")
        disk(cluster, "remove", server, server.data)
        assert copies_on(other) and not copies_on(server)
        assert cluster.status()["chunks"]["degraded"] == 0
        gfsfs("fsck", cluster.target())
        check_files(cluster, files)


def test_failed_and_missing_disks_are_replaced_or_come_back_without_a_restart(start_cluster):
    cluster, files = start_with_single_copies(start_cluster)
    server = cluster.chunkservers[0]
    first, second, away = server.data, server.folder / "second", server.folder / "away"
    disk(cluster, "add", server, second)
    second.rename(server.folder / "broken")
    wait_states(cluster, server, {first: "ok", second: "failed"})
    assert "disk remove" in disk(cluster, "add", server, second, status=1)
    assert "out of service" in disk(cluster, "drain", server, second, status=1)
    disk(cluster, "remove", server, second)
    disk(cluster, "add", server, second)
    disk(cluster, "drain", server, first, "--wait")
    disk(cluster, "drain", server, first, "--cancel")

    server.stop()
    second.rename(away)
    server.start()
    wait_states(cluster, server, {first: "ok", second: "empty"})
    assert not second.exists()
    away.rename(second)
    wait_states(cluster, server, {first: "ok", second: "ok"})
    check_files(cluster, files)


def test_once_the_configuration_lists_an_added_disk_it_alone_decides(start_cluster):
    cluster = start_cluster(1, copies=1, heartbeat_interval="50ms")
    server = cluster.chunkservers[0]
    first, second, config = server.data, server.folder / "second", server.folder / "chunkd.yaml"
    config.write_text(f"data: [{first}]\n")
    restart(cluster, server, data=None, config=config)
    disk(cluster, "add", server, second)
    disk(cluster, "remove", server, first)
    assert "would not find it" in disks_of(cluster, server)[second]["message"]
    config.write_text(f"data: [{second}]\n")
    server.send(signal.SIGHUP)
    wait_until(lambda: not disks_of(cluster, server)[second]["message"], "the reload")
    config.write_text(f"data: [{first}]\n")
    shutil.copy(second / "disks", first)
    restart(cluster, server)
    assert list(disks_of(cluster, server)) == [first]


def test_a_folder_that_cannot_be_a_disk_is_refused(start_cluster):
    cluster = start_cluster(2, copies=1, heartbeat_interval="50ms")
    server, other = cluster.chunkservers
    stranger = start_cluster(1, copies=1).chunkservers[0]
    wait_until((stranger.data / "chunks").exists, "the stranger to join its cluster")
    stranger.stop()
    for folder, why in {other.data: "in use by another server", other.folder: "is not empty",
                        stranger.data: "belongs to another cluster",
                        server.data / "chunks/x": "one within the other",
                        server.folder / "log": "Not a directory"}.items():
        assert why in disk(cluster, "add", server, folder, status=1)
    assert "absolute" in disk(cluster, "add", server, "relative", status=2)
    assert "has no disk" in disk(cluster, "remove", server, other.data, status=1)
    assert list(disks_of(cluster, server)) == [server.data]
    server.stop()
    wait_dead(cluster, server)
    assert "is down" in disk(cluster, "add", server, server.folder / "second", status=1)


@pytest.mark.parametrize("how", ["command", "restart"])
def test_the_disk_of_a_dead_machine_brings_its_chunks_to_another(start_cluster, how):
    cluster, files = start_with_single_copies(start_cluster)
    dead, heir = cluster.chunkservers[0], cluster.add_chunkserver()
    dead.kill()
    if how == "command":
        disk(cluster, "add", heir, dead.data)
    else:
        heir.restart(data=[dead.data, heir.data])
    check_files(cluster, files)
    if how == "restart":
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
