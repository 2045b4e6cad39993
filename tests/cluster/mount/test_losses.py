"""Accepted bytes that are lost all the same fail the next fsync of their file on that mount."""
import errno
import fcntl
import os

import pytest

from harness import Background, errno_of, gfsfs, wait_until
from stalling import ask


def lose_a_write(cluster, mount, proxy, name):
    """The write was made under a lock, and the session ends before its commit."""
    fd = os.open(mount / name, os.O_WRONLY)
    fcntl.flock(fd, fcntl.LOCK_EX)
    held = proxy.hold_request("/v1/change", containing='"commit"')
    os.write(fd, b"lost")
    ask(cluster, "/v1/sessions/evict", session=held.wait()["session"])
    held.release()
    wait_until(lambda: "are lost" in mount.log(), "the loss")
    errno_of(os.close, fd)


def fsync_anew(path):
    with open(path, "rb") as file:
        return errno_of(os.fsync, file.fileno())


@pytest.fixture(params=["", "writebehind"])
def site(cluster, request):
    proxy = cluster.proxy()
    mount = cluster.mount(request.param, "metadata_cache=64KiB", via=proxy)
    (mount / "table").write_text("old")
    (mount / "other").write_text("other")
    gfsfs("sync", mount)
    yield cluster, mount, proxy
    gfsfs("sync", mount, status=None)


def test_a_loss_fails_a_later_sync_and_outlives_every_descriptor_and_the_cached_inode(site):
    cluster, mount, _ = site
    other = cluster.mount()
    lose_a_write(*site, "table")
    # This reports the loss, once, but takes no report from the file.
    assert "not every change was stored" in gfsfs("sync", mount, status=1).stderr
    gfsfs("sync", mount)
    for number in range(400):
        os.mknod(mount / f"evictor{number}")
    assert fsync_anew(other / "table") is None and fsync_anew(mount / "other") is None
    assert fsync_anew(mount / "table") == errno.EIO
    assert fsync_anew(mount / "table") is None and (mount / "table").read_text() == "old"


def test_each_descriptor_that_was_open_before_the_report_is_told_once(site):
    mount = site[1]
    lose_a_write(*site, "table")
    with open(mount / "table", "r+b") as first, open(mount / "table", "rb") as second:
        for file in first, second:
            assert [errno_of(os.fsync, file.fileno()) for _ in range(2)] == [errno.EIO, None]


def test_a_refused_rename_does_not_take_the_report_from_fsync(site):
    mount = site[1]
    lose_a_write(*site, "table")
    gfsfs("sync", mount, status=None)
    assert errno_of(os.rename, mount / "table", mount / "other") == errno.EIO
    assert (mount / "other").read_text() == "other"
    assert fsync_anew(mount / "table") == errno.EIO


@pytest.mark.parametrize("site", [""], indirect=True)
def test_a_damaged_file_does_not_replace_one_that_is_made_during_its_rename(site):
    cluster, mount, proxy = site
    other = cluster.mount()
    lose_a_write(*site, "table")
    held = proxy.hold_request("/v1/change", containing='"rename"')
    mover = Background(errno_of, os.rename, mount / "table", mount / "free")
    held.wait()
    (other / "free").write_text("good")
    held.release()
    assert mover.result() == errno.EIO and (other / "free").read_text() == "good"


@pytest.mark.parametrize("site", ["writebehind"], indirect=True)
def test_with_write_behind_a_rename_to_a_free_name_reports_a_loss_once(site):
    mount = site[1]
    lose_a_write(*site, "table")
    renames = [errno_of(os.rename, mount / "table", mount / "free") for _ in range(2)]
    assert renames == [errno.EIO, None]
