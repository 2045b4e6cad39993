"""-o cache_dir and `gfsfs warm`. Every mount has direct_io, so that the kernel keeps nothing."""
import os
import random
import shutil

import pytest

from harness import gfsfs, gfsfs_until, wait_until

MIB = 1 << 20


def contents(name, size):
    return random.Random(name).randbytes(size)


def plant(folder, count, size):
    folder.mkdir()
    for number in range(count):
        (folder / str(number)).write_bytes(contents(f"{folder.name}/{number}", size))


def fetches(mount, folder, size, order=sorted):
    """Reads and checks the files, and returns how many of them took a request to a chunkserver."""
    fetched = 0
    for name in order(os.listdir(mount / folder)):
        before = mount.counters().chunk_reads
        assert (mount / folder / name).read_bytes() == contents(f"{folder}/{name}", size)
        fetched += mount.counters().chunk_reads > before
    return fetched


def shuffled(names):
    return random.sample(names, len(names))


def blocks(cache):
    return sorted(cache.glob("*/*"))


@pytest.fixture
def site(start_cluster, scratch):
    """A mount to write through, and a maker of mounts with a cache."""
    cluster = start_cluster(1, copies=1, compaction=False)

    def cached(*options, cache=scratch / "cache", **how):
        return cluster.mount(f"cache_dir={cache}", "direct_io", "read_cache=1MiB", *options, **how)

    return cluster, cluster.mount(), cached


@pytest.mark.parametrize("confined", [False, True])
def test_a_second_pass_fetches_nothing_and_no_change_is_missed(site, scratch, confined):
    cluster, writer, cached = site
    (writer / "top").mkdir()
    plant(writer / "top/small", 60, 5001)
    plant(writer / "top/large", 2, 3 * MIB + 7)
    mount = cached(path="/top", credentials=cluster.token("read", "/top") if confined else None)
    assert fetches(mount, "small", 5001, shuffled) > 0 and fetches(mount, "large", 3 * MIB + 7) == 2
    mount.remount()
    assert fetches(mount, "small", 5001, shuffled) + fetches(mount, "large", 3 * MIB + 7) == 0
    with open(writer / "top/large/0", "r+b") as file:
        file.write(b"new")
    assert (mount / "large/0").read_bytes() == b"new" + contents("large/0", 3 * MIB + 7)[3:]
    assert [path.stat().st_mode & 0o777 for path in (scratch / "cache").iterdir()] == [0o700]


def test_damage_of_any_kind_costs_only_a_fetch(site, scratch):
    _, writer, cached = site
    plant(writer / "set", 5, 2 * MIB)
    mount = cached()
    fetches(mount, "set", 2 * MIB)
    mount.unmount()
    flipped, cut, swapped, other, replaced = blocks(scratch / "cache")[:5]
    with open(flipped, "r+b") as file:
        file.seek(MIB)
        file.write(bytes([os.pread(file.fileno(), 1, MIB)[0] ^ 1]))
    os.truncate(cut, MIB)
    shutil.copy(other, swapped)
    replaced.unlink()
    os.mkfifo(replaced)
    mount.start()
    assert fetches(mount, "set", 2 * MIB) >= 4
    mount.remount()
    fetches(mount, "set", 2 * MIB)
    mount.remount()
    assert fetches(mount, "set", 2 * MIB) == 0

    shutil.rmtree(scratch / "cache")
    wait_until(lambda: fetches(mount, "set", 2 * MIB) == 0 and blocks(scratch / "cache"),
               "a new folder to fill")


def test_a_scan_leaves_it_alone_and_a_set_that_is_too_large_still_gets_half(site, scratch):
    _, writer, cached = site
    plant(writer / "hot", 4, 2 * MIB)
    plant(writer / "big", 16, 2 * MIB)
    mount = cached("cache_size=17MiB")
    fetches(mount, "hot", 2 * MIB)
    fetches(mount, "big", 2 * MIB)
    mount.remount()
    assert fetches(mount, "hot", 2 * MIB) == 0

    mount.unmount()
    shutil.rmtree(scratch / "cache")
    mount.start()
    counts = [fetches(mount, "big", 2 * MIB, shuffled) for _ in range(5)]
    assert counts[0] == 16 and max(counts[2:]) <= 10, counts
    assert "Fetched 8.0 MiB in 4 files" in gfsfs("warm", mount / "hot").stdout
    mount.remount()
    assert fetches(mount, "hot", 2 * MIB) == 0
    assert sum(path.stat().st_blocks * 512 for path in blocks(scratch / "cache")) <= 17 * MIB
    plant(writer / "next", 3, 2 * MIB)
    wait_until(lambda: fetches(mount, "next", 2 * MIB) == 0, "what is read again to get in")


def test_a_cache_that_is_open_to_others_or_full_or_hung_is_passed_by(site, start_cluster, scratch):
    cluster, writer, cached = site
    plant(writer / "set", 3, 2 * MIB)
    exposed = scratch / "exposed" / f"{cluster.status()['cluster']}-0"
    exposed.mkdir(parents=True, mode=0o755)
    mount = cached(cache=exposed.parent)
    assert fetches(mount, "set", 2 * MIB) == 3 and "mode 700" in mount.log()
    assert "takes no more" in gfsfs("warm", mount, status=1).stderr and not os.listdir(exposed)
    assert "cache_dir=DIR" in gfsfs("warm", writer, status=1).stderr
    assert "outside the mount" in gfsfs("mount", cluster.target(), scratch, "-o",
                                        f"cache_dir={scratch}/in", status=1).stderr

    # Another cluster stands for a disk that can hang, and a quota for its end.
    disk = start_cluster(1, copies=1).mount("direct_io")
    gfsfs("quota", disk, "--bytes", "5MiB")
    mount = cached(cache=disk / "cache")
    wait_until(lambda: fetches(mount, "set", 2 * MIB) and "quota" in mount.log(), "the full disk")
    assert "takes no more" in gfsfs("warm", mount / "set", status=1).stderr
    disk.pause()
    try:
        assert fetches(mount, "set", 2 * MIB) == 3
    finally:
        disk.resume()
    mount.unmount()


def test_two_mounts_share_a_cache_and_the_second_takes_it_over(site):
    _, writer, cached = site
    for name in "one", "two":
        plant(writer / name, 1, 2 * MIB)
    first, second = cached(), cached()
    gfsfs("warm", first / "one")
    first.unmount()
    assert fetches(second, "one", 2 * MIB) == 0
    wait_until(lambda: fetches(second, "two", 2 * MIB) == 0, "the second to fill it")


def test_both_mounts_find_a_shared_cache_again_after_it_is_deleted(site, scratch):
    _, writer, cached = site
    plant(writer / "one", 1, 2 * MIB)
    first, second = (cached(cache=scratch / "deep/down/cache") for _ in range(2))
    gfsfs("warm", first / "one")
    shutil.rmtree((scratch / "deep").rename(scratch / "gone"))  # or it might be refilled halfway
    wait_until(lambda: (scratch / "deep/down/cache").exists(), "the second to make it again")
    gfsfs_until("warm", second / "one")
    second.unmount()
    gfsfs_until("warm", first / "one")
    assert blocks(scratch / "deep/down/cache")
