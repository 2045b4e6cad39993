"""chattr's flags, which hold against every mount and command."""
import errno
import mmap
import os

import pytest
from syscalls import RENAME_EXCHANGE, fallocate, flags_of, rename, set_flags

from harness import Background, errno_of, gfsfs, run
from recovering import ALICE, assert_sound, report, run_as

both_kinds = pytest.mark.parametrize("mount_options", ["", "writebehind"])
PUNCH = 3
EXCLUSIVE = 4


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def changes_to(path):
    """What neither i nor a allows. The folder has the file `other`."""
    other = path.with_name("other")
    return {
        "overwrite": lambda: open(path, "r+").close(),
        "truncate": lambda: os.truncate(path, 0),
        "remove": lambda: os.unlink(path),
        "rename": lambda: os.rename(path, path.with_name("new")),
        "replace": lambda: os.rename(other, path),
        "exchange": lambda: rename(other, path, RENAME_EXCHANGE),
        "link": lambda: os.link(path, path.with_name("new")),
        "chmod": lambda: os.chmod(path, 0o644),
        "chown": lambda: os.chown(path, ALICE, ALICE),
        "set times": lambda: os.utime(path, (1, 2)),
        "set an xattr": lambda: os.setxattr(path, "user.x", b""),
    }


def not_refused(calls):
    return {name: code for name, call in calls.items() if (code := errno_of(call)) != errno.EPERM}


@both_kinds
@pytest.mark.parametrize("flag", "ia")
def test_a_protected_file_stays_on_every_mount(a, b, flag):
    (a / "f").write_text("kept")
    (a / "other").write_text("other")
    run("chattr", f"+{flag}", a / "f")
    assert flag in run("lsattr", b / "f").stdout.split()[0]
    for side in a, b:
        assert not_refused(changes_to(side / "f")) == {}
        expected = errno.EPERM if flag == "i" else None
        assert errno_of(append, side / "f", "+") == errno_of(os.utime, side / "f") == expected
        gfsfs("sync", side)
    assert (b / "f").read_text() == ("kept" if flag == "i" else "kept++")
    set_flags(b / "f", "")
    (a / "f").write_text("free")
    (a / "f").unlink()


@both_kinds
@pytest.mark.parametrize("flag", "ia")
def test_a_protected_directory_keeps_its_names(a, b, flag):
    (a / "d").mkdir()
    for name in "d/f", "outside":
        (a / name).write_text("x")
    set_flags(a / "d", flag)
    for number, side in enumerate((a, b)):
        assert not_refused({"remove": lambda: os.unlink(side / "d/f"),
                            "move out": lambda: os.rename(side / "d/f", side / "f"),
                            "replace": lambda: os.rename(side / "outside", side / "d/f"),
                            "move": lambda: os.rename(side / "d", side / "e")}) == {}
        additions = {"mkdir": lambda: os.mkdir(side / f"d/d{number}"),
                     "link": lambda: os.link(side / "outside", side / f"d/l{number}"),
                     "unnamed": lambda: os.close(os.open(side / "d", os.O_TMPFILE | os.O_RDWR))}
        assert not_refused(additions) == ({} if flag == "i" else dict.fromkeys(additions))
        append(side / "d/f", "y")
        gfsfs("sync", side)
    assert (b / "d/f").read_text() == "xyy"


@both_kinds
@pytest.mark.parametrize("flag", "ia")
def test_writes_from_before_the_flag_land_and_later_ones_fail_at_once(a, b, flag):
    with open(a / "f", "w+b", buffering=0) as file:
        written = []

        def write_until_refused():
            while errno_of(file.write, b"%07d\n" % len(written)) is None:
                written.append(b"%07d\n" % len(written))

        file.write(b"first\n")
        writer = Background(write_until_refused)
        set_flags(b / "f", flag)
        writer.result()
        assert errno_of(file.write, b"late") == errno.EPERM
        assert errno_of(fallocate, file.fileno(), PUNCH, 0, 1) == errno.EPERM
        os.fsync(file.fileno())
        assert (b / "f").read_bytes() == b"first\n" + b"".join(written)
        set_flags(b / "f", "")
        file.write(b"again")


