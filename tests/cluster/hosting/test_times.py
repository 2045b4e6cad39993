"""atime on request, and birth time."""
import os
import platform

import pytest
from syscalls import set_flags

from harness import gfsfs, run, wait_until

LONG_AGO = 1000


def stored_atime(cluster, path):
    view = cluster.call("/v1/getattr", ino=os.lstat(path).st_ino)
    seconds, nanoseconds = view["inodes"][0]["attr"]["atime"]
    return seconds * 10**9 + nanoseconds


def atime(path):
    return os.lstat(path).st_atime_ns


def age(path):
    os.utime(path, (LONG_AGO, LONG_AGO), follow_symlinks=False)
    return path


def moves_atime(read, path):
    before = atime(path)
    read(path)
    return atime(path) != before


def read_file(path, flags=0):
    with open(os.open(path, os.O_RDONLY | flags)) as file:
        file.read()


@pytest.mark.parametrize("options, first, second, listing", [
    ("", False, False, False),
    ("relatime", True, False, True),
    ("relatime,nodiratime,writebehind", True, False, False),
    ("strictatime", True, True, True),
    ("strictatime,ro", False, False, False),
])
def test_reads_move_atime_as_the_options_say(shared_cluster, a, options, first, second, listing):
    (a / "f").write_text("x")
    (a / "link").symlink_to("f")
    for path in a / "f", a / "link", a:
        age(path)
    mount = shared_cluster.mount(options, path=f"/{a.name}")
    for read, name in (read_file, "f"), (os.readlink, "link"):
        assert [moves_atime(read, mount / name) for _ in range(2)] == [first, second]
    assert moves_atime(os.listdir, mount.path) == listing
    shown, changed = atime(mount / "f"), (mount / "f").stat().st_ctime_ns
    mount.remount()
    assert (atime(mount / "f"), (mount / "f").stat().st_ctime_ns) == (shown, changed)


@pytest.mark.parametrize("mount_options", ["strictatime"])
def test_some_reads_leave_atime_alone(a):
    (a / "f").write_text("x")
    gfsfs("snapshot", "create", a, "s")
    kept = atime(a / ".snapshots/s/f")
    assert not moves_atime(lambda path: open(path).close(), a / "f")
    assert not moves_atime(lambda path: read_file(path, os.O_NOATIME), a / "f")
    assert not moves_atime(read_file, a / ".snapshots/s/f")
    set_flags(a / "f", "A")
    assert not moves_atime(read_file, a / "f")
    assert atime(a / ".snapshots/s/f") == kept


def test_atimes_go_in_batches_that_recall_no_lease_and_undo_no_utime(cluster):
    proxy = cluster.proxy()
    reader, other = cluster.mount("strictatime", via=proxy), cluster.mount()
    names = [str(number) for number in range(20)]
    for name in names:
        (reader / name).write_text("x")
        age(reader / name)
        (other / name).stat()
    gfsfs("snapshot", "create", reader, "s")
    held = proxy.hold_request("/v1/change", containing="note_reads")
    for name in names:
        read_file(reader / name)
    held.wait()
    age(other / "0")
    for name in names:
        (other / name).stat()
    requests = other.counters().master_requests
    held.release()
    wait_until(lambda: all(stored_atime(cluster, other / name) == atime(reader / name)
                           for name in names), "the master to have the reads")
    assert other.counters().master_requests == requests
    assert [name for name in names if atime(reader / name) == LONG_AGO * 10**9] == ["0"]
    assert atime(other / ".snapshots/s/1") == LONG_AGO * 10**9
    batches = [len(op["note_reads"]["reads"]) for route, body in proxy.seen if route == "/v1/change"
               for op in body.get("ops", []) if "note_reads" in op]
    assert len({*batches}) <= 2 and max(batches) >= len(names) // 2


def birth(path):
    return run("stat", "--format=%.9W", path).stdout.strip()


@pytest.mark.parametrize("mount_options", ["", "writebehind"])
def test_birth_time_is_when_the_inode_was_made(shared_cluster, a, b):
    (a / "f").touch(exist_ok=False)
    seconds, nanoseconds = divmod((a / "f").stat().st_ctime_ns, 10**9)
    (a / "f").write_text("x")
    age(a / "f").rename(a / "g")
    kernel_asks = [*map(int, platform.release().split(".")[:2])] >= [6, 6]
    expected = f"{seconds}.{nanoseconds:09}" if kernel_asks else "0.000000000"
    assert birth(a / "g") == birth(b / "g") == expected
    assert birth(shared_cluster.mount("old_kernel") / a.name / "g") == "0.000000000"
