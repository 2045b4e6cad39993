"""fallocate sets room aside, in quotas and in the cluster, for the writes that follow."""
import errno
import mmap
import os
import shutil

import pytest

from harness import Background, errno_of, gfsfs, run
from healing import MIB, QUICK
from master.test_master import Session
from recovering import assert_sound, report
from stalling import STEADY
from trees.test_credit import both_modes, fill, limit, opened, used


def fallocate(path, offset, length, *flags):
    run("fallocate", *flags, "--offset", offset, "--length", length, path)


def blocks(path):
    return path.stat().st_blocks * 512


@both_modes
def test_a_range_counts_from_fallocate_until_it_is_cut_off(shared_cluster, a, b):
    (a / "f").write_bytes(b"x" * 1024)
    fallocate(a / "f", 512, 7680)
    fallocate(a / "f", 4096, 8192, "--keep-size")
    assert ((b / "f").stat().st_size, blocks(b / "f"), used(b)) == (8192, 12288, 12288)
    with opened(a / "f", "r+b") as file:
        assert os.lseek(file.fileno(), 0, os.SEEK_HOLE) == 1024
        os.pwrite(file.fileno(), b"y" * 512, 2048)
        assert blocks(a / "f") == 12288
    assert (b / "f").read_bytes() == b"x" * 1024 + bytes(1024) + b"y" * 512 + bytes(5632)
    gfsfs("snapshot", "create", a, "s")
    fallocate(a / "f", 0, 512, "--zero-range")
    assert blocks(b / "f") == 12288
    fallocate(a / "f", 2048, 2048, "--punch-hole")
    assert blocks(b / "f") == used(b) == 10240
    os.truncate(a / "f", 8192)
    assert blocks(b / "f") == used(b) == 6144
    os.truncate(a / "f", 1536)
    assert blocks(b / "f") == used(b) == blocks(b / ".snapshots/s/f") == 1536
    assert (b / "f").read_bytes() == bytes(512) + b"x" * 512 + bytes(512)
    assert (b / ".snapshots/s/f").read_bytes()[:2560] == b"x" * 1024 + bytes(1024) + b"y" * 512
    assert_sound(shared_cluster)


@both_modes
@pytest.mark.parametrize("owner", [[], ["--user", "root"]], ids=["directory", "user"])
def test_a_full_quota_lets_the_range_be_written_and_nothing_else(shared_cluster, a, b, owner):
    gfsfs("sync", a)
    gfsfs("quota", a, *owner, "--bytes", 30_000)
    with opened(b / "log", "ab") as log:
        fallocate(a / "log", 0, 3000, "--keep-size")
        fallocate(a / "image", 0, 16_384)
        assert fill(b / "other", 5000, 1000, 8) == 10_616
        assert errno_of(os.posix_fallocate, log.fileno(), 0, 3001) == errno.EDQUOT
        assert [errno_of(log.write, b"x" * 1000) for _ in range(4)][2:] == [None, errno.EDQUOT]
    with opened(a / "image", "r+b") as image:
        image.write(b"y" * 8192)
        with mmap.mmap(image.fileno(), 16_384) as mapped:
            mapped[8192:] = b"z" * 8192
            mapped.flush()
        assert errno_of(os.pwrite, image.fileno(), b"!", 16_384) == errno.EDQUOT
    assert (b / "image").read_bytes() == b"y" * 8192 + b"z" * 8192
    assert report("quota", a, *owner)["quota"]["bytes"] == 30_000
    assert_sound(shared_cluster)


def test_fallocate_cannot_take_what_was_accepted(a, b):
    limit(a, 10_000)
    with opened(a / "f") as file, opened(b / "g") as other:
        file.write(b"x" * 6000)
        assert errno_of(os.posix_fallocate, other.fileno(), 0, 4001) == errno.EDQUOT
        os.posix_fallocate(other.fileno(), 0, 4000)
        assert errno_of(file.write, b"x") == errno.EDQUOT
        os.fsync(file.fileno())


def test_a_file_of_many_ranges_is_filled_in_and_truncated_in_steps(cluster):
    mount = cluster.mount()
    (mount / "f").touch()
    session = Session(cluster)
    one_byte = {"ino": (mount / "f").stat().st_ino, "length": 1, "keep_size": True,
                "preallocate": True}

    def scatter(start):
        for first in range(start, start + 5000, 250):
            session.batch([{"fallocate": {**one_byte, "offset": 2 * number}}
                           for number in range(first, first + 250)])
            session.poll()  # nothing else keeps it from lapsing
        assert used(mount) == 5000
    scatter(1)
    os.truncate(mount / "f", 0)
    assert used(mount) == 0
    scatter(5001)
    fallocate(mount / "f", 0, 30_000)
    assert used(mount) == 30_000
    assert_sound(cluster)


def test_a_full_cluster_keeps_the_room_through_a_restart_until_the_file_is_deleted(start_cluster):
    cluster = start_cluster(0, **{**QUICK, **STEADY, "trash_time": "1h"})
    for _ in range(3):
        cluster.add_chunkserver(capacity="32MiB")
    cluster.wait_writable()
    a, b = cluster.mount(), cluster.mount()
    room = shutil.disk_usage(a).free
    assert room > 24 * MIB
    fallocate(a / "all", 0, room - MIB // 4)
    (a / "all").unlink()

    def reserve(path):
        with opened(path) as file:
            return errno_of(os.posix_fallocate, file.fileno(), 0, 16 * MIB)
    racers = [Background(reserve, a / "0"), Background(reserve, b / "1")]
    codes = [racer.result() for racer in racers]
    assert set(codes) == {None, errno.ENOSPC}
    image = str(codes.index(None))
    os.truncate(a / image, 8 * MIB)
    fallocate(a / "unused", 0, 8 * MIB)
    assert "16.0 MiB preallocated" in gfsfs("status", a).stdout
    cluster.master.restart()

    assert 0 < fill(b / "rest", 300_000, 5000, code=errno.ENOSPC) <= room - 16 * MIB
    with opened(a / image, "r+b") as file:
        assert errno_of(os.pwrite, file.fileno(), bytes(MIB), 8 * MIB) == errno.ENOSPC
        for _ in range(64):
            file.write(b"y" * (MIB // 8))
        os.fsync(file.fileno())
    assert (b / image).read_bytes() == b"y" * 8 * MIB
    (a / "unused").unlink()
    assert cluster.status()["space"]["preallocated_bytes"] == 0

    with opened(os.open(a, os.O_TMPFILE | os.O_WRONLY)) as unnamed:
        os.posix_fallocate(unnamed.fileno(), 0, 6 * MIB)
        (b / "more").write_bytes(bytes(4 * MIB))
        link = "ln", "-L", f"/proc/{os.getpid()}/fd/{unnamed.fileno()}", a / "named"
        assert "No space" in run(*link, status=1).stderr
    assert_sound(cluster)
