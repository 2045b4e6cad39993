"""Chunkservers that fail, return, leave and join, under real mounts."""
import contextlib
import errno
import os
import shutil
import time

import pytest

from harness import Background, Refusal, errno_of, gfsfs, wait_until
from healing import (IMPATIENT, MIB, QUICK, SUSPECT_TIME, chunks_of, copies_on, holders, placement,
                     server_row, start_quick, store, wait_dead, wait_problem, wait_settled,
                     wait_silence)


def busiest(cluster):
    return max(cluster.chunkservers, key=lambda server: len(copies_on(server)))


def test_the_copies_of_a_lost_server_are_replaced_and_dropped_when_it_returns(start_cluster):
    cluster, mount = start_quick(start_cluster, 4, repair_delay="1s")
    data = store(cluster, mount, "file", 12 * MIB)
    gfsfs("status", mount)
    lost = busiest(cluster)
    lost.kill()
    wait_dead(cluster, lost)
    assert f"{lost.address} is dead" in gfsfs("status", mount, status=1).stdout
    wait_settled(cluster)
    gfsfs("fsck", mount)
    assert (mount / "file").read_bytes() == data

    lost.start()
    cluster.wait_healthy()
    wait_settled(cluster)
    assert cluster.status()["work"]["dropped_copies"] > 0


def test_a_short_restart_copies_nothing(start_cluster):
    cluster, mount = start_quick(start_cluster, 4)
    store(cluster, mount, "file", 6 * MIB)
    work = cluster.status()["work"]
    server = busiest(cluster)
    server.kill()
    wait_dead(cluster, server)
    server.start()
    cluster.wait_healthy()
    wait_settled(cluster)
    assert cluster.status()["work"] == work


def test_a_paused_master_blames_no_server(start_cluster):
    cluster, mount = start_quick(start_cluster, 4, repair_delay="2s")
    store(cluster, mount, "file", 3 * MIB)
    before = cluster.master.log()
    cluster.master.pause()
    time.sleep(SUSPECT_TIME + 0.5)
    cluster.master.resume()
    cluster.wait_healthy()
    assert " is suspect" not in cluster.master.log()[len(before):]
    assert " is dead" not in cluster.master.log()[len(before):]


def test_a_restarted_master_misses_a_server_that_never_returns(start_cluster):
    cluster, mount = start_quick(start_cluster, 4)
    data = store(cluster, mount, "file", 6 * MIB)
    lost = busiest(cluster)
    lost.kill()
    cluster.master.restart()
    wait_dead(cluster, lost)
    assert cluster.status()["work"]["copied_chunks"] == 0
    assert (mount / "file").read_bytes() == data
    assert "is degraded" in gfsfs("fsck", mount, status=1).stdout

    gfsfs("forget", mount, lost.address)
    cluster.wait_healthy()
    cluster.master.restart()
    cluster.wait_healthy()
    assert cluster.state_of(lost) is None


def test_what_was_written_on_short_chains_gets_its_third_copy(start_cluster):
    cluster, mount = start_quick(start_cluster, 3)
    away = cluster.chunkservers[0]
    with open(mount / "log", "wb", buffering=0) as file:
        file.write(b"a" * 100_000)
        os.fsync(file.fileno())
        away.kill()
        file.write(b"b" * 2 * MIB)
        os.fsync(file.fileno())
        away.start()
        cluster.wait_healthy()
    mount.remount()
    wait_settled(cluster)
    for server in cluster.chunkservers[1:]:
        server.stop()
    assert (mount / "log").read_bytes() == b"a" * 100_000 + b"b" * 2 * MIB


