"""What release 0.1.0 stored opens, whole, in this build. docs/reference/formats.md has the promise.

If one of these fails, mend the build: the files in format1/ never change. The keys and tokens in
them are throw-away ones, which guard nothing.
"""
import base64
import json
import os
import shutil
import signal
import tarfile

import pytest

from coding import forms_of, fragments_of, policy
from conftest import CLUSTERS, fail_on
from harness import (Cluster, Credentials, Refusal, ReplicatedCluster, gfsfs, program, run,
                     unless_busy, wait_until)
from recovering import assert_sound, report
from stored import CHUNKSERVERS, FORMAT1, SETTINGS, call_etcd, describe_fully, digest_of

MANIFEST = json.loads((FORMAT1 / "manifest.json").read_text())
PATIENT = {**SETTINGS, "suspect_time": "10m", "dead_time": "10m"}


@pytest.fixture
def unpack(request, scratch):
    """Gives a cluster of that kind, not yet started, in a copy of the stored folders."""
    clusters = request.node.stash[CLUSTERS]

    def unpacked(kind, **settings):
        with tarfile.open(FORMAT1 / "cluster.tar.xz") as archive:
            archive.extractall(scratch / "stored")
        cluster = kind(scratch / "stored", **{**settings, "tls_ca": None})
        clusters.append(cluster)
        # The stored credentials know no other authority, so even --tls leaves this on loopback.
        port = cluster.master.settings["listen"].rpartition(":")[2]
        cluster.master.settings["listen"] = f"127.0.0.1:{port}"
        return cluster

    yield unpacked
    fail_on([problem for cluster in clusters for problem in cluster.close()])


def start(cluster):
    cluster.master.start()
    for number in range(1, CHUNKSERVERS + 1):
        cluster.add_chunkserver(wait=False, rack=f"rack{number}",
                                credentials=cluster.folder / "server.credentials")
    for server in cluster.chunkservers:
        server.wait_listening()
    cluster.wait_live()


def inode(cluster, path):
    return cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]


def assert_files(tree):
    assert describe_fully(tree) == MANIFEST["tree"]
    assert sorted(os.listdir(tree / ".snapshots")) == list(MANIFEST["snapshots"])
    for name, files in MANIFEST["snapshots"].items():
        assert describe_fully(tree / ".snapshots" / name) == files, name


def assert_tokens(cluster):
    assert cluster.call("/v1/tokens")["tokens"] == MANIFEST["tokens"]
    admin, reader, writer, revoked = (Credentials(cluster.folder / f"{name}.credentials")
                                      for name in ("admin", "read", "write", "revoked"))
    assert cluster.call("/v1/status", credentials=admin)
    assert admin.text.partition("-----")[2] in cluster.credentials.text  # the same authority
    assert "kept" in gfsfs("ls", cluster.target("/tree/docs"), "--credentials", reader).stdout
    gfsfs("mkdir", cluster.target("/tree/docs/no"), "--credentials", reader, status=1)
    gfsfs("ls", cluster.target("/tree/docs"), "--credentials", writer, status=1)
    with pytest.raises(Refusal, match="revoked"):
        cluster.call("/v1/status", credentials=revoked)


def assert_settings(cluster):
    tree = cluster.target("/tree")
    usage = cluster.call("/v1/usage", ino=inode(cluster, "/tree"))
    assert {key: usage[key] for key in MANIFEST["usage"]} == MANIFEST["usage"]
    assert (usage["quota_bytes"], usage["quota_files"]) == (1 << 30, 1000)
    names = usage["files"] + usage["directories"]
    wait_until(lambda: report("quota", tree)["quota"]["files"] < names, "hard links to count once")
    assert "ec=3+2" in forms_of(cluster, "/tree/coded/long")
    rules = cluster.call("/v1/policy", ino=inode(cluster, "/tree"))["rules"]
    assert rules == [{"match": "*.log", "policy": "copies=2", "set_on": "/tree"}]
    schedule = cluster.call("/v1/snapshots/list", ino=inode(cluster, "/scheduled"))
    assert (schedule["every_ms"], schedule["keep"]) == (52000 * 604800000, 3)
    assert [row["scheduled"] for row in schedule["snapshots"]] == [True]
    assert gfsfs("find", tree, "--tag", "colour=red").stdout.endswith("/docs/kept\n")
    assert len(report("versions", f"{tree}/docs/changed")["versions"]) == 3


