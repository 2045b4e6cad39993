"""File handles, and the inode numbers of mounted snapshots."""
import errno
import os
import struct

import pytest
from syscalls import forget_inodes, handle_of, open_handle

from harness import errno_of, gfsfs, wait_until
from recovering import ALICE, as_user, picture


def read_handle(mount, handle):
    with open(open_handle(mount, handle)) as file:
        return file.read()


def place_of(mount, handle):
    fd = open_handle(mount, handle)
    try:
        return os.path.relpath(os.readlink(f"/proc/self/fd/{fd}"), mount)
    finally:
        os.close(fd)


@pytest.mark.parametrize("options", ["", "writebehind"])
@pytest.mark.parametrize("whole", [True, False])
def test_handles_last_through_eviction_renames_and_remounts(shared_cluster, b, options, whole):
    mount = shared_cluster.mount(options, path="/" if whole else f"/{b.name}")
    top = mount / b.name if whole else mount.path
    (top / "d/e").mkdir(parents=True)
    (top / "d/e/f").write_text("kept")
    file, folder = handle_of(top / "d/e/f"), handle_of(top / "d/e")
    forget_inodes(mount)
    assert read_handle(mount, file) == "kept"
    assert mount / place_of(mount, folder) == top / "d/e"

    os.rename(b / "d/e/f", b / "g")
    os.rename(b / "d", b / "moved")
    mount.remount()
    assert mount / place_of(mount, folder) == top / "moved/e"
    with open(open_handle(mount, file, os.O_WRONLY | os.O_APPEND), "w") as appender:
        appender.write(" whole")
    assert (b / "g").read_text() == "kept whole"


def test_the_handle_of_a_removed_file_is_stale_until_it_leaves_the_trash(start_cluster):
    cluster = start_cluster(trash_time="1h")
    mount, other = cluster.mount(), cluster.mount()
    (mount / "f").write_text("first")
    handle = handle_of(mount / "f")
    with open(mount / "f"):
        (other / "f").unlink()
        assert read_handle(mount, handle) == "first"
    wait_until(lambda: errno_of(read_handle, mount, handle) == errno.ESTALE, "the handle to fail")
    forget_inodes(mount)
    assert errno_of(read_handle, mount, handle) == errno.ESTALE
    gfsfs("trash", "restore", other / "f")
    assert read_handle(mount, handle) == "first"


def test_a_handle_never_names_another_file(start_cluster):
    first, second = (start_cluster(1, copies=1).mount() for _ in range(2))
    for mount in first, second:
        (mount / "f").touch()
    assert (first / "f").stat().st_ino == (second / "f").stat().st_ino
    handle = handle_of(first / "f")
    assert errno_of(read_handle, second, handle) == errno.ESTALE
    for number in 99_999, 1 << 61 | 2, 1 << 62 | 1 << 42 | 2, 1 << 62 | 2, (1 << 64) - 1:
        forged = handle[:8] + struct.pack("II", number >> 32, number & 0xFFFFFFFF) + handle[16:]
        assert errno_of(read_handle, first, forged) == errno.ESTALE


def test_a_handle_does_not_lead_out_of_the_mounted_directory(shared_cluster, a):
    for name in "inside/d", "outside":
        (a / name).mkdir(parents=True)
        (a / name / "f").write_text(name)
    mount = shared_cluster.mount(path=f"/{a.name}/inside")
    assert read_handle(mount, handle_of(a / "inside/d/f")) == "inside/d"
    leaving = handle_of(mount / "d")
    os.rename(a / "inside/d", a / "outside/d")
    forget_inodes(mount)
    for handle in leaving, handle_of(a / "outside/f"), handle_of(a), handle_of(a / "inside"):
        assert errno_of(open_handle, mount, handle) == errno.ESTALE


def test_handles_reach_into_snapshots_while_those_exist(shared_cluster, a):
    (a / "d").mkdir()
    (a / "d/f").write_text("old")
    gfsfs("snapshot", "create", a, "s")
    (a / "d/f").write_text("new")
    file, folder = handle_of(a / ".snapshots/s/d/f"), handle_of(a / ".snapshots/s/d")
    mount = shared_cluster.mount()
    assert read_handle(mount, file) == "old"
    assert place_of(mount, folder) == f"{a.name}/.snapshots/s/d"
    assert os.listdir(mount / a.name) == ["d"]
    gfsfs("snapshot", "delete", a, "s")
    mount.remount()
    assert errno_of(read_handle, mount, file) == errno.ESTALE


def numbers_below(top):
    found = {".": os.stat(top).st_ino}
    for folder, _, _ in os.walk(top):
        for entry in os.scandir(folder):
            assert entry.inode() == entry.stat().st_ino
            found[os.path.relpath(entry.path, top)] = entry.inode()
    return found


def test_a_mounted_snapshot_shows_the_inode_numbers_of_the_live_files(shared_cluster, a):
    (a / "d").mkdir()
    (a / "d/f").write_text("x")
    live = numbers_below(a)
    for name in "one", "two":
        gfsfs("snapshot", "create", a, name)
        mount = shared_cluster.mount("ro", path=f"/{a.name}/.snapshots/{name}")
        assert numbers_below(mount) == live
        assert not {*numbers_below(a / ".snapshots" / name).values()} & {*live.values()}
    folder = handle_of(mount / "d")
    mount.remount()
    assert place_of(mount, folder) == "d"


def test_commands_on_a_mounted_snapshot_act_on_the_snapshot(shared_cluster, a, scratch):
    (a / "d/inner").mkdir(parents=True)
    for name in "f", "gone", "d/inner/g":
        (a / name).write_text("old")
    gfsfs("snapshot", "create", a, "s")
    (a / "f").write_text("as it is now")
    (a / "d/new").touch()
    (a / "gone").unlink()
    live = picture(a)
    old = shared_cluster.mount(path=f"/{a.name}/.snapshots/s").path

    assert gfsfs("cat", old / "f").stdout == gfsfs("cat", old / "gone").stdout == "old"
    gfsfs("get", "-r", old / "d", scratch / "got")
    assert os.listdir(scratch / "got") == ["inner"]
    for change in (["put", a / "f", old / "f"], ["mv", old / "f", old / "moved"],
                   ["rm", "-r", old / "d"], ["mkdir", old / "d/made"]):
        assert "read-only" in gfsfs(*change, status=1).stderr
    gfsfs("policy", old / "f", "copies=1", status=1)
    as_user(ALICE, scratch, "where", old / "f")  # through the mount's credentials
    assert picture(a) == live

    (a / "d/inner/g").write_text("changed")
    gfsfs("put", "-r", f"{old}/d/.", a / "d")  # the two have the same st_ino
    assert (a / "d/inner/g").read_text() == "old"
    assert "into itself" in gfsfs("put", "-r", a / "d", a / "d/inner", status=1).stderr
