"""Files in many small pieces are put back in order, at a bounded cost."""
import os
import random

import pytest

from harness import Background, gfsfs, run, wait_until
from healing import BLOCK, MIB, placement, start_quick, wait_settled
from recovering import assert_sound

SIZE = 4 * MIB


def start(start_cluster, **settings):
    return start_quick(start_cluster, 3, **{"compaction": "true", "seal_time": "300ms",
                                            "chunk_size": "8MiB", **settings})


def scatter(path, content, count, seed=1, length=BLOCK, syncs=4):
    dice = random.Random(seed)
    with open(path, "r+b", buffering=0) as file:
        for number in range(1, count + 1):
            at, data = dice.randrange(len(content) // length) * length, dice.randbytes(length)
            os.pwrite(file.fileno(), data, at)
            content[at:at + length] = data
            if number % (count // syncs) == 0:
                os.fsync(file.fileno())


def make_image(path, count=600, size=SIZE):
    content = bytearray(random.Random(0).randbytes(size))
    path.write_bytes(content)
    scatter(path, content, count)
    return content


def extents(cluster, path):
    return len(placement(cluster, path)["extents"])


def wait_in_order(cluster, path):
    wait_until(lambda: extents(cluster, path) < 40, f"{path} to be put in order")


def restart(cluster, **settings):
    cluster.master.settings.update(settings)
    cluster.master.restart()
    cluster.wait_healthy()  # `where` fails until a chunkserver has called


@pytest.mark.plain
def test_an_image_is_put_in_order_for_its_snapshot_too_and_a_reader_follows(start_cluster):
    cluster, mount = start(start_cluster, compaction="false")
    (mount / "d").mkdir()
    content = make_image(mount / "d/image")
    gfsfs("snapshot", "create", mount / "d", "s")
    reader = cluster.mount("direct_io", "read_cache=1MiB")
    paths = reader / "d/image", reader / "d/.snapshots/s/image"
    assert [path.read_bytes() for path in paths] == [content, content]
    assert extents(cluster, "/d/image") > 500

    restart(cluster, compaction="true")  # so only the survey can find it
    wait_in_order(cluster, "/d/image")
    wait_until(lambda: cluster.status()["chunks"]["stored_bytes"] < 1.1 * SIZE, "one copy to stay")
    assert [path.read_bytes() for path in paths] == [content, content]
    before = reader.counters().chunk_reads
    assert paths[0].read_bytes() == content
    assert reader.counters().chunk_reads - before < 60
    assert_sound(cluster)


@pytest.mark.plain
def test_what_clones_share_is_not_stored_twice(start_cluster):
    cluster, mount = start(start_cluster, compaction="false")
    golden = make_image(mount / "golden")
    run("cp", mount / "golden", mount / "clone")
    own = bytearray(MIB)
    with open(mount / "clone", "r+b") as clone:
        clone.write(own)
    scatter(mount / "clone", own, 400, seed=2)
    live = cluster.status()["chunks"]["live_bytes"]

    restart(cluster, compaction="true")

    def own_extents():
        return sum(row["offset"] < MIB for row in placement(cluster, "/clone")["extents"])
    wait_until(lambda: own_extents() < 10, "the clone's own bytes to be put in order")
    wait_settled(cluster)

    def places(path):
        return [(row["offset"], row["chunk"], row["chunk_offset"])
                for row in placement(cluster, path)["extents"] if row["offset"] > 2 * MIB]
    wait_until(lambda: places("/golden") == places("/clone"), "no move to be under way")
    assert cluster.status()["chunks"]["live_bytes"] <= live
    assert (mount / "golden").read_bytes() == golden
    assert (cluster.mount() / "clone").read_bytes() == own + golden[MIB:]


@pytest.mark.plain
def test_a_busy_image_is_put_in_order_for_a_bounded_share_of_its_writes(start_cluster):
    cluster, mount = start(start_cluster, gc_delay="1h", chunk_size="1MiB")  # it never rests
    content = make_image(mount / "image", size=MIB, count=4)
    other = cluster.mount("direct_io")
    written = 4 * BLOCK
    while not (reordered := cluster.status()["work"]["reordered_bytes"]):
        assert written < 100 * MIB, "the image was never put in order"
        reader = Background((other / "image").read_bytes)
        scatter(mount / "image", content, 128, seed=written, syncs=2)
        written += 128 * BLOCK
        reader.result()
        assert (other / "image").read_bytes() == content
    assert reordered <= 2 * written
    assert_sound(cluster)


@pytest.mark.plain
def test_a_reader_finds_the_new_order_while_the_old_chunks_stay(start_cluster):
    # No chunk is sealed, and so nothing moves, until the writer is mounted again.
    cluster, mount = start(start_cluster, backup_window="1h", seal_time="1h", chunk_size="32MiB")
    reader = cluster.mount("direct_io", "read_cache=1MiB")
    content = make_image(mount / "image", 2000, size=3 * MIB)

    def count_requests():
        before = reader.counters().chunk_reads
        assert (reader / "image").read_bytes() == content
        return reader.counters().chunk_reads - before

    scattered = count_requests()
    mount.remount()
    wait_in_order(cluster, "/image")
    wait_until(lambda: count_requests() < scattered / 3, "the reader to hear of the moves")


def test_tiny_pieces_merge_however_many_they_are(start_cluster, soak):
    cluster, mount = start(start_cluster)
    content = bytearray(random.Random(0).randbytes(16 * (60_000 if soak else 1500)))
    (mount / "f").write_bytes(content)
    with open(mount / "f", "r+b", buffering=0) as file:
        for at in range(0, len(content), 16):
            os.pwrite(file.fileno(), b"abcd", at)
            content[at:at + 4] = b"abcd"
    wait_in_order(cluster, "/f")
    assert (cluster.mount() / "f").read_bytes() == content
