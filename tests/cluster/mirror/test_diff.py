"""gfsfs snapshot diff."""
import itertools
import os
import stat
from urllib.parse import unquote_to_bytes

import pytest

from harness import Refusal, gfsfs
from mirroring import History, descriptor, punch_hole
from recovering import ALICE, BOB, as_user, picture, plant, report


def lines(*arguments):
    return sorted(gfsfs("snapshot", "diff", *arguments).stdout.splitlines())


def pages(cluster, directory, old, new="", **fields):
    cursor = ""
    while True:
        page = cluster.call("/v1/snapshots/diff", {"from": cursor}, ino=os.stat(directory).st_ino,
                            old=old, new=new, **fields)
        yield page
        if not (cursor := page["next"]):
            return


def test_it_lists_what_was_made_removed_renamed_and_changed(a, b):
    plant(a)
    gfsfs("snapshot", "create", a, "one")
    assert lines(b, "one") == []
    (a / "made/below").mkdir(parents=True)
    (a / "made/new\nline").write_text("x")
    os.rename(a / "sub/deep", a / "made/moved")
    os.rename(a / "two", a / "three")
    os.link(a / "text", a / "second name")
    (a / "empty").rmdir()
    (a / "passing").write_text("x")
    (a / "passing").unlink()
    os.chmod(a / "sub", 0o700)
    with descriptor(a / "made/moved/large", os.O_WRONLY) as fd:
        os.pwrite(fd, b"x" * 10, 5000)
        punch_hole(fd, 8192, 4096)
        os.pwrite(fd, b"end", 400_000)
    expected = ["+ made/", "+ made/below/", "+ made/new\\x0aline", "+ second name", "- empty/",
                "M made/moved/large", "M sub/", "R sub/deep/ -> made/moved/", "R two -> three"]
    assert lines(b, "one") == expected
    gfsfs("snapshot", "create", a, "two")
    (a / "later").touch()
    assert lines(b, "one", "two") == expected
    assert "R three -> two" in lines(b, "two", "one") and lines(b, "two", "two") == []
    changes = {each["path"]: each for each in report("snapshot", "diff", b, "one")["changes"]}
    assert [tuple(each.values()) for each in changes["made/moved/large"]["ranges"]] == [
        (5000, 10, False), (8192, 4096, True), (307_200, 92_800, True), (400_000, 3, False)]
    assert (changes["sub"]["content"], changes["sub"]["attributes"]) == (False, True)
    assert "there is no snapshot three" in gfsfs("snapshot", "diff", b, "three", status=1).stderr


def instant(root):
    """Each name as (inode of its directory, name), with its inode and path; and the picture."""
    shown = {os.path.normpath(name): value for name, value in picture(root).items()}
    inodes = {name: os.lstat(root / name).st_ino % (1 << 42) for name in shown}
    return ({(inodes[os.path.dirname(name) or "."], os.path.basename(name), inodes[name]): name
             for name in shown if name != "."},
            {inodes[name]: value for name, value in shown.items()})


def check_diff(found, old, new):
    (old_names, old_inodes), (new_names, new_inodes) = old, new
    changes = []
    for page in found:
        if page["more_ranges"]:
            changes[-1]["ranges"] += page["more_ranges"]
        changes += page["changes"]

    def paths(field, *kinds):
        return [os.fsdecode(unquote_to_bytes(each[field])) for each in changes
                if each["kind"] in kinds]

    assert sorted(paths("path", "removed", "renamed")) == sorted(
        path for name, path in old_names.items() if name not in new_names)
    assert sorted(paths("path", "created") + paths("to", "renamed")) == sorted(
        path for name, path in new_names.items() if name not in old_names)
    changed = {each["ino"]: each for each in changes if each["kind"] == "changed"}
    for ino in old_inodes.keys() & new_inodes.keys():
        before, after = old_inodes[ino], new_inodes[ino]
        assert ino in changed or (before[:3], before[4:6]) == (after[:3], after[4:6])
        if stat.S_ISREG(after[0]) and ino in changed:
            patched = bytearray(before[4][:len(after[4])].ljust(len(after[4]), b"?"))
            for each in changed[ino]["ranges"]:
                span = slice(each["offset"], each["offset"] + each["length"])
                patched[span] = bytes(each["length"]) if each["hole"] else after[4][span]
            assert patched == after[4]


@pytest.mark.plain
def test_any_two_instants_of_a_random_history_differ_as_it_says(cluster, soak):
    root = cluster.mount().path
    for seed in range(20 if soak else 1):
        tree, outside = root / f"{seed}/tree", root / f"{seed}/outside"
        tree.mkdir(parents=True)
        outside.mkdir()
        history, instants = History(seed, tree, outside), {}
        for name in "012345":
            history.advance(30)
            gfsfs("snapshot", "create", tree, name)
            instants[name] = instant(tree)
            history.advance(5)
            gfsfs("snapshot", "create", history.dice.choice([tree.parent, outside]))
        for name in "13":
            gfsfs("snapshot", "delete", tree, name)
            del instants[name]
        instants[""] = instant(tree)
        for old, new in itertools.permutations(instants, 2):
            if old:
                check_diff(pages(cluster, tree, old, new, ranges=True,
                                 limit=history.dice.choice([1, 7, 0])),
                           instants[old], instants[new])


def test_a_user_sees_only_what_they_may_list_and_a_token_only_its_subtree(cluster, scratch):
    root = cluster.mount().path
    for name, owner, mode in ("team", ALICE, 0o755), ("team/bob", BOB, 0o700), ("else", 0, 0o755):
        (root / name).mkdir(mode=mode)
        os.chown(root / name, owner, owner)
    team = root / "team"
    for name in "team/bob/leaving", "team/shut", "else/secret":
        (root / name).write_text("x")
        os.chmod(root / name, 0o600)
    gfsfs("snapshot", "create", root, "all")
    gfsfs("snapshot", "create", team, "one")
    (team / "bob/private").touch()
    (team / "shut").write_text("changed")
    os.rename(team / "bob/leaving", team / "public")
    os.rename(root / "else/secret", team / "arrived")
    (root / "else/other").touch()

    token = cluster.token("read", "/team")
    assert lines(cluster.target("/team"), "one", "--credentials", token) == [
        "+ arrived", "+ bob/private", "M shut", "R bob/leaving -> public"]
    result = as_user(ALICE, scratch, "snapshot", "diff", team, "one")
    assert sorted(result.stdout.splitlines()) == ["+ arrived", "+ public", "M shut"]
    assert "were left out (1)" in result.stderr
    found = [each for page in pages(cluster, team, "one", ranges=True, actor={"uid": ALICE})
             for each in page["changes"]]
    assert [each["ranges"] for each in found] == [[], [], []]
    with pytest.raises(Refusal, match="not the `next` of a page"):
        cluster.call("/v1/snapshots/diff", {"from": "/////w=="}, ino=1, old="all")
