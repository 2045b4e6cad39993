"""The mount's memory options are limits, and what a burst has taken is given back."""
import os
import re
from pathlib import Path

import pytest

from harness import Background, wait_until

MIB = 1 << 20
CROWD = 100
SMALL = ("write_buffer=8MiB", "read_cache=8MiB")
ROOM = 60 * MIB  # for those, and for the crowd's threads


def resident(mount):
    """Without the pages of files, which the kernel takes back when it needs them."""
    status = Path(f"/proc/{mount.pid}/status").read_text()
    return sum(int(kib) for kib in re.findall(r"Rss(?:Anon|Shmem):\s+(\d+)", status)) << 10


def threads(mount):
    return len(os.listdir(f"/proc/{mount.pid}/task"))


def block(number):
    return b"%07d\n" % number * (MIB // 8 - 512)


@pytest.fixture
def descriptors():
    opened = []
    yield opened
    for fd in opened:
        os.close(fd)


def start_crowd(mount, call, fds):
    """Returns once every call has reached the mount."""
    calls = [Background(call, number, fd) for number, fd in enumerate(fds)]
    wait_until(lambda: threads(mount) + sum(call.done() for call in calls) > len(fds) + 3,
               "the calls to reach the mount")
    return calls


def write_and_sync(number, fd):
    assert os.write(fd, block(number)) == len(block(number))
    os.fsync(fd)


@pytest.mark.plain  # a sanitizer's allocator keeps what is freed
@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["direct", "through_pages"])
def test_waiting_writes_stay_within_the_limit_and_hold_nothing_up(start_cluster, descriptors,
                                                                  access):
    cluster = start_cluster(1, copies=1)
    mount = cluster.mount(*SMALL)
    descriptors += [os.open(mount / str(n), os.O_CREAT | access) for n in range(CROWD)]
    idle = resident(mount)
    cluster.chunkservers[0].pause()
    try:
        calls = start_crowd(mount, write_and_sync, descriptors)
        (mount / "other").mkdir()
        assert resident(mount) < idle + ROOM
    finally:
        cluster.chunkservers[0].resume()
    for call in calls:
        call.result()
    if access == os.O_WRONLY:
        wait_until(lambda: resident(mount) < idle + 8 * MIB, "the memory to be given back")
    other = cluster.mount()
    assert all((other / str(n)).read_bytes() == block(n) for n in range(CROWD))


@pytest.mark.plain
def test_reads_that_are_under_way_stay_within_the_limit(start_cluster, descriptors):
    cluster = start_cluster(1, copies=1)
    (cluster.mount() / "f").write_bytes(b"".join(map(block, range(CROWD))))
    mount = cluster.mount("direct_io", *SMALL)
    descriptors += [os.open(mount / "f", os.O_RDONLY) for _ in range(CROWD)]
    length, idle = len(block(0)), mount.peak_memory()
    cluster.chunkservers[0].pause()
    try:
        calls = start_crowd(mount, lambda n, fd: os.pread(fd, length, n * length) == block(n),
                            descriptors)
    finally:
        cluster.chunkservers[0].resume()
    assert all(call.result() for call in calls)
    assert mount.peak_memory() < idle + ROOM


@pytest.mark.parametrize("folder", ["spill", "missing"])
def test_a_crowd_of_writes_lands_with_or_without_a_spill_file(start_cluster, descriptors, scratch,
                                                              folder):
    cluster = start_cluster(1, copies=1)
    (scratch / "spill").mkdir()
    mount = cluster.mount("write_buffer=1MiB", f"spill_dir={scratch / folder}")
    descriptors += [os.open(mount / str(n), os.O_CREAT | os.O_WRONLY) for n in range(20)]
    cluster.chunkservers[0].pause()
    try:
        calls = start_crowd(mount, write_and_sync, descriptors)
    finally:
        cluster.chunkservers[0].resume()
    for call in calls:
        call.result()
    assert all((mount / str(n)).read_bytes() == block(n) for n in range(20))
    assert ("will stay in memory" in mount.log()) == (folder == "missing")
    assert os.listdir(scratch / "spill") == []
