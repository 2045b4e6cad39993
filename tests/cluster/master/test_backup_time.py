"""A backup stays whole for backup_time, and `status` says if lack of room cuts that short."""
import json
import os
import re
import time

import pytest

from coding import forms_of, wait_applied
from harness import gfsfs, gfsfs_until, program, run, wait_until
from healing import MIB, copies_on
from monitoring.test_metrics import scrape
from recovering import report
from stalling import STEADY

QUICK = {"copies": 1, "heartbeat_interval": "50ms", "gc_delay": "100ms", **STEADY}


def chunks_of(cluster, name):
    return {chunk["chunk"] for chunk in report("where", cluster.target(f"/{name}"))["chunks"]}


def stored(cluster):
    return {chunk for server in cluster.chunkservers for chunk in copies_on(server)}


def put(cluster, scratch, name, size=100000):
    """Into a chunk of its own."""
    data = os.urandom(size)
    (scratch / "local").write_bytes(data)
    gfsfs("put", scratch / "local", cluster.target(f"/{name}"))
    return data


def await_collection(cluster, scratch):
    """A chunk that is younger than the backup comes and goes, so the older have had their turn."""
    put(cluster, scratch, "passing")
    passing = chunks_of(cluster, "passing")
    gfsfs("rm", cluster.target("/passing"))
    wait_until(lambda: not passing & stored(cluster), "a chunk that no backup needs to go")


def assert_restores(cluster, scratch, files):
    masters = getattr(cluster, "masters", [cluster.master])
    for master in masters:
        master.kill()
    run(program("gfsfs-master"), "--data", scratch / "restored", "--restore", scratch / "backup")
    cluster.master.start(data=scratch / "restored", etcd=None)
    gfsfs_until("fsck", cluster.target())
    mount = cluster.mount()
    assert [name for name, data in files.items() if (mount / name).read_bytes() != data] == []


@pytest.mark.parametrize("masters", [1, pytest.param(2, marks=pytest.mark.plain)])
def test_a_backup_outlasts_compaction_deletion_and_a_new_master(start_cluster, scratch, masters):
    replication = {"masters": masters, "leader_lease": "7s"} if masters > 1 else {}
    cluster = start_cluster(1, **{**QUICK, "gc_delay": "1h"}, **replication)
    files = {f"f{number}": put(cluster, scratch, f"f{number}") for number in range(10)}
    before = chunks_of(cluster, "f1")
    saved = report("backup", cluster.target(), scratch / "backup")
    assert 47 * 3600 < saved["whole_until"][0] - time.time() <= 48 * 3600
    gfsfs("rm", cluster.target("/f0"))
    for master in getattr(cluster, "masters", [cluster.master]):
        master.stop()
        master.start(gc_delay="100ms")
    cluster.wait_healthy()  # `where` fails until the chunkserver has called
    wait_until(lambda: chunks_of(cluster, "f1") != before, "the small chunks to be merged")
    await_collection(cluster, scratch)
    status = cluster.status()
    assert [row["position"] for row in status["backups"]] == [saved["position"]]
    assert status["use"]["backup_bytes"] >= 200000
    assert_restores(cluster, scratch, files)
    await_collection(cluster, scratch)


@pytest.mark.parametrize("old, new", [("copies=2", "ec=2+1"), ("ec=2+1", "copies=2")])
def test_a_backup_outlasts_a_change_of_coding(start_cluster, scratch, old, new):
    cluster = start_cluster(3, compaction=False, encode_delay="0s", **QUICK)
    gfsfs("policy", cluster.target(), old)
    files = {"f": put(cluster, scratch, "f", 900000)}
    wait_applied(cluster)
    gfsfs("backup", cluster.target(), scratch / "backup")
    gfsfs("policy", cluster.target(), new)
    wait_until(lambda: forms_of(cluster, "/f") == {new}, "the new form")
    cluster.master.restart()
    wait_applied(cluster)
    await_collection(cluster, scratch)
    assert_restores(cluster, scratch, files)


def test_what_a_backup_holds_moves_off_a_server_that_is_drained(start_cluster, scratch):
    cluster = start_cluster(1, compaction=False, **QUICK)
    put(cluster, scratch, "f")
    held = chunks_of(cluster, "f")
    gfsfs("backup", cluster.target(), scratch / "backup")
    gfsfs("rm", cluster.target("/f"))
    old, new = cluster.chunkservers[0], cluster.add_chunkserver()
    await_collection(cluster, scratch)
    cluster.call("/v1/servers/drain", server=old.address)
    wait_until(lambda: not copies_on(old), "the drain")
    assert set(copies_on(new)) == held


def test_the_chunks_go_when_the_time_is_up(start_cluster, scratch):
    cluster = start_cluster(1, backup_time="2s", **QUICK)
    put(cluster, scratch, "f")
    said = gfsfs("backup", cluster.target(), scratch / "backup").stdout
    assert re.search(r"whole until \d{4}-", said) or "not being kept" in said  # after a stall
    gfsfs("rm", cluster.target("/f"))
    wait_until(lambda: not stored(cluster), "the chunk to go")
    assert cluster.status()["backups"] == []
    cluster.master.restart(backup_time=0)
    assert "not being kept" in gfsfs("backup", cluster.target(), scratch / "backup").stdout


@pytest.mark.plain
def test_a_backup_gives_way_only_when_room_has_run_out(start_cluster, scratch):
    cluster = start_cluster(1, capacity="48MiB", trash_time="1d", **QUICK)
    mount = cluster.mount()
    (mount / "in-the-trash").write_text("small")
    (mount / "in-the-trash").unlink()
    (mount / "old").write_bytes(os.urandom(24 * MIB))
    mount.remount()
    gfsfs("backup", mount, scratch / "backup")
    os.truncate(mount / "old", 0)
    for _ in range(8):  # more than the disk holds, but none of it is the backup's
        (mount / "churn").write_bytes(os.urandom(6 * MIB))
    assert "Backups 1 whole, holding 24." in gfsfs("status", mount).stdout
    assert scrape(cluster.master)["gfsfs_cluster_backup_bytes"] // MIB == 24

    (mount / "new").write_bytes(os.urandom(28 * MIB))
    assert len(json.loads(gfsfs("trash", "list", mount, "--json").stdout)["items"]) == 1
    cluster.master.restart()
    gfsfs_until("status", mount, status=1, saying="cut short for lack of room")
    assert scrape(cluster.master)["gfsfs_cluster_latest_backup_cut"] == 1
    gfsfs("backup", mount, scratch / "backup")
    metrics = scrape(cluster.master)
    assert metrics["gfsfs_cluster_latest_backup_cut"] == 0
    assert metrics['gfsfs_cluster_backups{state="cut"}'] == 1
    assert metrics['gfsfs_cluster_backups{state="whole"}'] == 1
    assert [row["cut"] for row in cluster.wait_healthy()["backups"]] == [True, False]


@pytest.mark.plain
def test_a_backup_that_is_broken_off_holds_nothing(start_cluster):
    cluster = start_cluster(1, **QUICK)
    mount = cluster.mount()
    for number in range(250):  # more than the sockets can take in
        (mount / str(number)).touch()
        os.setxattr(mount / str(number), "user.big", bytes(60000))
    with cluster.master.connection() as connection:
        connection.request("GET", "/v1/backup", headers=cluster.credentials.headers)
        with connection.getresponse():
            assert len(cluster.status()["backups"]) == 1
    wait_until(lambda: cluster.status()["backups"] == [], "the hold to end")
