"""Dead bytes are reclaimed, and files stay in few pieces."""
import contextlib
import os
import random
import shutil

import pytest

from harness import gfsfs, wait_until
from healing import (MIB, copies_on, placement, start_quick, store, wait_settled, wait_silence)


def disk_use(cluster):
    """Of one copy."""
    total = 0
    for server in cluster.chunkservers:
        for path in copies_on(server).values():
            with contextlib.suppress(FileNotFoundError):
                total += path.stat().st_size
    return total / 3


def wait_compact(cluster, live):
    try:
        wait_until(lambda: disk_use(cluster) <= 1.3 * live, "disk use to fall to 1.3 times live")
    except AssertionError as error:
        raise AssertionError(f"{error}: {disk_use(cluster)} for {live}") from None


def wait_at_rest(cluster):
    """Until a spare server's silence shows that a second has passed without any compaction."""
    clock = cluster.add_chunkserver()
    gfsfs("drain", cluster.target(), clock.address, "--wait")
    clock.stop()

    def rested():
        before = cluster.status()
        wait_silence(cluster, clock, max(row["silent_ms"] for row in before["servers"]) + 1000)
        return cluster.status()["work"] == before["work"]
    wait_until(rested, "compaction to end")


def test_deleting_everything_empties_the_chunkservers(start_cluster):
    cluster, mount = start_quick(start_cluster, 4, seal_time="500ms", session_timeout="6s")
    store(cluster, mount, "deleted", 3 * MIB)
    store(cluster, mount, "truncated", 2 * MIB)
    (mount / "overwritten").write_bytes(bytes(MIB))
    (mount / "overwritten").write_bytes(b"")
    crashing = cluster.mount()
    (crashing / "abandoned").write_bytes(bytes(1000))
    crashing.kill()
    away = max(cluster.chunkservers, key=lambda server: len(copies_on(server)))
    away.kill()
    for name in "deleted", "abandoned":
        (mount / name).unlink()
    os.truncate(mount / "truncated", 0)
    wait_until(lambda: cluster.status()["chunks"]["total"] == 0, "the chunks to be deleted")

    cluster.master.restart()  # so that what the absent server holds is known to nobody
    away.start()
    wait_until(lambda: not any(copies_on(server) for server in cluster.chunkservers))
    cluster.wait_healthy()


@pytest.mark.plain
def test_a_soak_ends_compact_and_in_few_extents(start_cluster, soak, pytestconfig):
    cluster, mount = start_quick(start_cluster, 3, compaction="true", seal_time="1s",
                                 chunk_size="4MiB")
    other = cluster.mount()
    dice = random.Random(pytestconfig.getoption("--seed"))
    model = {"table": bytearray(dice.randbytes(6 * MIB)), "log": bytearray()}
    (mount / "table").write_bytes(model["table"])
    with open(mount / "table", "r+b", 0) as table, open(mount / "log", "ab", 0) as log:
        for step in range(40_000 if soak else 600):
            kind = dice.randrange(10)
            name = f"small{dice.randrange(100)}"
            if kind < 5:
                at, data = dice.randrange(1536) * 4096, dice.randbytes(4096)
                os.pwrite(table.fileno(), data, at)
                os.fsync(table.fileno())
                model["table"][at:at + 4096] = data
            elif kind < 8:
                data = dice.randbytes(dice.randrange(1, 300))
                log.write(data)
                os.fsync(log.fileno())
                model["log"] += data
            elif model.pop(name, None) is not None:
                (mount / name).unlink()
            else:
                model[name] = dice.randbytes(dice.randrange(1, 50_000))
                (mount / name).write_bytes(model[name])
            if step % 300 == 0:
                assert (other / "table").read_bytes() == model["table"]

    wait_compact(cluster, sum(map(len, model.values())))
    # A stretch is rewritten only to save 32 extents or more, and the two large files have three.
    wait_until(lambda: cluster.status()["chunks"]["extents"] < len(model) + 150, "extents to merge")
    wait_at_rest(cluster)
    wait_compact(cluster, sum(map(len, model.values())))
    for reader in other, cluster.mount():
        assert {name: (reader / name).read_bytes() for name in os.listdir(reader)} == model
    gfsfs("fsck", mount)


def test_many_small_chunks_are_merged(start_cluster):
    cluster, mount = start_quick(start_cluster, 3)
    files = {str(number): store(cluster, mount, str(number), 60_000) for number in range(8)}
    assert cluster.status()["chunks"]["total"] == 8
    cluster.master.restart(compaction="true")
    wait_until(lambda: cluster.status()["chunks"]["total"] == 1, "the chunks to be merged")
    assert {name: (mount / name).read_bytes() for name in files} == files


def test_clones_stay_shared_and_no_inode_changes(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, compaction="true")
    data = store(cluster, mount, "original", 1_000_000)
    with open(mount / "original", "rb") as source:
        for number in range(12):  # together they refer to more bytes than the chunk has
            with open(mount / f"clone{number}", "wb") as clone:
                os.copy_file_range(source.fileno(), clone.fileno(), 100_000, 50_000 + number)
    before = placement(cluster, "/clone0")
    attr = cluster.call("/v1/getattr", ino=before["ino"])["inodes"][0]["attr"]
    (mount / "original").unlink()
    wait_compact(cluster, 100_011)
    wait_settled(cluster)
    assert placement(cluster, "/clone0")["extents"] != before["extents"]
    assert cluster.call("/v1/getattr", ino=before["ino"])["inodes"][0]["attr"] == attr
    for number in range(12):
        assert (mount / f"clone{number}").read_bytes() == data[50_000 + number:][:100_000]
    shutil.copy(mount / "clone3", mount / "copy")
    assert (mount / "copy").read_bytes() == data[50_003:150_003]


def test_what_changes_during_a_compaction_stays_changed(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, compaction="true", repair_rate="64KiB",
                                 suspect_time="10m")
    data = bytearray(store(cluster, mount, "file", 1_000_000)[:200_000])
    cluster.chunkservers[0].pause()  # the new chunk cannot get all its copies
    os.truncate(mount / "file", len(data))
    wait_until(lambda: cluster.status()["chunks"]["total"] == 2, "the compaction to begin")
    assert cluster.status()["work"]["compacted_bytes"] == 0
    os.truncate(mount / "file", 150_000)
    os.truncate(mount / "file", 170_000)
    cluster.chunkservers[0].resume()
    with open(mount / "file", "r+b") as file:
        file.seek(1000)
        file.write(b"changed")
    data[1000:1007] = b"changed"
    wait_until(lambda: cluster.status()["work"]["compactions"] > 0, "the compaction to end")
    mount.remount()
    assert (mount / "file").read_bytes() == data[:150_000] + bytes(20_000)
