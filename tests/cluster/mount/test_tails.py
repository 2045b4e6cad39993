"""Syncs that need only the chain, and what becomes of them when their mount does not commit."""
import contextlib
import errno
import fcntl
import os
import sqlite3

import pytest

from harness import Background, errno_of, gfsfs, gfsfs_until, wait_until
from stalling import PAST_A_STALL
from tailing import PAGE, get_tail, serials, sync_page, sync_unheard


def test_another_mount_and_a_snapshot_see_each_sync(mounts, a, b):
    here = os.open(a / "f", os.O_RDWR | os.O_CREAT)
    get_tail(mounts[0], here)
    page = sync_page(here, 4)
    assert (b / "f").read_bytes()[4 * PAGE:] == page
    os.close(here)

    here = os.open(a / "g", os.O_RDWR | os.O_CREAT)
    get_tail(mounts[0], here)
    page = sync_page(here, 4)
    gfsfs("snapshot", "create", b, "now")
    sync_page(here, 4)
    assert (b / ".snapshots/now/g").read_bytes()[4 * PAGE:] == page
    gfsfs("snapshot", "delete", b, "now")
    os.close(here)


def test_a_sqlite_commit_comes_to_cost_two_requests(cluster):
    a, b = mounts = cluster.mount(), cluster.mount()  # a snapshot would stop tails for a while
    with contextlib.closing(sqlite3.connect(a / "db", isolation_level=None)) as here:
        here.execute("create table t(v)")

        def costs_two():
            before = mounts[0].counters().master_requests
            here.execute("insert into t values(1)")
            return mounts[0].counters().master_requests == before + 2
        wait_until(costs_two, "a commit in two requests")
        rows = here.execute("select count(*) from t").fetchall()
        with contextlib.closing(sqlite3.connect(b / "db")) as there:
            assert there.execute("select count(*) from t").fetchall() == rows
            assert there.execute("pragma integrity_check").fetchall() == [("ok",)]


def test_they_survive_the_death_of_everything_and_the_loss_of_a_copy(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    fd = os.open(mount / "f", os.O_RDWR | os.O_CREAT)
    synced, _ = sync_unheard(mount, proxy, fd)
    mount.kill()
    errno_of(os.close, fd)
    for server in cluster.servers:
        server.kill()
    for path in cluster.chunkservers[0].data.glob("chunks/*.open"):
        path.unlink()
    for server in cluster.servers:
        server.start()
    assert (cluster.mount() / "f").read_bytes() == synced
    wait_until(lambda: "is replayed" in cluster.master.log(), "the log to tell of the replay")
    gfsfs_until("fsck", cluster.target())


def test_new_files_in_a_row_cost_one_request_each_and_survive_their_mount(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    mount, other = cluster.mount(), cluster.mount()
    names = []

    def costs_one():
        before = mount.counters().master_requests
        for _ in range(10):
            names.append(str(next(serials)))
            (mount / names[-1]).write_text(names[-1])
        return mount.counters().master_requests <= before + 10

    wait_until(costs_one, "a file in one request")
    mount.kill()
    assert {name: (other / name).read_text() for name in os.listdir(other)} == {
        name: name for name in names}


def test_a_new_daemon_has_them_and_reports_no_loss(cluster):
    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    fd = os.open(mount / "f", os.O_RDWR | os.O_CREAT)
    synced, cut = sync_unheard(mount, proxy, fd)
    mount.crash()
    cut.release()
    os.fsync(fd)
    assert os.pread(fd, 8 * PAGE, 0) == synced
    page = sync_page(fd, 0)
    os.close(fd)
    assert (cluster.mount() / "f").read_bytes() == page + synced[PAGE:]


@pytest.mark.soak
def test_a_lapsed_mount_keeps_its_lock_and_repeats_no_write(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    other = cluster.mount()
    for name in "locked", "overwritten":
        mount = cluster.mount(via=proxy)
        fd = os.open(mount / name, os.O_RDWR | os.O_CREAT)
        if name == "locked":
            fcntl.flock(fd, fcntl.LOCK_EX)
        synced, cut = sync_unheard(mount, proxy, fd)
        assert (other / name).read_bytes() == synced
        if name == "overwritten":
            synced = b"later"
            (other / name).write_bytes(synced)
        cut.release()
        os.fsync(fd)
        assert os.pread(fd, 8 * PAGE, 0) == (other / name).read_bytes() == synced
        with open(other / name) as file:
            assert errno_of(fcntl.flock, file, fcntl.LOCK_EX | fcntl.LOCK_NB) == (
                errno.EAGAIN if name == "locked" else None)
        os.close(fd)
        mount.unmount()


def test_a_write_behind_mount_has_them_too_and_commits_them_before_its_queue(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    mount = cluster.mount("writebehind", via=proxy)
    (mount / "journal").write_text("old")
    fd = os.open(mount / "f", os.O_RDWR | os.O_CREAT)
    synced, cut = sync_unheard(mount, proxy, fd)
    (mount / "journal").unlink()
    proxy.hold_request("/v1/change", containing='"tail"', times=1000)
    cut.release()
    sync = Background(lambda: gfsfs("sync", mount, status=None))
    assert not sync.done(0.5)
    mount.kill()
    errno_of(os.close, fd)
    sync.result()
    other = cluster.mount()
    assert (other / "f").read_bytes() == synced and (other / "journal").exists()
