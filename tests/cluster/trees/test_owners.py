"""Quotas of users and groups, who has how much, and caps on history."""
import errno
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import errno_of, gfsfs, run, wait_until
from recovering import ALICE, BOB, as_user, assert_sound, report, run_as

both_modes = pytest.mark.parametrize("mount_options", ["", "writebehind"])


def limit(path, *flags):
    gfsfs("sync", path)  # the master must know the directory
    return gfsfs("quota", path, *flags)


def counted(path, *owner):
    quota = report("quota", path, *owner)["quota"]
    return quota["bytes"], quota["files"]


def own(path, uid, size=0, gid=-1):
    with open(path, "wb", buffering=0) as file:
        os.fchown(file.fileno(), uid, gid)
        file.write(b"x" * size)
    return path


def fill(file, *sizes):
    """Writes pieces of each size until one is refused. Returns the bytes that were accepted."""
    accepted = 0
    for size in sizes:
        while not (code := errno_of(file.write, b"x" * size)):
            accepted += size
        assert code == errno.EDQUOT
    os.fsync(file.fileno())
    return accepted


def fill_path(path, *sizes):
    with open(path, "ab", buffering=0) as file:
        return fill(file, *sizes)


def test_twelve_racing_writers_fill_a_users_quota_to_the_byte(shared_cluster, a, b):
    tops = [a, b, shared_cluster.mount("writebehind") / a.name]
    limit(a, "--user", ALICE, "--bytes", 3_000_001)
    paths = [own(tops[number % 3] / str(number), ALICE) for number in range(12)]
    with ThreadPoolExecutor(12) as pool:
        accepted = sum(pool.map(lambda path: fill_path(path, 20_000, 700, 19, 1), paths))
    assert accepted == sum(path.stat().st_size for path in a.iterdir()) == 3_000_001
    assert counted(a, "--user", ALICE) == (3_000_001, 12)
    own(a / "another users", BOB, 100_000)
    assert_sound(shared_cluster)


@both_modes
def test_defaults_exemptions_groups_and_soft_limits(shared_cluster, a, b, scratch):
    limit(a, "--default-user", "--bytes", 5000, "--files", 3, "--soft-bytes", 4000)
    limit(a, "--group", 77, "--bytes", 1000)
    own(a / "root's", 0, 9000)
    assert fill_path(own(a / "alice", ALICE), 100) == 5000
    assert fill_path(own(a / "bob", BOB, gid=77), 100) == 1000
    assert "PAST the soft limit" in as_user(ALICE, scratch, "quota", b).stdout
    assert "only root" in as_user(BOB, scratch, "quota", b, "--user", ALICE, status=1).stderr
    warning = f"user {ALICE} in /{a.name} is past a soft limit"
    wait_until(lambda: warning in shared_cluster.master.log(), "the master to warn")

    os.chmod(a, 0o777)
    refusal = run_as(BOB, "mkdir", a / "1", a / "2", a / "3", status=1).stderr
    assert refusal.count("quota") == 1 and counted(b, "--user", BOB) == (1000, 3)
    assert report("quota", a, "--user", ALICE, "--bytes", "none")["quota"]["limits"]["files"] == 3
    own(a / "more", ALICE, 9000)
    assert report("quota", a, "--user", ALICE, "--clear")["quota"]["by_default"]
    assert fill_path(a / "alice", 1) == 0

    listed = [(row["owner"]["kind"], row["owner"]["id"], row["bytes"], row["past_soft_limit"])
              for row in report("quota", a, "--all")["quotas"]]
    assert ("user", ALICE, 14_000, True) in listed and ("group", 77, 1000, False) in listed
    assert "default user" in gfsfs("quota", a, "--all").stdout
    limit(a, "--default-user", "--clear")
    assert "No user has" in gfsfs("quota", a, "--user", ALICE).stdout
    own(a / "free", ALICE, 9000)
    gfsfs("sync", a)
    assert_sound(shared_cluster)


