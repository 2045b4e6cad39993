"""Snapshots, their restores and schedules, and the versions of files."""
import errno
import fcntl
import itertools
import os
import shutil
import threading

import pytest

from harness import Background, errno_of, gfsfs, run, wait_until
from healing import copies_on, start_quick
from recovering import ALICE, as_user, assert_sound, live_bytes, picture, plant, report, run_as
from stalling import STEADY, ask

both_kinds = pytest.mark.parametrize("mount_options", ["", "writebehind"])


def names(directory):
    return [row["name"] for row in report("snapshot", "list", directory)["snapshots"]]


def disturb(root):
    (root / "text").write_text("second, and longer")
    with open(root / "sub/deep/large", "r+b") as file:
        file.seek(5000)
        file.write(b"x" * 9000)
        file.truncate(200_000)
    with open(root / "sparse", "r+b") as file:
        file.write(b"no hole")
    os.removexattr(root / "text", "user.colour")
    os.setxattr(root / "sub", "user.new", b"")
    os.chmod(root / "sub", 0o700)
    os.unlink(root / "two")
    os.rmdir(root / "empty")
    (root / "empty").write_text("a file now")
    os.unlink(root / "pointer")
    (root / "pointer/below").mkdir(parents=True)
    os.rename(root / "sub/deep", root / "moved")


@both_kinds
def test_a_snapshot_keeps_what_was_there_and_a_restore_brings_it_back(shared_cluster, a, b):
    plant(a)
    gfsfs("snapshot", "create", b, "one")
    first = picture(b)
    disturb(a)
    gfsfs("snapshot", "create", b, "two")
    second = picture(b)
    for name in os.listdir(a):
        run("rm", "-r", a / name)

    assert os.listdir(a) == os.listdir(b) == []
    assert sorted(os.listdir(a / ".snapshots")) == names(b) == ["one", "two"]
    assert picture(a / ".snapshots/one") == first and picture(b / ".snapshots/two") == second
    for name, wanted in ("two", second), ("one", first), ("two", second):
        gfsfs("snapshot", "restore", b, name)
        assert picture(a) == wanted and picture(b) == wanted
    gfsfs("snapshot", "delete", b, "two")
    assert os.listdir(a / ".snapshots") == ["one"] and not (b / ".snapshots/two").exists()
    assert picture(b / ".snapshots/one") == first
    gfsfs("snapshot", "delete", a, "one")
    assert not (a / ".snapshots").exists() and not (b / ".snapshots").exists()
    assert_sound(shared_cluster)


def test_a_snapshot_has_what_a_write_behind_mount_has_returned(shared_cluster, a, mounts):
    inside = a.relative_to(mounts[0].path)
    behind = shared_cluster.mount("writebehind") / inside
    (behind / "x/y/z").mkdir(parents=True)
    for number in range(50):
        (behind / f"x/y/z/{number}").write_text(str(number))
    ask(shared_cluster, "/v1/snapshots/create", ino=a.stat().st_ino, name="s")
    assert [(a / f".snapshots/s/x/y/z/{number}").read_text() for number in range(50)] == \
        list(map(str, range(50)))


@both_kinds
def test_a_snapshot_can_be_read_and_copied_but_not_changed(a, b):
    plant(a)
    os.unlink(a / "pipe")
    gfsfs("snapshot", "create", a, "s")
    old = a / ".snapshots/s"
    for call in (lambda: os.open(old / "text", os.O_WRONLY),
                 lambda: os.open(old / "text", os.O_RDWR),
                 lambda: os.open(old / "text", os.O_RDONLY | os.O_TRUNC),
                 lambda: os.open(old / "new", os.O_CREAT), lambda: os.mkdir(old.parent / "new"),
                 lambda: os.unlink(old / "text"), lambda: os.rmdir(old),
                 lambda: os.rmdir(old.parent),
                 lambda: os.chmod(old / "text", 0o600), lambda: os.truncate(old / "text", 0),
                 lambda: os.rename(old / "text", a / "out"),
                 lambda: os.rename(a / "two", old / "in"),
                 lambda: os.link(old / "text", a / "out"),
                 lambda: os.setxattr(old / "text", "user.x", b"")):
        assert errno_of(call) == errno.EROFS
    run("diff", "-r", "--no-dereference", old, b)
    run("cp", "-a", old, a / "copy")
    assert picture(b / "copy") == picture(old)
    with open(old / "text") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        fcntl.lockf(file, fcntl.LOCK_SH)
        assert file.read() == "first"
    number = (old / "text").stat().st_ino
    assert number == (b / ".snapshots/s/text").stat().st_ino != (a / "text").stat().st_ino
    assert number < 1 << 63 and (old / "sub/../..").resolve().samefile(old.parent)


