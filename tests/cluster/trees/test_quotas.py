"""gfsfs du and gfsfs quota."""
import errno
import os

import pytest

from harness import errno_of, gfsfs, run
from recovering import ALICE, as_user, assert_sound, report


def usage(path):
    found = report("du", path)
    return found["bytes"], found["files"], found["directories"]


def store(path, size):
    with open(path, "wb") as file:
        file.write(b"x" * size)
        file.flush()
        os.fsync(file.fileno())


@pytest.mark.parametrize("mount_options", ["", "writebehind"])
def test_du_is_exact_at_once(shared_cluster, a, b):
    for number in range(70):  # more directories than stay pending
        (a / f"x/{number}").mkdir(parents=True)
        (a / f"x/{number}/f").write_bytes(b"x" * 100)
    assert usage(b) == (7000, 70, 71)
    (a / "y").mkdir()
    os.link(a / "x/0/f", a / "y/link")
    os.rename(a / "x/69", a / "y/moved")
    with open(a / "y/link", "ab") as file:
        file.write(b"more")
    os.truncate(a / "x/1/f", 1 << 30)
    run("rm", "-r", a / "x/2")
    assert (usage(b / "x"), usage(b / "y")) == ((6804, 68, 68), (204, 2, 1))
    assert usage(b) == (7008, 70, 71)
    assert_sound(shared_cluster)


def test_totals_change_no_ancestor(shared_cluster, a):
    (a / "x/y").mkdir(parents=True)
    gfsfs("quota", a, "--bytes", "1GiB")
    before = shared_cluster.call("/v1/getattr", ino=a.stat().st_ino)["inodes"][0]["attr"]
    store(a / "x/y/f", 1000)
    assert shared_cluster.call("/v1/getattr", ino=a.stat().st_ino)["inodes"][0]["attr"] == before


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_no_way_leads_past_a_quota(shared_cluster, b, options):
    a = shared_cluster.mount(options) / b.name  # a lost change would show in a shared mount's sync
    inside, outside = a / "q/inner", a / "outside"
    inside.mkdir(parents=True)
    (outside / "tree").mkdir(parents=True)
    store(outside / "tree/big", 60_000)
    gfsfs("quota", b / "q", "--bytes", "100000", "--files", "5")
    store(inside / "first", 50_000)
    assert errno_of(store, inside / "second", 60_000) == errno.EDQUOT
    assert errno_of(os.rename, outside / "tree", inside / "tree") == errno.EDQUOT
    assert errno_of(os.rename, outside / "tree/big", inside / "big") == errno.EDQUOT
    assert errno_of(os.link, outside / "tree/big", inside / "big") == errno.EDQUOT
    assert "quota" in run("cp", outside / "tree/big", inside / "second", status=1).stderr
    store(outside / "small", 10)
    os.link(outside / "small", inside / "small")
    assert errno_of(store, outside / "small", 60_000) == errno.EDQUOT
    (inside / "fifth").mkdir()
    assert errno_of(os.mkdir, inside / "sixth") == errno.EDQUOT
    assert errno_of((inside / "sixth").touch) == errno.EDQUOT
    assert usage(b / "q") == (50_000, 3, 2) and (b / "outside/tree/big").exists()

    gfsfs("quota", b / "q", "--bytes", "1000")
    os.rename(inside / "first", a / "q/first")
    os.truncate(a / "q/first", 40_000)
    assert report("quota", b / "q")["quota_files"] == 5
    gfsfs("quota", b / "q", "--bytes", "none", "--files", "0")
    os.rename(outside / "tree", inside / "tree")
    assert_sound(shared_cluster)


@pytest.mark.parametrize("limit", [30, pytest.param(20_000, marks=pytest.mark.soak)])
def test_a_mount_that_runs_ahead_stops_at_the_quota_and_loses_nothing(shared_cluster, a, limit):
    behind = shared_cluster.mount("writebehind") / a.name
    (behind / "d").mkdir()
    os.mknod(behind / "d/early")
    gfsfs("quota", shared_cluster.target(f"/{a.name}"), "--files", limit)
    made = 2
    while not (error := errno_of(os.mknod, behind / f"d/{made}")):
        made += 1
    assert (error, made, len(os.listdir(a / "d"))) == (errno.EDQUOT, limit, limit - 1)
    gfsfs("sync", behind)


def test_df_counts_only_the_files_as_used_under_a_quota_larger_than_the_cluster(shared_cluster, a):
    store(a / "file", 1 << 20)
    gfsfs("quota", a, "--bytes", "1000TiB")
    space = shared_cluster.call("/v1/statfs", ino=a.stat().st_ino)
    assert space["total_bytes"] - space["free_bytes"] == 1 << 20


def test_df_shows_the_quota_and_only_root_sets_it(shared_cluster, mounts, a, scratch):
    (a / "below").mkdir()
    store(a / "file", 1 << 20)
    gfsfs("quota", a, "--bytes", "4MiB", "--files", "10")
    space = os.statvfs(shared_cluster.mount(path=f"/{a.relative_to(mounts[0].path)}/below").path)
    assert (space.f_blocks * space.f_frsize, space.f_bavail * space.f_frsize) == (4 << 20, 3 << 20)
    assert (space.f_files, space.f_ffree) == (10, 8)
    os.chown(a, ALICE, ALICE)
    assert "only root" in as_user(ALICE, scratch, "quota", a, "--files", "0", status=1).stderr
    assert "2 of 10" in as_user(ALICE, scratch, "quota", a).stdout
    gfsfs("quota", a, "--bytes", "lots", status=2)
    assert "not a directory" in gfsfs("du", a / "file", status=1).stderr