@both_modes
def test_chown_and_renames_are_judged_and_lose_no_accepted_byte(shared_cluster, a, b):
    (a / "q").mkdir()
    (a / "out/tree").mkdir(parents=True)
    limit(a / "q", "--default-user", "--bytes", 6000)
    own(a / "out/tree/f", ALICE, 3000)
    with open(own(a / "q/f", BOB), "ab", buffering=0) as file:
        file.write(b"x" * 4000)
        os.chown(b / "q/f", ALICE, -1)
        own(a / "q/bobs", BOB, 3000)
        assert fill(file, 100) == 2000
    for top in a, b:
        with open(own(a / "q/buffered", BOB), "ab", buffering=0) as file:
            file.write(b"x" * 1000)
            assert errno_of(os.chown, top / "q/buffered", ALICE, -1) == errno.EDQUOT
            os.fsync(file.fileno())
    assert errno_of(os.rename, a / "out/tree", a / "q/tree") == errno.EDQUOT
    assert errno_of(os.rename, a / "out/tree/f", a / "q/g") == errno.EDQUOT
    assert errno_of(os.link, a / "out/tree/f", a / "q/g") == errno.EDQUOT
    os.link(a / "q/f", a / "q/again")
    assert counted(b / "q", "--user", ALICE) == (6000, 1)
    os.rename(a / "q/f", a / "out/f")
    os.unlink(a / "q/again")
    os.rename(a / "out/tree", a / "q/tree")
    assert counted(b / "q", "--user", ALICE) == (3000, 1)
    gfsfs("sync", a)
    assert_sound(shared_cluster)


def test_two_mounts_that_give_files_away_do_not_wait_for_each_other(a, b):
    limit(a, "--default-user", "--bytes", "1GiB")

    def unpack(top, name):
        for number in range(20):
            with open(top / f"{name}{number}", "wb", buffering=0) as file:
                file.write(b"x")
                os.fchown(file.fileno(), ALICE, ALICE)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(unpack, (a, b), "ab"))
    assert counted(a, "--user", ALICE) == (40, 40)


def test_a_tree_that_exists_is_counted_in_steps(shared_cluster, a):
    behind = shared_cluster.mount("writebehind") / a.name
    (behind / "d").mkdir()
    for number in range(1200):
        os.mknod(behind / f"d/{number}")
    own(behind / "d/f", ALICE, 700)
    quota = report("quota", a, "--user", "root", "--files", 1202)["quota"]
    assert (quota["files"], quota["counting"]) == (1201, False)
    os.mknod(behind / "d/last")
    assert errno_of(os.mknod, behind / "d/past") == errno.EDQUOT
    assert counted(a, "--user", ALICE) == (700, 1)
    gfsfs("sync", behind)
    assert_sound(shared_cluster)


def test_backups_that_link_to_each_other_count_once_and_df_shows_the_quota(shared_cluster, a, b):
    (a / "q/0").mkdir(parents=True)
    own(a / "q/0/f", 0, 1 << 20)
    limit(a / "q", "--bytes", "2MiB", "--files", 10)
    for day in range(1, 7):
        run("cp", "-al", a / "q/0", a / f"q/{day}")
    shutil.rmtree(a / "q/0")
    assert counted(b / "q") == (1 << 20, 7) and report("du", b / "q")["bytes"] == 6 << 20
    for path in b / "q", b / "q/3/f":
        space = os.statvfs(path)
        assert space.f_blocks * space.f_frsize == 2 << 20 and space.f_ffree == 3
        assert space.f_bavail * space.f_frsize == 1 << 20
    assert os.statvfs(b).f_files > 10
    assert fill_path(b / "q/5/f", 1 << 18) == 1 << 20
    assert_sound(shared_cluster)


def shares(path, *flags, fields=("bytes", "files")):
    return [(row["name"], *(row[field] for field in fields))
            for row in report("du", path, *flags)["shares"]]