def test_a_server_put_back_to_an_old_state_serves_no_stale_copy(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    server = cluster.chunkservers[0]
    (mount / "first").write_bytes(b"1" * 10_000)
    shutil.copytree(server.data / "chunks", scratch / "old")
    (mount / "second").write_bytes(b"2" * 10_000)
    mount.remount()
    wait_settled(cluster)
    server.kill()
    shutil.rmtree(server.data / "chunks")
    shutil.copytree(scratch / "old", server.data / "chunks")
    server.start()
    assert (mount / "second").read_bytes() == b"2" * 10_000
    wait_until(lambda: cluster.status()["work"]["mended_copies"] == 1)
    assert [(fault["kind"], fault["server"]) for fault in cluster.status()["faults"]] == [
        ("stale", server.address)]
    gfsfs("fsck", mount)


def test_a_server_that_takes_no_data_stalls_no_writer(start_cluster):
    cluster, mount = start_quick(start_cluster, 2)
    gone = cluster.add_chunkserver()
    gone.stop()
    wait_dead(cluster, gone)
    cluster.add_chunkserver(wait=False, advertise=gone.address, accept_empty="true")
    cluster.wait_writable()
    wait_until(lambda: cluster.state_of(gone) == "live")
    data = os.urandom(5 * MIB)
    Background((mount / "file").write_bytes, data).result()
    mount.remount()
    assert (mount / "file").read_bytes() == data


@pytest.mark.parametrize("way_out", ["accept_empty", "forget"])
def test_a_server_that_returns_empty_is_refused_until_the_operator_agrees(start_cluster, way_out):
    cluster, mount = start_quick(start_cluster, 3)
    store(cluster, mount, "file", 2 * MIB)
    server = cluster.chunkservers[0]
    server.stop()
    wait_dead(cluster, server)
    shutil.rmtree(server.data)
    server.start()
    wait_problem(cluster, f"{server.address} has come back without its data")
    assert cluster.state_of(server) == "dead"
    if way_out == "forget":
        gfsfs("forget", mount, server.address)
    else:
        server.restart(accept_empty="true")
    cluster.wait_healthy()
    wait_settled(cluster)
    assert len(cluster.status()["servers"]) == 3


def test_drain_empties_a_server_across_a_restart_of_the_master(start_cluster):
    cluster, mount = start_quick(start_cluster, 4)
    data = store(cluster, mount, "file", 8 * MIB)
    (mount / "open").write_bytes(b"in a chunk that is still open")
    server = busiest(cluster)
    gfsfs("drain", mount, server.address)
    cluster.master.restart()
    assert server_row(cluster, server)["draining"]
    assert "is empty" in gfsfs("drain", mount, server.name, "--wait").stdout
    assert copies_on(server) == {}

    other = next(each for each in cluster.chunkservers if each is not server)
    assert "add a chunkserver first" in gfsfs("drain", mount, other.address, status=1).stderr
    assert "is not down" in gfsfs("forget", mount, server.address, status=1).stderr
    server.stop()
    wait_dead(cluster, server)
    gfsfs("forget", mount, server.address)
    cluster.wait_healthy()
    assert (mount / "file").read_bytes() == data


def test_maintenance_holds_off_repair_until_it_is_cancelled(start_cluster):
    cluster, mount = start_quick(start_cluster, 4, repair_delay="1s")
    store(cluster, mount, "file", 4 * MIB)
    server = busiest(cluster)
    gfsfs("maintenance", mount, server.address, "--for", "10m")
    copied = cluster.status()["work"]["copied_chunks"]
    server.stop()
    wait_dead(cluster, server)
    wait_silence(cluster, server, 2000)
    assert cluster.status()["work"]["copied_chunks"] == copied
    assert "in maintenance" in gfsfs("status", mount, status=1).stdout
    gfsfs("maintenance", mount, server.address, "--cancel")
    wait_settled(cluster)


def test_rebalancing_fills_a_new_server(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, rebalance_percent=20)
    data = store(cluster, mount, "file", 24 * MIB)
    added = cluster.add_chunkserver()
    wait_until(lambda: server_row(cluster, added)["stored_bytes"] >= 14 * MIB,
               "the new server to near its share of 18 MiB")
    wait_settled(cluster)
    assert server_row(cluster, added)["stored_bytes"] <= 20 * MIB
    assert (mount / "file").read_bytes() == data


def test_copies_go_to_distinct_hosts_and_racks(start_cluster):
    cluster = start_cluster(0, **QUICK)
    for host, rack in ("a", "1"), ("a", "1"), ("b", "1"), ("c", "1"), ("d", "2"):
        cluster.add_chunkserver(host=host, rack=rack)
    store(cluster, cluster.mount(), "file", 8 * MIB)

    def spread(field):
        return {len({server[field] for server in chunk["servers"]})
                for chunk in placement(cluster, "/file")["chunks"]}
    assert (spread("host"), spread("rack")) == ({3}, {2})
    added = cluster.add_chunkserver(host="e", rack="3")
    chunks = chunks_of(cluster, "/file")
    wait_until(lambda: all(added in holders(cluster, chunk) for chunk in chunks))
    wait_settled(cluster)
    assert spread("rack") == {3}


def test_a_full_cluster_says_so_and_takes_writes_again_after_a_delete(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, capacity="12MiB")
    assert 9 * MIB <= shutil.disk_usage(mount).free <= 12 * MIB
    assert errno_of((mount / "big").write_bytes, bytes(30 * MIB)) == errno.ENOSPC

    def top_up():
        """The chunks of the bytes that were refused are soon deleted, which makes some room."""
        with contextlib.suppress(OSError), open(mount / "big", "ab") as file:
            file.write(bytes(MIB // 4))
        return any("the chunkservers are full" in each for each in cluster.status()["problems"])
    wait_until(top_up, "status to say that the chunkservers are full")
    (mount / "big").unlink()
    wait_until(lambda: cluster.status()["space"]["free_bytes"] > 8 * MIB, "space to come back")
    # The mount takes the cluster for full a moment longer.
    wait_until(lambda: errno_of((mount / "small").write_bytes, bytes(4 * MIB)) is None, "a write")


def test_a_master_on_an_old_store_changes_and_deletes_nothing(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    store(cluster, mount, "early", MIB)
    master = cluster.master
    master.stop()
    shutil.copytree(master.data, scratch / "old")
    master.start()
    data = store(cluster, mount, "late", 3 * MIB)
    mount.unmount()
    files = [copies_on(server) for server in cluster.chunkservers]

    master.restart(data=scratch / "old")
    wait_problem(cluster, "start it on the cluster's newest data folder")
    cluster.wait_live()
    stopped = cluster.chunkservers[0]
    stopped.stop()
    wait_dead(cluster, stopped)
    wait_silence(cluster, stopped, 1000)
    assert not cluster.status()["writable"]
    with pytest.raises(Refusal, match="store is an old one"):
        cluster.call("/v1/servers/forget", server=stopped.address)
    assert "store is an old one" in gfsfs("fsck", cluster.target(), status=1).stderr
    assert [copies_on(server) for server in cluster.chunkservers] == files

    stopped.start()
    master.restart(data=master.data)
    cluster.wait_healthy()
    mount.start()
    assert (mount / "late").read_bytes() == data


@pytest.mark.parametrize("unseen_restart", [False, True])
def test_an_old_store_that_took_changes_alone_is_still_old_after_a_restart(start_cluster, scratch,
                                                                           unseen_restart):
    cluster, mount = start_quick(start_cluster, 3, **IMPATIENT)
    master = cluster.master
    master.stop()
    shutil.copytree(master.data, scratch / "old")
    master.start()
    data = store(cluster, mount, "late", MIB)
    mount.unmount()
    for server in cluster.chunkservers:
        server.stop()

    master.restart(data=scratch / "old")
    first = cluster.chunkservers[0]
    wait_dead(cluster, first)
    for _ in range(60):  # more changes than the true store has
        cluster.call("/v1/servers/maintenance", server=first.address)
    if unseen_restart:
        master.kill()
        master.start(data=scratch / "old")
    for server in cluster.chunkservers:
        server.start()
    for _ in range(2):
        cluster.wait_live()
        wait_problem(cluster, "store is an old one")
        master.restart(data=scratch / "old")

    master.restart(data=master.data)
    cluster.wait_healthy()
    mount.start()
    assert (mount / "late").read_bytes() == data


def test_a_master_on_an_empty_store_changes_and_deletes_nothing(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    data = store(cluster, mount, "file", 2 * MIB)
    mount.unmount()
    cluster.master.restart(data=scratch / "empty")
    wait_problem(cluster, "If its data folder is empty by mistake")
    assert not cluster.status()["writable"]
    assert "--restore" in cluster.master.log()
    cluster.master.restart(data=cluster.master.data)
    cluster.wait_healthy()
    mount.start()
    assert (mount / "file").read_bytes() == data


@pytest.mark.parametrize("route, message, words", [
    ("/v1/heartbeat", {"protocol": 99}, "protocol 99"),
    ("/v1/heartbeat", {"protocol": 1}, "needs server.id"),
    ("/v1/heartbeat", {"protocol": 1, "boot": "0" * 15 + "1",
                       "server": {"id": "0" * 15 + "1", "address": "no port"}}, "HOST:PORT"),
    ("/v1/servers/drain", {"server": "nobody"}, "no chunkserver has"),
    ("/v1/fsck/start", {}, "needs an id"),
    ("/v1/fsck/start", {"run": "0" * 15 + "1", "ino": 1 << 50}, "no inode"),
    ("/v1/fsck/poll", {"run": "0" * 15 + "2"}, "knows no check"),
])
def test_a_bad_request_is_refused_with_its_cause(shared_cluster, route, message, words):
    with pytest.raises(Refusal, match=words) as refusal:
        shared_cluster.call(route, message)
    assert refusal.value.status // 100 == 4


def test_a_true_store_that_took_changes_alone_is_believed_after_restarts(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, **IMPATIENT)
    for server in cluster.chunkservers:
        server.stop()
    for _ in range(2):
        cluster.master.restart()
        (mount / "alone").touch()
    assert len(list(cluster.master.data.glob("unheard-*"))) == 3
    for server in cluster.chunkservers:
        server.start()
    cluster.wait_healthy()
    store(cluster, mount, "file", MIB)
    cluster.master.restart()
    cluster.wait_healthy()
    assert not list(cluster.master.data.glob("unheard-*"))
