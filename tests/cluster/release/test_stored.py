"""What each release has stored opens, whole, in this build. See docs/reference/formats.md.

If one of these fails, mend the build: the files in format1/ and format2/ never change. The keys and
tokens in them are throw-away ones, which guard nothing.
"""
import base64
import errno
import hashlib
import json
import os
import shutil
import signal
import tarfile

import pytest

from coding import forms_of, policy, server_at
from conftest import CLUSTERS, fail_on
from harness import (Cluster, Credentials, Refusal, ReplicatedCluster, errno_of, gfsfs, program,
                     run, unless_busy, wait_until)
from healing import placement
from recovering import assert_sound, report
from stored import (FORMAT1, FORMAT2, OWN_FOLDER, SETTINGS, add_chunkservers, call_etcd,
                    describe_fully, describe_with_flags, digest_of, inode)

WEEK_MS = 604800000
PATIENT = {**SETTINGS, "suspect_time": "10m", "dead_time": "10m"}


@pytest.fixture
def unpack(request, scratch):
    """Gives a cluster of that kind, not yet started, in a copy of the stored folders."""
    clusters = request.node.stash[CLUSTERS]

    def unpacked(stored, kind, **settings):
        with tarfile.open(stored.archive) as archive:
            archive.extractall(scratch / "stored")
        cluster = kind(scratch / "stored", **{**settings, "tls_ca": None})
        clusters.append(cluster)
        # The stored credentials know no other authority, so even --tls leaves this on loopback.
        port = cluster.master.settings["listen"].rpartition(":")[2]
        cluster.master.settings["listen"] = f"127.0.0.1:{port}"
        return cluster

    yield unpacked
    fail_on([problem for cluster in clusters for problem in cluster.close()])


def start(stored, cluster):
    cluster.master.start()
    add_chunkservers(stored, cluster, cluster.folder / "server.credentials")


def assert_files(manifest, tree):
    assert describe_fully(tree) == manifest["tree"]
    assert sorted(os.listdir(tree / ".snapshots")) == list(manifest["snapshots"])
    for name, files in manifest["snapshots"].items():
        assert describe_fully(tree / ".snapshots" / name) == files, name


def assert_tokens(manifest, cluster):
    assert cluster.call("/v1/tokens")["tokens"] == manifest["tokens"]
    admin, reader, writer, revoked = (Credentials(cluster.folder / f"{name}.credentials")
                                      for name in ("admin", "read", "write", "revoked"))
    assert cluster.call("/v1/status", credentials=admin)
    assert admin.text.partition("-----")[2] in cluster.credentials.text  # the same authority
    assert "kept" in gfsfs("ls", cluster.target("/tree/docs"), "--credentials", reader).stdout
    gfsfs("mkdir", cluster.target("/tree/docs/no"), "--credentials", reader, status=1)
    gfsfs("ls", cluster.target("/tree/docs"), "--credentials", writer, status=1)
    with pytest.raises(Refusal, match="revoked"):
        cluster.call("/v1/status", credentials=revoked)


def assert_settings(manifest, cluster):
    tree = cluster.target("/tree")
    usage = cluster.call("/v1/usage", ino=inode(cluster, "/tree"))
    assert {key: usage[key] for key in manifest["usage"]} == manifest["usage"]
    assert (usage["quota_bytes"], usage["quota_files"]) == (1 << 30, 1000)
    names = usage["files"] + usage["directories"]
    wait_until(lambda: report("quota", tree)["quota"]["files"] < names, "hard links to count once")
    assert "ec=3+2" in forms_of(cluster, "/tree/coded/long")
    rules = cluster.call("/v1/policy", ino=inode(cluster, "/tree"))["rules"]
    assert rules == [{"match": "*.log", "policy": "copies=2", "set_on": "/tree"}]
    schedule = cluster.call("/v1/snapshots/list", ino=inode(cluster, "/scheduled"))
    assert (schedule["every_ms"], schedule["keep"]) == (52000 * WEEK_MS, 3)
    assert [row["scheduled"] for row in schedule["snapshots"]] == [True]
    assert gfsfs("find", tree, "--tag", "colour=red").stdout.endswith("/docs/kept\n")
    assert len(report("versions", f"{tree}/docs/changed")["versions"]) == 3


