"""Several schedules on one directory, and history that its owner cannot destroy."""
import errno
import os

import pytest

from harness import Refusal, errno_of, gfsfs, wait_until
from recovering import ALICE, as_user, assert_sound, report
from stalling import ask

NEVER_AGAIN = "52000w"


def taken_by(directory, schedule):
    return [row["name"] for row in report("snapshot", "list", directory)["snapshots"]
            if row["schedule"] == schedule]


def schedule(directory, *flags, status=0):
    return gfsfs("snapshot", "schedule", directory, *flags, status=status).stderr


def test_each_schedule_deletes_only_its_own_and_replacing_says_what_goes(shared_cluster, a):
    schedule(a, "--every", "1s", "--keep", "500")
    assert schedule(a, "--name", "brief", "--every", "1s", "--keep", "1") == ""
    brief = wait_until(lambda: taken_by(a, "brief"), "a snapshot of the second schedule")[0]
    assert brief.startswith("brief-2")
    wait_until(lambda: brief not in taken_by(a, "brief") and len(taken_by(a, "auto")) >= 4,
               "the second schedule to roll")
    pinned, oldest, *_ = before = taken_by(a, "auto")
    gfsfs("snapshot", "protect", a, pinned)

    refusal = schedule(a, "--every", "1d", "--keep", "1", status=1)
    assert f"snapshots from {oldest}" in refusal and "--name" in refusal
    assert taken_by(a, "auto")[:len(before)] == before
    said = schedule(a, "--every", NEVER_AGAIN, "--keep", "1", "--replace")
    assert f"snapshots from {oldest}" in said and "took one every 1s and kept 500" in said
    wait_until(lambda: len(taken_by(a, "auto")) == 2, "all but the protected and the last to go")
    assert taken_by(a, "auto")[0] == pinned
    gfsfs("snapshot", "protect", a, pinned, "--off")
    wait_until(lambda: pinned not in taken_by(a, "auto"), "it to roll out once it is unprotected")

    assert "no schedule breif" in schedule(a, "--name", "breif", "--off", status=1)
    assert "letters" in schedule(a, "--name", "a/b", "--every", "1h", status=1)
    assert_sound(shared_cluster)
    schedule(a, "--name", "brief", "--off")
    assert [row["name"] for row in report("snapshot", "list", a)["schedules"]] == ["auto"]


def test_neither_the_owner_nor_a_write_token_destroys_protected_history(shared_cluster, a, scratch):
    home, target = a / "home", shared_cluster.target(f"/{a.name}/home")
    home.mkdir()
    (home / "thesis").write_text("precious")
    os.chown(home, ALICE, ALICE)
    gfsfs("snapshot", "create", a, "without")
    schedule(home, "--name", "daily", "--every", NEVER_AGAIN, "--keep", "2", "--protect")
    [daily] = taken_by(home, "daily")
    gfsfs("snapshot", "create", home, "audit", "--protect")
    (home / "thesis").unlink()

    tokens = [shared_cluster.token("write"), shared_cluster.token("admin", f"/{a.name}/home")]
    for verb, *rest in (["delete", daily], ["delete", "audit"], ["delete", "audit", "--force"],
                        ["protect", "audit", "--off"], ["protect", "daily", "--schedule", "--off"],
                        ["schedule", "--name", "daily", "--off"],
                        ["schedule", "--name", "daily", "--every", "1s", "--keep", "1"],
                        ["schedule", "--name", "mine", "--every", "1h", "--protect"],
                        ["create", "mine", "--protect"]):
        refusals = [as_user(ALICE, scratch, "snapshot", verb, home, *rest, status=1)]
        refusals += [gfsfs("snapshot", verb, target, *rest, "--credentials", token, status=1)
                     for token in tokens]
        assert all("protect" in each.stderr or "role admin" in each.stderr for each in refusals)
    as_user(ALICE, scratch, "snapshot", "schedule", home, "--every", NEVER_AGAIN, "--keep", "1")
    assert errno_of(os.rmdir, home) == errno.ENOTEMPTY
    (a / "other").mkdir()
    assert errno_of(os.rename, a / "other", home) == errno.ENOTEMPTY
    assert "stay protected" in schedule(home, "--name", "daily", "--off")
    as_user(ALICE, scratch, "snapshot", "delete", home, daily, status=1)
    assert "protected" in gfsfs("snapshot", "delete", home, "audit", status=1).stderr
    for name in daily, "audit":
        assert (home / ".snapshots" / name / "thesis").read_text() == "precious"

    gfsfs("snapshot", "delete", home, "audit", "--force")
    gfsfs("snapshot", "protect", home, "daily", "--schedule", "--off")
    as_user(ALICE, scratch, "snapshot", "delete", home, daily)
    assert_sound(shared_cluster)


def test_an_owner_cannot_use_up_the_schedules_and_all_go_with_the_directory(shared_cluster, a):
    (a / "d").mkdir()
    ino = (a / "d").stat().st_ino
    most = report("snapshot", "list", a)["schedules_max"]
    for number in range(most):
        ask(shared_cluster, "/v1/snapshots/schedule", ino=ino, name=f"s{number}", every_ms=1 << 50,
            keep=1)
    assert f"at most {most}" in schedule(a / "d", "--every", NEVER_AGAIN, status=1)
    schedule(a / "d", "--every", NEVER_AGAIN, "--protect")
    wait_until(lambda: len(os.listdir(a / "d/.snapshots")) == most + 1, "a snapshot of each")
    for name in os.listdir(a / "d/.snapshots"):
        ask(shared_cluster, "/v1/snapshots/delete", ino=ino, name=name, force=True)
    os.rmdir(a / "d")
    assert_sound(shared_cluster)


def test_root_lists_all_snapshots_and_schedules_below_a_directory(shared_cluster, a):
    for name in "in/x", "in/y/z", "out":
        (a / name).mkdir(parents=True)
    gfsfs("snapshot", "create", a / "out", "unlisted")
    gfsfs("snapshot", "create", a / "in/x", "one")
    schedule(a / "in/y/z", "--name", "monthly", "--every", NEVER_AGAIN, "--protect")
    found = report("snapshot", "list", a / "in", "--all")["directories"]
    assert [(row["path"], len(row["snapshots"]), len(row["schedules"])) for row in found] == \
        [(f"/{a.name}/in/x", 1, 0), (f"/{a.name}/in/y/z", 1, 1)]
    text = gfsfs("snapshot", "list", a / "in", "--all").stdout
    assert f"{a}/in/y/z\n  Schedule monthly (protected)" in text
    with pytest.raises(Refusal, match="only root"):
        shared_cluster.call("/v1/snapshots/all", ino=1, actor={"uid": ALICE})
