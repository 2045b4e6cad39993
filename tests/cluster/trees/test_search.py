"""gfsfs find and gfsfs watch."""
import itertools
import json
import os

import pytest

from harness import Refusal, gfsfs, program, shell, wait_until
from recovering import ALICE, as_user
from stalling import ask
from transferring import start


def found(root, *options):
    return sorted(os.path.relpath(path, root)
                  for path in gfsfs("find", root, "--print0", *options).stdout.split("\0")[:-1])


def test_each_condition_finds_its_files(a, b):
    (a / "in/deep").mkdir(parents=True)
    sizes = {"in/cat.JPG": 5000, "in/deep/a\nb.txt": 10, "in/empty": 0, "out.png": 1}
    for name, size in sizes.items():
        (a / name).write_bytes(b"x" * size)
        os.setxattr(a / name, "user.size", b"large" if size > 100 else b"small")
    os.link(a / "in/cat.JPG", a / "in/deep/twin")
    os.utime(a / "in/empty", (0, 0))
    os.setxattr(a / "in/empty", "user.other", b"")
    top, text, cats = b / "in", "deep/a\nb.txt", ["cat.JPG", "deep/twin"]
    for options, wanted in (
            ([], ["cat.JPG", "deep", text, "deep/twin", "empty"]), (["--name", "*.txt"], [text]),
            (["--iname", "*.jpg"], cats[:1]), (["--mime", "image/*"], cats[:1]),
            (["--type", "d"], ["deep"]), (["--min-size", "4KiB"], cats),
            (["--max-size", "0"], ["empty"]),
            (["--older", "30d"], ["empty"]), (["--newer", "1h", "--max-size", "10"], [text]),
            (["--tag", "size=large"], cats), (["--tag", "size", "--tag", "user.other"], ["empty"])):
        assert found(top, *options) == wanted, options
    assert len(json.loads(gfsfs("find", top, "--json", "--limit", 2).stdout)["matches"]) == 2
    gfsfs("snapshot", "create", top, "s")
    os.removexattr(a / "in/cat.JPG", "user.size")
    (a / "in/empty").unlink()
    assert found(top, "--tag", "size") == [text]
    assert found(top / ".snapshots/s", "--tag", "size=large") == cats
    gfsfs("find", top, "--type", "x", status=2)
    assert "MIME" in gfsfs("find", top, "--mime", "no/such", status=1).stderr


@pytest.mark.parametrize("tags", [[], ["paged"]])
def test_pages_add_up_while_the_tree_changes(shared_cluster, a, tags):
    wanted = [f"{folder}/{number}" for folder in "xyz" for number in range(10)]
    for name in wanted:
        (a / name).parent.mkdir(exist_ok=True)
        (a / name).touch()
        os.setxattr(a / name, "user.paged", b"")
    query = {"ino": a.stat().st_ino, "type": "file", "tags": tags, "limit": 4}
    seen, marks = [], []
    while True:
        page = ask(shared_cluster, "/v1/find", {**query, "from": marks})
        assert len(page["matches"]) <= 4
        for row in page["matches"]:
            seen.append(row["path"])
            (a / row["path"]).unlink()
        if not (marks := page["next"]):
            break
    assert sorted(seen) == wanted
    with pytest.raises(Refusal, match="marks"):
        ask(shared_cluster, "/v1/find",
            {**query, "from": [{"ino": query["ino"], "name": "x" * 300}]})


def test_a_user_finds_and_watches_only_what_they_may_list(shared_cluster, a, scratch):
    query = {"ino": a.stat().st_ino, "actor": {"uid": ALICE}}
    since = ask(shared_cluster, "/v1/watch", query)["position"]
    for name, mode in ("open", 0o755), ("closed", 0o700):
        (a / name).mkdir(mode=mode)
        (a / name / "file").touch()
        os.setxattr(a / name / "file", "user.seen", b"")
    for options in ["--name", "file"], ["--tag", "seen"]:
        assert as_user(ALICE, scratch, "find", a, *options).stdout == f"{a}/open/file\n"
    events = ask(shared_cluster, "/v1/watch", {**query, "from": since})["events"]
    assert {event["path"] for event in events} == {"open", "open/file", "closed"}
    as_user(ALICE, scratch, "find", a / "closed", status=1)


@pytest.mark.parametrize("mount_options", ["", "writebehind"])
def test_a_watch_has_the_changes_of_all_mounts_with_the_paths_of_their_time(shared_cluster, a, b,
                                                                            scratch):
    (a / "in").mkdir()
    since = ask(shared_cluster, "/v1/watch", ino=(b / "in").stat().st_ino)["position"]
    watch = start(scratch, "watch", shared_cluster.target(f"/{a.name}/in"), "--json",
                  "--from", since, redirection=f"> {scratch}/events")
    (a / "in/d").mkdir()
    (a / "in/d/f").write_text("x")
    os.chmod(b / "in/d/f", 0o600)
    (a / "outside").mkdir()
    with pytest.raises(OSError):
        os.rmdir(a / "in/d")
    os.rename(b / "in/d", b / "in/e")
    os.rename(a / "outside", a / "in/came")
    os.rename(a / "in/came", a / "went")
    os.unlink(a / "in/e/f")
    os.rmdir(a / "in/e")
    shown = gfsfs("watch", b / "in", "--from", since, "--count", 5).stdout.splitlines()
    assert shown[4].endswith(f"rename  {b}/in/d -> {b}/in/e/")
    wait_until(lambda: "watching" in watch.log(), "the watch to find its directory")
    os.rmdir(b / "in")
    assert watch.wait() == 0
    events = [json.loads(line) for line in (scratch / "events").read_text().splitlines()]
    assert [(event["kind"], event["path"].partition("/in")[2]) for event in events] == [
        ("create", "/d"), ("create", "/d/f"), ("write", "/d/f"), ("attrib", "/d/f"),
        ("rename", "/d"), ("create", "/came"), ("delete", "/came"), ("delete", "/e/f"),
        ("delete", "/e"), ("delete", "")]


def test_a_watch_says_so_when_it_has_fallen_behind(shared_cluster, a):
    since = ask(shared_cluster, "/v1/watch", ino=a.stat().st_ino)["position"]
    numbers = itertools.count()

    def outrun():  # the log is cut only once the metalog has it
        for number in itertools.islice(numbers, 20):
            os.setxattr(a, "user.bulk", bytes([number % 256]) * 60_000)
        return ask(shared_cluster, "/v1/watch", ino=a.stat().st_ino, **{"from": since})["missed"]

    wait_until(outrun, "more changes than the log holds")
    result = gfsfs("watch", a, "--from", since, "--count", 1)
    assert "fell behind" in result.stderr
    assert [line.split()[2] for line in result.stdout.splitlines()] == ["missed", "attrib"]


def test_a_watch_ends_with_its_reader_though_nothing_changes(shared_cluster, a):
    since = ask(shared_cluster, "/v1/watch", ino=a.stat().st_ino)["position"]
    (a / "only").mkdir()
    assert "create" in shell('{ "$GFSFS" watch "$DIR" --from $SINCE || true; } | head -1',
                             GFSFS=program("gfsfs"), DIR=a, SINCE=since)