def test_a_snapshot_has_the_permissions_of_its_time(a, scratch):
    (a / "secret").write_text("x")
    (a / "secret").chmod(0o600)
    (a / "open").write_text("y")
    gfsfs("snapshot", "create", a, "s")
    (a / "secret").chmod(0o644)
    (a / "open").chmod(0o600)
    assert run_as(ALICE, "cat", a / ".snapshots/s/open").stdout == "y"
    assert "denied" in run_as(ALICE, "cat", a / ".snapshots/s/secret", status=1).stderr
    for command in "create", "restore", "delete":
        assert "owner" in as_user(ALICE, scratch, "snapshot", command, a, "s", status=1).stderr
    os.chown(a, ALICE, ALICE)
    as_user(ALICE, scratch, "snapshot", "create", a, "hers")


def test_a_file_of_that_name_is_left_alone(a, b):
    (a / ".snapshots").write_text("mine")
    assert "of its own" in gfsfs("snapshot", "create", a, "s").stderr
    assert os.listdir(b) == [".snapshots"] and (b / ".snapshots").read_text() == "mine"
    os.rename(a / ".snapshots", a / "other")
    for root in a, b:
        assert os.listdir(root) == ["other"]
        assert (root / ".snapshots/s/.snapshots").read_text() == "mine"


@both_kinds
def test_snapshots_move_with_their_directory_and_keep_it_from_being_removed(a, b):
    (a / "d").mkdir()
    (a / "d/f").write_text("x")
    gfsfs("snapshot", "create", b / "d", "s")
    os.rename(a / "d", a / "e")
    assert "not empty" in run("rm", "-r", a / "e", status=1).stderr
    (a / "other").mkdir()
    assert errno_of(os.rename, a / "other", a / "e") == errno.ENOTEMPTY
    assert (b / "e/.snapshots/s/f").read_text() == "x"
    gfsfs("snapshot", "delete", b / "e", "s")
    os.rmdir(a / "e")


def test_a_restore_changes_nothing_outside_and_keeps_inner_snapshots(a, b):
    top, outside = plant(a / "top"), a / "outside"
    outside.mkdir()
    (outside / "incomer").write_text("in")
    os.link(top / "sparse", outside / "shared")
    gfsfs("snapshot", "create", top, "s")
    wanted = picture(top)
    os.rename(top / "sub", outside / "sub")
    os.rename(outside / "incomer", top / "incomer")
    (outside / "sub/one").write_text("changed outside")
    before = picture(outside)
    assert picture(b / "top") != wanted

    gfsfs("snapshot", "restore", top, "s")
    assert picture(b / "top") == wanted and picture(b / "outside") == before
    assert (top / "sparse").samefile(outside / "shared")

    os.unlink(top / "text")
    (top / "text").mkdir()
    (top / "text/precious").write_text("p")
    gfsfs("snapshot", "create", top / "text", "inner")
    assert report("snapshot", "restore", top, "s")["kept"] == 1
    assert (top / "text").read_text() == "first"
    assert [(path / ".snapshots/inner/precious").read_text()
            for path in top.glob("text.kept-*")] == ["p"]


@both_kinds
def test_a_snapshot_during_constant_renames_has_each_file_once(shared_cluster, a, b):
    files = [f"f{number}" for number in range(12)]
    for name in "pqr":
        (a / name / "inner").mkdir(parents=True)
    for name in files:
        (a / "p" / name).write_text(name)
    stop = threading.Event()

    def shuffle(root, own):
        places = ["p", "q/inner", "r", "p/inner", "q"]
        for turn, (source, target) in enumerate(itertools.pairwise(itertools.cycle(places))):
            for name in own:
                os.rename(root / source / name, root / target / name)
            if stop.is_set():
                return turn

    movers = [Background(shuffle, a, files[:6]), Background(shuffle, b, files[6:])]
    layouts = set()

    def take_one():
        taken = ask(shared_cluster, "/v1/snapshots/create", ino=a.stat().st_ino)["snapshots"][0]
        found = sorted(os.path.join(os.path.relpath(folder, a / ".snapshots" / taken["name"]), name)
                       for folder, _, leaves in os.walk(a / ".snapshots" / taken["name"])
                       for name in leaves)
        assert sorted(map(os.path.basename, found)) == sorted(files)
        layouts.add(tuple(found))
        return len(layouts) >= 8

    try:
        wait_until(take_one, "eight different instants")
    finally:
        stop.set()
        for mover in movers:
            mover.result()
    assert_sound(shared_cluster)


