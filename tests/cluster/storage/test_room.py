"""While the live data fits, writes succeed, and deleting always makes room.

The timers are the default ones, which must all give way."""
import errno
import os
import shutil
import threading

import pytest

from coding import policy, wait_applied
from harness import Background, errno_of, gfsfs, wait_until
from healing import MIB, chunks_of, copies_on, damage, wait_dead, wait_settled
from overwriting import Image, contents, fill_up
from recovering import report
from stalling import STEADY, ask

CAPACITY = 24 * MIB
DEFAULTS = {"trash_time": None, "heartbeat_interval": None, "gc_delay": None, **STEADY}


def start_small(start_cluster, chunkservers=3, capacity=CAPACITY, **settings):
    cluster = start_cluster(chunkservers, capacity=capacity, **{**DEFAULTS, **settings})
    return cluster, cluster.mount()


def free(mount):
    return shutil.disk_usage(mount).free


def assert_whole(mount, files):
    mount.remount()
    assert [path for path in files if path.read_bytes() != contents(path)] == []


def remove_every_other(files):
    for path in files[::2]:
        path.unlink()
    return files[1::2]


@pytest.mark.parametrize("share", [0.8, pytest.param(0.9, marks=pytest.mark.soak)])
def test_a_nearly_full_cluster_takes_overwrites_under_a_reader(start_cluster, soak, share,
                                                               pytestconfig):
    cluster, mount = start_small(start_cluster)
    other = cluster.mount("read_cache=4MiB")
    image = Image(mount / "image", int(CAPACITY * share), pytestconfig.getoption("--seed"))
    stop = threading.Event()

    def read():
        seen = [0] * len(image.versions)
        while not stop.wait(0.2):
            now = list(image.read_versions(other / "image"))
            assert all(new >= old for new, old in zip(now, seen))
            seen = now
    reader = Background(read)
    try:
        image.churn(CAPACITY * 10 if soak else CAPACITY * 2 // 3)
    finally:
        stop.set()
        image.close()
    reader.result()
    image.check(other / "image")
    status = cluster.status()
    assert status["work"]["reclaimed_bytes"] > 0 and status["chunks"]["degraded"] == 0
    gfsfs("fsck", mount)


@pytest.mark.parametrize("trash_time", [None, pytest.param(0, marks=pytest.mark.plain)])
def test_removing_every_other_file_of_a_full_cluster_makes_room(start_cluster, trash_time):
    _, mount = start_small(start_cluster, capacity=12 * MIB, trash_time=trash_time)
    files = fill_up(mount)
    assert len(files) > 32 and free(mount) < MIB
    kept = remove_every_other(files)
    wait_until(lambda: free(mount) > 4 * MIB, "df to count what can be reclaimed")
    (mount / "again").mkdir()
    more = fill_up(mount / "again")
    assert len(kept) + len(more) >= len(files) - 2
    assert_whole(mount, kept + more)


@pytest.mark.plain
def test_a_write_fits_as_soon_as_a_large_file_is_removed(start_cluster):
    _, mount = start_small(start_cluster, capacity=12 * MIB, trash_time=0)
    (mount / "small").write_bytes(bytes(MIB + 1))  # which keeps a chunk of the next file in use
    assert errno_of((mount / "large").write_bytes, bytes(20 * MIB)) == errno.ENOSPC
    (mount / "large").unlink()
    (mount / "next").write_bytes(bytes(8 * MIB))


@pytest.mark.plain
def test_cleaning_goes_on_while_a_server_is_dead(start_cluster):
    cluster, mount = start_small(start_cluster, capacity=12 * MIB)
    image = Image(mount / "image", 7 * MIB)
    cluster.chunkservers[0].stop()
    wait_dead(cluster, cluster.chunkservers[0])
    image.churn(8 * MIB)
    image.close()
    cluster.chunkservers[0].start()
    cluster.wait_healthy()
    image.check(cluster.mount() / "image")


@pytest.mark.plain
def test_a_full_cluster_is_encoded_and_its_stripes_are_cleaned(start_cluster):
    cluster, mount = start_small(start_cluster, 4, capacity=12 * MIB, encode_delay="1s")
    files = fill_up(mount)
    mount.remount()
    policy(cluster, "/", "ec=3+1")
    wait_applied(cluster)
    assert free(mount) > 4 * MIB
    (mount / "more").mkdir()
    files += fill_up(mount / "more")
    assert len(files) * MIB // 4 > 24 * MIB  # twice what three copies allow
    kept = remove_every_other(files)
    (mount / "again").mkdir()
    again = fill_up(mount / "again")
    assert len(again) > len(files) // 3
    assert_whole(mount, kept + again)


@pytest.mark.plain
def test_snapshots_keep_their_bytes_through_cleaning_and_give_their_room_back(start_cluster):
    cluster, mount = start_small(start_cluster, capacity=16 * MIB)
    image = Image(mount / "image", 5 * MIB)
    image.churn(2 * MIB)
    gfsfs("snapshot", "create", mount, "then")
    then = list(image.versions)
    image.churn(14 * MIB)
    image.close()
    assert list(image.read_versions(cluster.mount() / ".snapshots/then/image")) == then
    assert errno_of((mount / "large").write_bytes, bytes(7 * MIB)) == errno.ENOSPC
    gfsfs("snapshot", "delete", mount, "then")
    (mount / "large").write_bytes(bytes(7 * MIB))
    image.check(cluster.mount() / "image")


@pytest.mark.plain
def test_dead_bytes_that_clones_hide_are_found(start_cluster):
    _, mount = start_small(start_cluster, capacity=12 * MIB, trash_time=0)
    files = fill_up(mount)
    for path in files[1::2]:
        with open(path, "rb") as source, open(f"{path}.clone", "wb") as clone:
            os.copy_file_range(source.fileno(), clone.fileno(), MIB)
    kept = remove_every_other(files)
    (mount / "next").write_bytes(bytes(3 * MIB))
    assert_whole(mount, kept)


@pytest.mark.plain
def test_a_session_without_credit_waits_for_the_cleaner(start_cluster):
    cluster, mount = start_small(start_cluster, capacity=12 * MIB, trash_time=0, min_copies=3)
    session = os.urandom(7).hex()
    files = fill_up(mount)
    full = cluster.status()["use"]["live_bytes"]
    remove_every_other(files)
    mount.unmount()
    # First, since this session would be asked whether it has them open, and does not answer.
    wait_until(lambda: cluster.status()["use"]["live_bytes"] < 0.75 * full, "the files to go")
    cluster.call("/v1/sessions/open", session=session, protocol=1)
    cluster.call("/v1/sessions/poll", session=session)
    result = ask(cluster, "/v1/change", session=session, ops=[{"seq": 1, "allocate": {}}])
    lease = result["results"][0]["chunk"]
    assert len(lease["chain"]) == 3
    wait_until(lambda: cluster.status()["use"]["ready_bytes"] >= lease["capacity"], "its room")


@pytest.mark.plain
def test_the_credit_of_a_silent_mount_holds_up_no_writer(start_cluster):
    cluster, silent = start_small(start_cluster, session_timeout="10m")
    image = Image(cluster.mount() / "image", 12 * MIB)
    silent.pause()
    try:
        Background(image.churn, 10 * MIB).result()
    finally:
        silent.resume()
    image.close()


@pytest.mark.soak
def test_a_chunk_that_cannot_be_read_is_passed_over(start_cluster):
    cluster, mount = start_small(start_cluster, capacity=12 * MIB, trash_time=0)
    files = fill_up(mount)
    mount.remount()
    wait_settled(cluster)
    chunk = chunks_of(cluster, f"/{files[0].name}")[0]
    for server in cluster.chunkservers:
        damage(copies_on(server)[chunk], 3)
    kept = remove_every_other(files[1:])
    (mount / "again").mkdir()
    again = Background(fill_up, mount / "again").result()
    assert len(again) > len(files) // 3
    assert_whole(mount, kept + again)


@pytest.mark.soak
def test_a_large_trash_is_counted_in_the_background(start_cluster):
    cluster = start_cluster(3, capacity=CAPACITY, **DEFAULTS)
    mount = cluster.mount("writebehind")
    for number in range(3000):
        (mount / str(number)).write_bytes(bytes(1000))
    for number in range(3000):
        (mount / str(number)).unlink()
    gfsfs("sync", mount)
    items = len(report("trash", "list", mount)["items"])
    assert items > 1100
    wait_until(lambda: cluster.status()["use"]["trash_bytes"] == items * 1000, "the count")
    gfsfs("trash", "empty", mount)
    wait_until(lambda: cluster.status()["use"]["trash_bytes"] == 0, "the next count")


def test_status_splits_what_is_used(start_cluster):
    cluster, mount = start_small(start_cluster, capacity=64 * MIB, compaction="false")
    (mount / "kept").mkdir()
    for name, size in ("live", 1), ("kept/changed", 2), ("removed", 3), ("dead", 4):
        (mount / name).write_bytes(bytes(size * MIB))
    gfsfs("snapshot", "create", mount / "kept", "then")
    for name in "kept/changed", "dead":
        os.truncate(mount / name, 0)
    (mount / "removed").unlink()
    use = cluster.status()["use"]
    assert [use[f"{part}_bytes"] // MIB for part in ("live", "snapshot", "trash", "dead")] == [
        1, 2, 3, 4]
    wait_until(lambda: 58 * MIB < free(mount) < 60 * MIB, "df to count all but 3 MiB as free")
    assert "1.0 MiB live, 2.0 MiB snapshots, 3.0 MiB trash, 4." in gfsfs("status", mount).stdout