def test_dirty_pages_of_a_mapping_are_stored_before_the_flag(a, b):
    (a / "f").write_text("old")
    with open(a / "f", "r+b") as file, mmap.mmap(file.fileno(), 3) as mapped:
        mapped[:] = b"new"
        set_flags(a / "f", "i")
        os.fsync(file.fileno())
    assert (b / "f").read_text() == "new"


def test_a_mount_that_knows_no_flags_gets_no_exclusive_lease_and_is_refused(cluster):
    mount = cluster.mount()
    (mount / "f").write_text("x")
    set_flags(mount / "f", "i")
    ino, session = (mount / "f").stat().st_ino, "00000000000000a7"
    cluster.call("/v1/sessions/open", session=session, protocol=1, writebehind=True)
    assert cluster.call("/v1/acquire", session=session, ino=ino)["inodes"][0]["lease"] < EXCLUSIVE
    ops = [{"commit": {"ino": ino}}, {"commit": {"ino": ino, "append": True}},
           {"clone": {"source": ino, "ino": ino, "offset": 5, "length": 1}},
           {"unlink": {"parent": 1, "name": "f"}}]
    results = cluster.call("/v1/change", session=session,
                           ops=[{"seq": seq, **op} for seq, op in enumerate(ops, 1)])["results"]
    assert [result["error"] for result in results] == ["EPERM"] * len(ops)
    assert "chattr +i" in results[0]["message"]


def test_commands_and_restores_leave_protected_names_alone(start_cluster, scratch):
    cluster = start_cluster(trash_time="1h")
    top = cluster.mount() / "top"
    (top / "sealed").mkdir(parents=True)
    for name in "changed", "free", "was_protected", "sealed/gone":
        (top / name).write_text("old")
    set_flags(top / "was_protected", "id")
    gfsfs("snapshot", "create", top, "s")
    assert errno_of(set_flags, top / ".snapshots/s/free", "i") == errno.EROFS
    set_flags(top / "was_protected", "")
    for name in "changed", "free", "was_protected", "added":
        (top / name).write_text("new")
    (top / "sealed/gone").unlink()
    for name, flag in ("changed", "a"), ("added", "i"), ("sealed", "i"):
        set_flags(top / name, flag)

    (scratch / "local").write_text("local")
    for command in (["put", scratch / "local", cluster.target("/top/changed")],
                    ["put", scratch / "local", cluster.target("/top/sealed/new")],
                    ["rm", cluster.target("/top/added")],
                    ["trash", "restore", top / "sealed/gone"]):
        assert "chattr" in gfsfs(*command, status=1).stderr
    assert report("snapshot", "restore", top, "s")["refused"] == 3
    assert {path.name: path.read_text() for path in top.rglob("*") if path.is_file()} == {
        "changed": "new", "added": "new", "free": "old", "was_protected": "old"}
    assert [flags_of(top / name) for name in ("was_protected", "changed", "sealed")] == [
        "d", "a", "i"]
    assert_sound(cluster)


def test_the_append_command_adds_to_an_append_only_file_but_not_an_immutable_one(a, scratch):
    (a / "log").write_text("old")
    (scratch / "local").write_text("+")
    set_flags(a / "log", "a")
    gfsfs("append", scratch / "local", a / "log")
    set_flags(a / "log", "i")
    gfsfs("append", scratch / "local", a / "log", status=1)
    assert (a / "log").read_text() == "old+"


def test_only_root_with_unmapped_credentials_sets_or_clears_protection(shared_cluster, a):
    (a / "f").touch()
    os.chown(a / "f", ALICE, ALICE)
    run_as(ALICE, "chattr", "+d", a / "f")
    run_as(ALICE, "chattr", "+i", a / "f", status=1)
    set_flags(a / "f", "a")
    mapped = shared_cluster.mount(credentials=shared_cluster.token(map="all", uid=ALICE, gid=ALICE))
    assert errno_of(set_flags, mapped / a.name / "f", "") == errno.EPERM
    assert flags_of(a / "f") == "a"


@both_kinds
def test_d_and_capital_a_are_inherited_and_other_flags_are_refused(a, b):
    set_flags(a, "adA")
    (a / "f").touch()
    assert flags_of(a / "f") == flags_of(b / "f") == "dA"
    assert errno_of(set_flags, a / "f", "S") == errno.EOPNOTSUPP
