"""Directories and small files that a mount fetches before they are wanted, and the nearest copy."""
import errno
import os
import random

import pytest

import distance
from harness import errno_of, gfsfs, run, wait_until
from recovering import ALICE


def plant(top, directories):
    """Two files in each. They are written in no order, so neighbours in a chunk are strangers."""
    names = [f"{number // 20}/{number // 2}/{number}" for number in range(2 * directories)]
    for name in random.Random(1).sample(names, len(names)):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(name + "\n")
    gfsfs("sync", top)
    return names


def grep(top):
    lines = run("grep", "-r", "", top).stdout.splitlines()
    assert all(path == f"{top}/{text}" for path, text in (line.split(":") for line in lines))
    return len(lines)


def number_of(path):
    return os.stat(path).st_ino


def test_a_walk_gets_directories_ahead_of_need_and_sees_every_later_change(shared_cluster, a):
    names = plant(a, 100)
    mount = shared_cluster.mount()
    top = mount / a.name
    before = mount.counters().master_requests
    assert grep(top) == len(names)
    assert mount.counters().master_requests - before <= 20
    for name in names[::20]:
        (a / name).unlink()
        (a / f"{name}.new").write_text(f"{name}.new\n")
    assert grep(top) == len(names) and not any((top / name).exists() for name in names[::20])


def test_a_small_directory_comes_whole_after_a_few_lookups(shared_cluster, a):
    for number in range(40):
        (a / str(number)).touch()
    gfsfs("sync", a)  # after a test that wrote many files, the last of these would have a tail
    mount = shared_cluster.mount()
    top = mount / a.name
    top.stat()
    before = mount.counters().master_requests
    assert [(top / str(number)).exists() for number in range(80)] == [True] * 40 + [False] * 40
    assert mount.counters().master_requests - before <= 6
    (a / "79").touch()
    assert (top / "79").exists()


def shown_whole(cluster, ino, **request):
    """The better of two answers, since a master that stalls shows less."""
    view = max((cluster.call("/v1/list", ino=ino, plus=True, **{"ahead": 100, **request})
                for _ in range(2)), key=lambda each: len(each["inodes"]))
    return sorted(entry["name"] for inode in view["inodes"] for entry in inode.get("entries", []))


def test_nothing_is_shown_ahead_that_is_out_of_reach_or_would_need_a_recall(cluster):
    root = cluster.mount().path
    for name in "top/open", "top/closed", "top/busy", "outside":
        (root / name).mkdir(parents=True)
        (root / name / f"in {os.path.basename(name)}").touch()
    os.chmod(root / "top/closed", 0o700)
    top, outside = number_of(root / "top"), number_of(root / "outside")
    assert shown_whole(cluster, top, onward=[outside, 1 << 40]) == [
        "in busy", "in closed", "in open", "in outside"]
    assert len(shown_whole(cluster, top, ahead=2)) == 2
    token = cluster.token("read", "/top", map="all", uid=ALICE, gid=ALICE)
    assert shown_whole(cluster, top, onward=[outside], credentials=token) == ["in busy", "in open"]

    holder = cluster.mount("writebehind")
    (root / "top/busy/taken").mkdir()
    (holder / "top/busy/taken/queued").touch()
    holder.pause()
    try:
        assert shown_whole(cluster, top) == ["in closed", "in open"]
    finally:
        holder.resume()


@pytest.fixture
def sites(scratch):
    with distance.connect(scratch, bits=200_000_000, round_trip_ms=50) as (near, far), \
            near.cluster(scratch / "cluster", copies=1) as cluster:
        assert run("readlink", "/proc/self/ns/net").stdout.strip() == os.readlink(
            "/proc/thread-self/ns/net"), "commands must run inside the private network"
        near.add_chunkserver(cluster)
        cluster.wait_writable()
        yield cluster, near, far


@pytest.mark.plain
def test_a_distant_mount_walks_in_few_requests_and_reads_the_nearest_copy(sites):
    cluster, near, far = sites
    root = near.mount(cluster, "writebehind").path
    (root / "tree").mkdir()
    names = plant(root / "tree", 60)
    (root / "a/b/c/d/e").mkdir(parents=True)
    gfsfs("sync", root)
    cluster.mounts[0].remount()  # which returns its exclusive leases

    mount = far.mount(cluster)
    before = mount.counters()
    assert errno_of(os.stat, mount / "a/b/c/d/e/f") == errno.ENOENT
    assert mount.counters().master_requests - before.master_requests <= 3
    assert grep(mount / "tree") == len(names)
    after = mount.counters()
    assert after.master_requests + after.chunk_reads - before.master_requests <= len(names) / 5
    confined = far.mount(cluster, f"credentials={cluster.token('read', '/tree')}", path="/tree")
    assert grep(confined) == len(names)

    far.add_chunkserver(cluster)
    (root / "both").mkdir()
    gfsfs("policy", root / "both", "copies=2")
    content = os.urandom(8 << 20)
    (root / "both/file").write_bytes(content)
    gfsfs("sync", root)
    cluster.wait_healthy()
    for site in near, far:
        reader = site.mount(cluster, "direct_io", "read_cache=1MiB")

        def crossed():
            before = distance.bytes_crossed()
            assert (reader / "both/file").read_bytes() == content
            return distance.bytes_crossed() - before

        # A stall of the near server may send some reads to the other.
        wait_until(lambda: crossed() < len(content) / 8, "reads to stay at their own site")