def assert_trash_comes_back(manifest, cluster, tree):
    items = cluster.call("/v1/trash/list", ino=1, path="tree")["items"]
    assert [item["path"] for item in items] == [
        "/tree/docs/deleted", "/tree/second", "/tree/doomed/inside", "/tree/doomed"]
    gfsfs("trash", "restore", cluster.target("/tree"))
    for name in "./docs/deleted", "./second", "./doomed/inside":
        was = manifest["snapshots"]["first"][name]
        assert digest_of(tree / name, was["size"]) == was["sha256"]


def assert_places(cluster):
    def more(name):
        return f"/more/{name}/file"

    assert policy(cluster, more("placed"))["policy"] == (
        "copies=2 on=ssd@east,@west lag=1h after=3000d on=hdd")
    assert policy(cluster, "/more/placed")["trash_time_ms"] == 500 * WEEK_MS
    for name, coding in ("packed", ""), ("both", "ec=3+2"):
        assert {(chunk["compressed"], chunk["coding"])
                for chunk in placement(cluster, more(name))["chunks"]} == {(True, coding)}
    servers = {row["server"]["host"]: row for row in cluster.status()["servers"]}
    assert {disk["path"]: (disk["label"], disk["state"]) for disk in servers["chunkd1"]["disks"]
            if disk["path"].startswith(OWN_FOLDER)} == {f"{OWN_FOLDER}/fast": ("ssd", "ok"),
                                                        f"{OWN_FOLDER}/old": ("", "drained")}
    assert [host for host, row in servers.items() if row["maintenance_ms"]] == ["chunkd3"]


def assert_limits(cluster):
    def quota(*owner):
        found = report("quota", cluster.target("/more/owned"), *owner)["quota"]
        return {key: value for key, value in found["limits"].items() if value}, found["bytes"]

    assert quota() == ({"bytes": 1 << 30, "soft_files": 500, "history": 1 << 20}, 3000)
    assert quota("--user", 1001) == ({"bytes": 4000, "soft_bytes": 3500}, 1000)
    assert quota("--user", 1003) == ({"files": 7}, 2000)  # the default
    assert quota("--group", 1002) == ({"files": 9}, 3000)
    listed = report("snapshot", "list", cluster.target("/more/owned"))
    assert [(row["name"], row["every_ms"], row["keep"], row["protect"])
            for row in listed["schedules"]] == [("rare", 52000 * WEEK_MS, 2, True)]
    assert [(row["schedule"], row["protect"]) for row in listed["snapshots"]] == [
        ("rare", True), ("", True)]


def assert_mirror_goes_on(cluster, mount):
    assert errno_of((mount / "copy/stranger").touch) == errno.EROFS
    assert report("mirror", cluster.target("/original"), cluster.target("/copy"))["resumed"]
    assert (mount / "copy/first").read_text() == "the first round"
    assert (mount / "copy/second").read_text() == "the second round"
    assert (mount / "copy/second").samefile(mount / "copy/again")


def assert_more(manifest, cluster, mount):
    """What format 2 has added."""
    assert describe_with_flags(mount / "more") == manifest["more"]
    assert errno_of(os.unlink, mount / "more/immutable") == errno.EPERM
    assert_places(cluster)
    assert_limits(cluster)
    assert_mirror_goes_on(cluster, mount)
    keys = cluster.call("/v1/keys", credentials=Credentials(cluster.folder / "former.credentials"))
    assert (keys["keys"], keys["overlap"]) == (1, True)
    [item] = cluster.call("/v1/trash/list", ino=1, path="abyss")["items"][:1]
    assert item["path"] == "/abyss" + "/d" * 40 + "/file"


def assert_whole_and_writable(manifest, cluster):
    mount = cluster.mount()
    tree = mount / "tree"
    assert_files(manifest, tree)
    assert_tokens(manifest, cluster)
    assert_settings(manifest, cluster)
    wait_until(lambda: cluster.status()["chunks"]["open"] == 0, "the open chunks to be sealed")
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())
    assert_trash_comes_back(manifest, cluster, tree)
    if "more" in manifest:
        assert_more(manifest, cluster, mount)

    late = (tree / "late").read_bytes()
    with open(tree / "late", "ab") as file:
        file.write(b"and later")
    (tree / "new").write_text("new")
    assert (tree / "new").stat().st_ino > max(row["ino"] for row in manifest["tree"].values())
    mount.remount()
    assert (tree / "late").read_bytes() == late + b"and later"
    assert (tree / "new").read_text() == "new"
    mount.unmount()
    assert_sound(cluster)

    for fragment in placement(cluster, "/tree/coded/long")["chunks"][0]["fragments"][:2]:
        server_at(cluster, fragment["servers"][0]).stop()
    mount.start()
    coded = manifest["tree"]["./coded/long"]
    assert digest_of(tree / "coded/long", coded["size"]) == coded["sha256"]
    mount.unmount()