def test_du_and_find_go_by_owner(a):
    (a / "d").mkdir()
    own(a / "d/f", 4001, 500, gid=4003)
    os.link(a / "d/f", a / "d/again")
    own(a / "g", 4002, 20, gid=4003)
    assert shares(a, "--by", "user") == [("4001", 500, 1), ("4002", 20, 1), ("root", 0, 0)]
    assert shares(a, "--by", "group")[0] == ("4003", 520, 2)
    assert shares(a, "--by", "directory") == [("d", 500, 1), ("", 20, 1)]
    assert gfsfs("find", a, "--user", 4002, "--group", 4003).stdout == f"{a}/g\n"
    assert gfsfs("find", a, "--user", "root").stdout == f"{a}/d\n"
    assert "knows no user" in gfsfs("find", a, "--user", "no one", status=2).stderr


def test_history_is_shown_by_directory_and_user(a, scratch):
    held = "snapshot_bytes", "trash_bytes"
    gfsfs("policy", a, "trash=1h")
    (a / "x/deep").mkdir(parents=True)
    (a / "y").mkdir()
    own(a / "x/deep/f", 4001, 3000)
    own(a / "x/kept", 4001, 50_000)
    own(a / "y/f", ALICE, 700)
    gfsfs("snapshot", "create", a, "s")
    shutil.rmtree(a / "x/deep")
    with open(a / "y/f", "r+b") as file:
        file.write(b"y" * 200)
    own(a / "y/later", ALICE, 40).unlink()
    expected = [("x", 3000, 0), ("y", 200, 40)]
    assert shares(a, "--history", "--by", "directory", fields=held) == expected
    assert shares(a / "x", "--history", "--by", "user", fields=held) == [("4001", 3000, 0)]
    assert "200 B in snapshots" in as_user(ALICE, scratch, "du", a, "--history").stdout
    gfsfs("trash", "empty", a / "x")
    wait_until(lambda: shares(a, "--history", "--by", "directory", fields=held) == expected,
               "the snapshot to take over the discarded file's bytes")


@pytest.mark.parametrize("owner", [[], ["--user", ALICE]], ids=["directory", "user"])
def test_history_past_its_cap_costs_trash_and_then_room_but_no_snapshot(shared_cluster, a, owner):
    def held():
        return report("quota", a, *owner)["quota"]["history_bytes"]

    gfsfs("policy", a, "trash=1h")
    limit(a, *owner, "--bytes", 10_000, "--history", 5000)
    for name in "old", "new":
        own(a / name, ALICE, 4000).unlink()
    wait_until(lambda: [row["path"] for row in report("trash", "list", a)["items"]] == [f"{a}/new"],
               "the older item to go")
    own(a / "f", ALICE, 8000)
    gfsfs("snapshot", "create", a, "s")
    with open(a / "f", "r+b", buffering=0) as file:
        file.write(b"y" * 8000)
        os.fsync(file.fileno())
    wait_until(lambda: held() == 8000, "the snapshot's bytes to be counted")
    with open(a / "f", "r+b", buffering=0) as file:
        assert errno_of(file.write, b"z") == errno.EDQUOT
    os.truncate(a / "f", 1000)
    assert fill_path(a / "f", 100) == 6000
    assert (a / ".snapshots/s/f").read_bytes() == b"x" * 8000
    gfsfs("snapshot", "delete", a, "s")
    wait_until(lambda: held() < 5000, "them to be freed")
    assert fill_path(a / "f", 100) == 3000
    assert_sound(shared_cluster)


