"""Which policy a file gets, and that its bytes follow."""
import os
import random

import pytest

from coding import forms_of, policy, start_coding, wait_applied
from harness import gfsfs, wait_until
from healing import chunks_of


def noise(name, size=200_000):
    return random.Random(name).randbytes(size)


@pytest.mark.parametrize("option", [pytest.param("", marks=pytest.mark.soak), "writebehind"])
def test_the_nearest_setting_wins_for_old_new_and_renamed_files(start_cluster, option):
    cluster, _ = start_coding(start_cluster, 3, seal_time="1s")
    root = cluster.mount(option)

    def policies(*paths):
        gfsfs("sync", root)
        wait_applied(cluster)
        return [policy(cluster, path)["policy"] for path in paths]

    for directory in ("top/deep/deeper", "top/own", "other/sub"):
        (root / directory).mkdir(parents=True)
    for name in ("top/deep/deeper/old", "top/deep/old.MKV", "top/own/old.mkv", "other/sub/f.mp4"):
        (root / name).write_text(name)
    policy(cluster, "/top/own", "copies=1")
    policy(cluster, "/top", "copies=2")
    policy(cluster, "/top", "ec=2+1", "--match", "video/*")
    policy(cluster, "/top/deep", "copies=1", "--match", "*.tmp")
    assert policies("/top/deep/deeper/old", "/top/deep/old.MKV", "/top/own/old.mkv", "/other") == [
        "copies=2", "ec=2+1", "copies=1", "copies=3"]

    (root / "top/deep/new").mkdir()
    names = ["/top/deep/new/a.txt", "/top/deep/new/a.mp4", "/top/deep/new/a.tmp", "/top/own/a.mp4"]
    for name in names:
        (root / name[1:]).write_text(name)
    assert policies(*names) == ["copies=2", "ec=2+1", "copies=1", "copies=1"]
    shown = gfsfs("policy", cluster.target("/top/deep/new")).stdout
    assert "copies=2 (from /top)" in shown and "ec=2+1 for 'video/*'" in shown and "100%" in shown

    policy(cluster, "/top/deep/new/a.txt", "copies=3")
    (root / "top/deep/new/a.txt").rename(root / "top/own/a.txt")
    (root / "top/deep/new/a.tmp").rename(root / "top/deep/new/b.avi")
    (root / "top/own/a.mp4").rename(root / "other/a.mp4")
    (root / "other/sub").rename(root / "top/sub")
    assert policies("/top/own/a.txt", "/top/deep/new/b.avi", "/other/a.mp4", "/top/sub/f.mp4") == [
        "copies=3", "ec=2+1", "copies=3", "ec=2+1"]

    policy(cluster, "/top", "inherit", "--match", "video/*")
    policy(cluster, "/top/own", "inherit")
    policy(cluster, "/top/own/a.txt", "inherit")
    assert policies("/top/sub/f.mp4", "/top/own/old.mkv", "/top/own/a.txt") == ["copies=2"] * 3
    assert forms_of(cluster, "/top/own/old.mkv") == {"copies=2"}
    assert (cluster.mount() / "top/sub/f.mp4").read_text() == "other/sub/f.mp4"
    gfsfs("fsck", cluster.target())


def test_files_of_different_policies_are_written_to_different_chunks(start_cluster):
    cluster, mount = start_coding(start_cluster, 5, encode_delay="1h")
    chains = {"copies=1": "copies=1", "copies=5": "copies=5", "ec=2+3": "copies=4"}
    for name in chains:
        (mount / name).mkdir()
        policy(cluster, f"/{name}", name)
    for turn in "ab":
        for name in chains:
            (mount / name / turn).write_text(turn)
    for name, chain in chains.items():
        assert chunks_of(cluster, f"/{name}/a") == chunks_of(cluster, f"/{name}/b")
        assert forms_of(cluster, f"/{name}/a") == {chain}
    assert cluster.status()["work"]["compactions"] == 0