def assert_sessions_and_chores_go_on(manifest, cluster, restored):
    sessions = {row["session"]: row for row in cluster.call("/v1/sessions")["sessions"]}
    stored = manifest["session"]
    [lock] = sessions[stored["request"]["session"]]["locks"]
    assert lock["path"] == "/tree/large"
    assert cluster.call("/v1/metadata/check")["orphans"] == 1
    assert_sound(cluster)
    for session in sessions:
        cluster.call("/v1/sessions/close", session=session)
    repeated = wait_until(lambda: unless_busy(cluster, "/v1/change", stored["request"]))
    assert repeated["results"] == stored["results"]

    # The master was in the middle of these.
    restoring = inode(cluster, "/busy/restoring")
    wait_until(lambda: not cluster.call("/v1/snapshots/list", ino=restoring)["restoring"],
               "the restore to finish")
    [back] = report("ls", cluster.target(f"/busy/restoring/{restored}"))["entries"]
    assert back["mode"] == 0o644
    wait_until(lambda: policy(cluster, "/busy/swept")["done"], "the policy to reach the files")
    assert policy(cluster, "/busy/swept/0")["policy"] == "copies=2"
    assert cluster.call("/v1/snapshots/list", ino=inode(cluster, "/busy/purged"))["snapshots"] == []


def test_a_cluster_that_crashed_in_format_1_opens_whole(unpack):
    cluster = unpack(FORMAT1, Cluster, **PATIENT)
    start(FORMAT1, cluster)
    assert_sessions_and_chores_go_on(FORMAT1.manifest, cluster, "back")
    assert_whole_and_writable(FORMAT1.manifest, cluster)


def test_a_cluster_that_crashed_in_format_2_opens_whole(unpack):
    cluster, manifest = unpack(FORMAT2, Cluster, **PATIENT), FORMAT2.manifest
    start(FORMAT2, cluster)
    assert cluster.call("/v1/metadata/check")["position"] >= manifest["position"]
    assert_sessions_and_chores_go_on(manifest, cluster, manifest["restored"])
    [backup] = cluster.status()["backups"]
    assert backup["position"] == manifest["backup"] and not backup["cut"]
    tail = gfsfs("cat", cluster.target("/busy/tailed/file")).stdout
    assert hashlib.sha256(tail.encode()).hexdigest() == manifest["tail"]
    assert report("du", cluster.target("/busy/linked"))["bytes"] == 40 * len("grown")
    wait_until(lambda: not report("quota", cluster.target("/busy/deep"))["quota"]["counting"],
               "the count of a new quota")
    assert report("quota", cluster.target("/busy/deep"))["quota"]["bytes"] == len("far down")
    assert_whole_and_writable(manifest, cluster)


@pytest.mark.parametrize("stored", [FORMAT1, pytest.param(FORMAT2, marks=pytest.mark.soak)],
                         ids=["format 1", "format 2"])
def test_a_backup_restores_whole(unpack, stored):
    cluster = unpack(stored, Cluster, **PATIENT)
    rescue = run(program("gfsfs-master"), "--data", cluster.master.data, "--rescue").stdout
    (cluster.folder / "rescue").write_text(rescue)
    shutil.rmtree(cluster.master.data)
    run(program("gfsfs-master"), "--data", cluster.master.data,
        "--restore", cluster.folder / "backup")
    start(stored, cluster)
    assert cluster.call("/v1/status", credentials=Credentials(cluster.folder / "rescue"))
    assert_whole_and_writable(stored.manifest, cluster)


@pytest.mark.soak
def test_a_master_is_recovered_whole_from_a_metalog_of_format_2(unpack):
    cluster = unpack(FORMAT2, Cluster, **PATIENT)
    shutil.rmtree(cluster.master.data)
    cluster.master.address = cluster.master.settings["listen"]
    cluster.master.start(wait=False, recover="true",
                         credentials=cluster.folder / "admin.credentials")
    add_chunkservers(FORMAT2, cluster, cluster.folder / "server.credentials")
    for session in FORMAT2.manifest["sessions"]:  # or the master waits an hour for their mounts
        cluster.call("/v1/sessions/close", session=session)
    assert_whole_and_writable(FORMAT2.manifest, cluster)