def test_no_way_of_replacing_a_file_adds_to_history_past_its_cap(shared_cluster, a, scratch):
    (a / "q").mkdir()
    limit(a / "q", "--bytes", 10_000, "--history", 1000)
    own(a / "q/f", 0, 8000)
    gfsfs("snapshot", "create", a / "q", "s")
    (a / "q/f").write_bytes(b"y" * 8000)
    wait_until(lambda: report("quota", a / "q")["quota"]["history_bytes"] == 8000, "the count")
    own(a / "outside", 0, 8000)
    with open(a / "outside", "rb") as source, open(a / "q/f", "r+b") as file:
        assert errno_of(os.copy_file_range, source.fileno(), file.fileno(), 8000) == errno.EDQUOT
    assert errno_of(os.rename, a / "outside", a / "q/f") == errno.EDQUOT
    target = shared_cluster.target(f"/{a.name}/q/f")
    assert "quota" in gfsfs("put", own(scratch / "local", 0, 8000), target, status=1).stderr
    (a / "q/d").mkdir()
    os.rename(a / "q/f", a / "q/d/g")
    assert (a / "q/d/g").read_bytes() == b"y" * 8000


@pytest.mark.parametrize("way", ["file", "directory", "link", "rewritten"])
def test_history_stays_under_its_cap_when_files_leave_before_they_are_deleted(a, way):
    gfsfs("policy", a, "trash=1h")
    (a / "q/d/sub").mkdir(parents=True)
    (a / "out/sub").mkdir(parents=True)
    limit(a / "q", "--history", 1000)
    inside, outside = a / "q/d/sub/f", a / "out/sub/f"
    if way == "link":
        os.link(own(outside, 0, 3000), inside)
    else:
        own(inside, 0, 3000)
    gfsfs("snapshot", "create", a / "q/d", "s")
    if way == "link":
        inside.unlink()
    elif way == "directory":
        os.rename(inside.parent, outside.parent)
    else:
        os.rename(inside, outside)
    if way == "rewritten":
        with open(outside, "r+b", buffering=0) as file:
            os.pwrite(file.fileno(), b"y" * 200, 1000)
            os.pwrite(file.fileno(), b"y" * 500, 2900)
    outside.unlink()
    held = "snapshot_bytes", "trash_bytes"
    assert shares(a, "--history", "--by", "directory", fields=held) == [
        ("q", 3000, 0), *([("out", 0, 700)] if way == "rewritten" else [])]
    wait_until(lambda: report("quota", a / "q")["quota"]["history_bytes"] == 3000, "the count")


@pytest.mark.parametrize("quota", [["--bytes", 5000], ["--user", ALICE, "--bytes", 5000],
                                   ["--group", 77, "--files", 2]],
                         ids=["directory", "user", "group"])
def test_only_an_administrator_restores_under_an_exceeded_quota(shared_cluster, a, scratch, quota):
    def restore(status):
        return as_user(ALICE, scratch, "snapshot", "restore", a / "d", "s", status=status).stderr

    gfsfs("policy", a, "trash=1h")
    (a / "d").mkdir()
    os.chown(a / "d", ALICE, 77)
    limit(a, *quota)
    own(a / "d/f", ALICE, 3000, gid=77)
    gfsfs("snapshot", "create", a / "d", "s")
    os.rename(a / "d/f", a / "1")
    restore(0)
    os.rename(a / "d/f", a / "2")
    own(a / "d/added", 0)
    gfsfs("sync", a)
    assert "is exceeded" in restore(1) and os.listdir(a / "d") == ["added"]
    writer = shared_cluster.token(role="write")
    assert "is exceeded" in gfsfs("snapshot", "restore", shared_cluster.target(f"/{a.name}/d"), "s",
                                  "--credentials", writer, status=1).stderr
    gfsfs("snapshot", "restore", a / "d", "s")
    assert os.listdir(a / "d") == ["f"]
    (a / "d/f").unlink()
    assert "quota" in as_user(ALICE, scratch, "trash", "restore", a / "d/f", status=1).stderr
    (a / "2").unlink()
    gfsfs("sync", a)
    restore(0)
    assert (a / "d/f").read_bytes() == b"x" * 3000