def assert_trash_comes_back(cluster, tree):
    items = cluster.call("/v1/trash/list", ino=1, path="tree")["items"]
    assert [item["path"] for item in items] == [
        "/tree/docs/deleted", "/tree/second", "/tree/doomed/inside", "/tree/doomed"]
    gfsfs("trash", "restore", cluster.target("/tree"))
    for name in "./docs/deleted", "./second", "./doomed/inside":
        was = MANIFEST["snapshots"]["first"][name]
        assert digest_of(tree / name, was["size"]) == was["sha256"]


def assert_whole_and_writable(cluster):
    mount = cluster.mount()
    tree = mount / "tree"
    assert_files(tree)
    assert_tokens(cluster)
    assert_settings(cluster)
    wait_until(lambda: cluster.status()["chunks"]["open"] == 0, "the open chunks to be sealed")
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())
    assert_trash_comes_back(cluster, tree)

    late = (tree / "late").read_bytes()
    with open(tree / "late", "ab") as file:
        file.write(b"and later")
    (tree / "new").write_text("new")
    assert (tree / "new").stat().st_ino > max(row["ino"] for row in MANIFEST["tree"].values())
    mount.remount()
    assert (tree / "late").read_bytes() == late + b"and later"
    assert (tree / "new").read_text() == "new"
    mount.unmount()
    assert_sound(cluster)

    for server, _ in fragments_of(cluster, "/tree/coded/long")[:2]:
        server.stop()
    mount.start()
    coded = MANIFEST["tree"]["./coded/long"]
    assert digest_of(tree / "coded/long", coded["size"]) == coded["sha256"]
    mount.unmount()


def test_a_cluster_that_crashed_in_format_1_opens_whole(unpack):
    cluster = unpack(Cluster, **PATIENT)
    start(cluster)
    sessions = {row["session"]: row for row in cluster.call("/v1/sessions")["sessions"]}
    stored = MANIFEST["session"]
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
    [back] = report("ls", cluster.target("/busy/restoring/back"))["entries"]
    assert back["mode"] == 0o644
    wait_until(lambda: policy(cluster, "/busy/swept")["done"], "the policy to reach the files")
    assert policy(cluster, "/busy/swept/0")["policy"] == "copies=2"
    assert cluster.call("/v1/snapshots/list", ino=inode(cluster, "/busy/purged"))["snapshots"] == []
    assert_whole_and_writable(cluster)


def test_a_backup_in_format_1_restores_whole(unpack):
    cluster = unpack(Cluster, **PATIENT)
    rescue = run(program("gfsfs-master"), "--data", cluster.master.data, "--rescue").stdout
    (cluster.folder / "rescue").write_text(rescue)
    shutil.rmtree(cluster.master.data)
    run(program("gfsfs-master"), "--data", cluster.master.data,
        "--restore", cluster.folder / "backup")
    start(cluster)
    assert cluster.call("/v1/status", credentials=Credentials(cluster.folder / "rescue"))
    assert_whole_and_writable(cluster)


def unpack_followers(unpack, count):
    """Masters that have yet to replay the end of a log of format 1, and are not started."""
    cluster = unpack(ReplicatedCluster, masters=count, leader_lease="20s")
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
    cluster = unpack_followers(unpack, 2)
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


STEPS = "rename,renameat,unlink,ftruncate,fsync,fdatasync"


@pytest.mark.plain
@pytest.mark.timeout(1200)
def test_a_master_may_be_killed_at_each_step_of_converting_its_folder(unpack, scratch, soak):
    """strace counts each kind of call in each thread, and kills before the call is made."""
    cluster = unpack(Cluster, **PATIENT)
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