def test_neighbours_and_clones_are_parted_when_their_policies_differ(start_cluster):
    cluster, mount = start_coding(start_cluster, 4)
    for name in "abc":
        (mount / name).write_bytes(noise(name))
    (mount / "safe").mkdir()
    policy(cluster, "/safe", "copies=4")
    assert chunks_of(cluster, "/a") == chunks_of(cluster, "/c")
    policy(cluster, "/a", "copies=1")
    policy(cluster, "/b", "ec=2+1")
    with open(mount / "a", "rb") as source, open(mount / "safe/a", "wb") as target:
        assert os.copy_file_range(source.fileno(), target.fileno(), 200_000) == 200_000
    wait_applied(cluster)
    wanted = {"/a": "copies=1", "/b": "ec=2+1", "/c": "copies=3", "/safe/a": "copies=4"}
    assert {path: forms_of(cluster, path) for path in wanted} == {
        path: {form} for path, form in wanted.items()}
    mount.remount()
    for path in wanted:
        assert (mount / path[1:]).read_bytes() == noise(path[-1])


def test_a_change_reaches_every_file_across_a_restart_of_the_master(start_cluster):
    cluster, _ = start_coding(start_cluster, 3)
    mount = cluster.mount("writebehind")
    for directory in "ab":
        (mount / directory).mkdir()
        for number in range(300):
            (mount / directory / str(number)).write_bytes(noise(number, 1000))
    mount.remount()
    policy(cluster, "/", "ec=2+1")
    cluster.master.restart()
    progress = wait_applied(cluster)
    assert progress["encoded_bytes"] == progress["bytes"] == 600_000
    assert (mount / "b/299").read_bytes() == noise(299, 1000)


@pytest.mark.parametrize("arguments, status, words", [
    (["copies=0"], 2, "from 1 to 8"), (["ec=1+1"], 2, "K from 2 to 16"), (["ec=6"], 2, "ec=6+3"),
    (["ec=2+101"], 2, "M from 1 to 7"), (["--match", "*.x"], 2, "needs a policy"),
    (["copies=2", "--match", "vidoe/*"], 2, "no known extension"),
    (["inherit", "--match", "*.x"], 1, "no rule"),
    (["copies=8"], 1, "needs 8 hosts, and the cluster has 3")])
def test_a_bad_policy_is_refused_with_its_cause(a, b, arguments, status, words):
    result = gfsfs("policy", a, *arguments, status=status)
    assert words in result.stderr
    assert "copies=3 (the cluster's default)" in gfsfs("policy", b).stdout


def test_a_snapshot_survives_encoding_and_compaction_and_is_never_made_less_safe(start_cluster):
    cluster, mount = start_coding(start_cluster, 3, compaction="true")
    (mount / "d").mkdir()
    for name in ("d/old", "d/kept", "gone"):
        (mount / name).write_bytes(noise(name, 700_000 if name == "gone" else 150_000))
    mount.remount()
    gfsfs("snapshot", "create", cluster.target("/d"), "s")
    policy(cluster, "/", "ec=2+1")
    wait_applied(cluster)
    before = chunks_of(cluster, "/d/.snapshots/s/old")
    for name in ("d/old", "gone"):
        os.truncate(mount / name, 0)
    wait_until(lambda: chunks_of(cluster, "/d/.snapshots/s/old") != before, "compaction")
    policy(cluster, "/d", "copies=1")
    wait_applied(cluster)
    wait_applied(cluster, "/d/.snapshots/s")
    assert forms_of(cluster, "/d/kept") == {"copies=1"}
    assert forms_of(cluster, "/d/.snapshots/s/old") == {"ec=2+1"}
    assert (mount / "d/.snapshots/s/old").read_bytes() == noise("d/old", 150_000)
    assert "snapshot" in gfsfs("policy", mount / "d/.snapshots/s", "copies=2", status=1).stderr
    gfsfs("fsck", cluster.target())