def unpack_followers(unpack, stored, count):
    """Masters that have yet to replay the end of the stored log, and are not started."""
    cluster = unpack(stored, ReplicatedCluster, masters=count, leader_lease="20s")
    master, [etcd] = cluster.master, cluster.etcd
    shutil.rmtree(master.data)
    for each in cluster.masters:
        each.settings.update(listen="127.0.0.1:" + each.settings["listen"].rpartition(":")[2],
                             etcd=cluster.etcd_urls)
        shutil.copytree(cluster.folder / "follower", each.data)
    etcd.start()
    moved = b"127.0.0.1:7710", master.settings["listen"].encode()
    for key, text in json.loads((cluster.folder / "etcd.json").read_text()).items():
        value = base64.b64decode(text)
        call_etcd(etcd, "put", key=key.encode().replace(*moved),
                  value=value.replace(*moved) if key.endswith("/leader") else value)
    return cluster


def names_in_root(cluster):
    return gfsfs("ls", cluster.target()).stdout.replace("/", "").split()


def test_masters_replay_a_log_of_format_1_and_end_with_one_store(unpack):
    cluster = unpack_followers(unpack, FORMAT1, 2)
    first, second = cluster.masters
    first.start()
    assert cluster.leader() is first
    assert names_in_root(cluster) == ["in-the-log", "in-the-store"]
    gfsfs("mkdir", cluster.target("/new"))
    first.stop()
    rows = call_etcd(cluster.etcd[0], "range", key=b"\0", range_end=b"\0")["kvs"]
    [charter] = [row for row in rows if base64.b64decode(row["key"]).endswith(b"/charter")]
    assert json.loads(base64.b64decode(charter["value"]))["format"] == 2

    # With nobody to copy from, its own store serves.
    second.start()
    assert cluster.leader() is second
    assert names_in_root(cluster) == ["in-the-log", "in-the-store", "new"]
    first.start()
    cluster.wait_in_step()
    first.restart()
    cluster.wait_in_step()
    gfsfs("handover", cluster.target())
    cluster.wait_in_step()
    assert [each.log().count("copied the store") for each in cluster.masters] == [1, 0]


@pytest.mark.soak
def test_a_master_replays_a_log_of_format_2(unpack):
    cluster = unpack_followers(unpack, FORMAT2, 1)
    cluster.master.start()
    assert cluster.leader() is cluster.master
    gfsfs("mkdir", cluster.target("/new"))
    assert names_in_root(cluster) == ["in-the-log", "in-the-store", "new"]
    assert "copied the store" not in cluster.master.log()


STEPS = "rename,renameat,unlink,ftruncate,fsync,fdatasync"


@pytest.mark.plain
@pytest.mark.timeout(1200)
def test_a_master_may_be_killed_at_each_step_of_converting_its_folder(unpack, scratch, soak):
    """strace counts each kind of call in each thread, and kills before the call is made."""
    cluster = unpack(FORMAT1, Cluster, **PATIENT)
    master, old = cluster.master, scratch / "old"
    shutil.copytree(master.data, old)

    def is_converted():
        return (master.folder / "address").exists() and not (master.data / "format1.mdb").exists()

    def convert():
        master.start()
        wait_until(is_converted, "the store to be converted")
        assert master.call("/v1/metadata/check")["problems"] == []
        digest = master.call("/v1/masters/digest")
        master.kill()
        return digest

    whole, kills = convert(), 0
    for call in STEPS.split(","):
        for count in range(1, 100, 1 if soak else 2):
            shutil.rmtree(master.data)
            shutil.copytree(old, master.data)
            master.prefix = ["strace", "-Dfqq", "-o", "/dev/null", "-e", f"trace={call}",
                             "-e", f"inject={call}:signal=KILL:when={count}"]
            master.start(wait=False)
            wait_until(lambda: not master.running or is_converted())
            master.prefix = []
            if master.running:
                master.send(signal.SIGKILL)
                master.wait()
                break
            master.wait()
            kills += 1
            assert convert() == whole, (call, count)
    assert kills >= 8
    assert (master.data / "identity").read_text().startswith("gfsfs master format 2\n")