def test_a_restore_goes_on_after_a_crash_of_the_master(cluster):
    mount, reader = cluster.mount("writebehind"), cluster.mount()
    top = mount / "top"
    for folder in range(8):
        (top / str(folder)).mkdir(parents=True)
        for number in range(60):
            (top / f"{folder}/{number}").write_text(f"{folder} {number}")
    gfsfs("snapshot", "create", top, "s")
    wanted = picture(top)
    late = os.listdir(top)[-1]
    for path in top.glob("*/*"):
        path.unlink()
    mount.unmount()
    # The restore stops where it needs the lease of the mount that does not answer.
    assert os.listdir(reader / "top" / late) == []
    reader.pause()
    ino = cluster.call("/v1/resolve", path="/top")["inodes"][0]["attr"]["ino"]
    Background(lambda: ask(cluster, "/v1/snapshots/restore", ino=ino, name="s",
                           id="00000000000000a7"))
    wait_until(lambda: ask(cluster, "/v1/usage", ino=ino)["files"] > 0, "the restore to begin")
    assert cluster.call("/v1/snapshots/list", ino=ino)["restoring"] == "s"
    assert "being restored" in gfsfs("snapshot", "delete", cluster.target("/top"), "s",
                                     status=1).stderr
    cluster.master.restart()
    reader.resume()
    wait_until(lambda: not cluster.call("/v1/snapshots/list", ino=ino)["restoring"], "its end")
    assert picture(reader / "top") == wanted
    assert_sound(cluster)


def test_only_what_a_snapshot_reaches_keeps_its_space(start_cluster):
    cluster, mount = start_quick(start_cluster, 3, compaction="true", **STEADY)
    for name in "in", "out":
        (mount / name).mkdir()
        (mount / name / "file").write_bytes(name.encode() * 100_000)
    for name in "early", "late":
        gfsfs("snapshot", "create", mount / "in", name)
    (mount / "out/file").unlink()
    os.rename(mount / "in/file", mount / "out/left")
    (mount / "out/left").write_bytes(b"z" * 50_000)
    (mount / "out/left").unlink()
    gfsfs("snapshot", "delete", mount / "in", "late")
    mount.remount()
    wait_until(lambda: live_bytes(cluster) == 200_000 and cluster.status()["work"]["compactions"],
               "all else to go, and the rest to be compacted")
    assert (mount / "in/.snapshots/early/file").read_bytes() == b"in" * 100_000
    gfsfs("fsck", cluster.target())
    gfsfs("snapshot", "delete", mount / "in", "early")
    wait_until(lambda: not any(map(copies_on, cluster.chunkservers)), "empty chunkservers")
    assert_sound(cluster)


def test_a_schedule_keeps_a_rolling_history(a):
    gfsfs("snapshot", "create", a, "by-hand")
    gfsfs("snapshot", "schedule", a, "--every", "1s", "--keep", "1")
    first = wait_until(lambda: names(a)[1:], "a scheduled snapshot")[0]
    wait_until(lambda: first not in names(a), "it to roll out")
    assert "every 1s" in gfsfs("snapshot", "list", a).stdout
    gfsfs("snapshot", "schedule", a, "--off")
    listed = report("snapshot", "list", a)
    assert listed["every_ms"] == 0 and names(a)[0] == "by-hand" and names(a)[1].startswith("auto-")


def test_versions_are_listed_once_each_even_of_a_deleted_file(a, b):
    file = a / "d/notes"
    file.parent.mkdir()
    for text, top, name in ("one", a, "s1"), (None, a, "s2"), ("two!", a / "d", "s3"):
        if text:
            file.write_text(text)
        gfsfs("snapshot", "create", top, name)
    file.write_text("three")
    versions = report("versions", b / "d/notes")["versions"]
    assert [(open(row["path"]).read(), row["snapshot"], row["current"]) for row in versions] == \
        [("one", "s1", False), ("two!", "s3", False), ("three", "", True)]
    gfsfs("snapshot", "delete", a / "d", "s3")
    shutil.rmtree(a / "d")
    assert f"{a}/.snapshots/s1/d/notes" in gfsfs("versions", file).stdout
    assert "no such file" in gfsfs("versions", a / "never", status=1).stderr


def test_mistakes_are_named(a):
    (a / "file").touch()
    gfsfs("snapshot", "create", a, "s")
    for arguments, status, words in (
            (["create", a, "s"], 1, "exists"), (["create", a, "x/y"], 1, "name"),
            (["create", a / "file"], 1, "not a directory"),
            (["create", a / ".snapshots/s"], 1, "inside a snapshot"),
            (["restore", a, "nope"], 1, "no snapshot nope"),
            (["delete", a, "nope"], 1, "no snapshot"),
            (["restore", a], 2, "NAME is missing"), (["schedule", a], 2, "--every")):
        assert words in gfsfs("snapshot", *arguments, status=status).stderr
    assert gfsfs("snapshot", "create", a).stdout != gfsfs("snapshot", "create", a).stdout
