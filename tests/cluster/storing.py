"""What the recipes of the stored clusters share. Each stored cluster has all of this.

Every call on /tree is also made on a local filesystem, which the manifest is taken from. Only inode
numbers, atimes, ctimes and block counts are as gfsfs showed them."""
import base64
import io
import json
import os
import re
import shutil
import socket
import stat
import tarfile
import time
from pathlib import Path

from coding import forms_of, wait_applied
from harness import Cluster, ReplicatedCluster, gfsfs, run, wait_until
from harness.process import REPOSITORY
from stored import SETTINGS, call_etcd, describe, describe_fully, inode, this_release

SESSION = "00000000000000a7"
BEGAN = time.time()


def text(word, size):
    """It packs well, and yet no two lines are the same."""
    return b"".join(b"%12s %-242s%08d\n" % (word, b"." * (line % 7), line)
                    for line in range(size // 264 + 1))[:size]


def write_at(path, offset, data):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    assert os.pwrite(fd, data, offset) == len(data)
    os.close(fd)


def stamp(root, second):
    """Gives whatever has just changed times that are the same on every filesystem."""
    for number, path in enumerate(sorted([root, *root.rglob("*")])):
        if BEGAN - 60 < path.lstat().st_mtime < time.time() + 60:
            os.utime(path, ns=(second * 10**9 + 999_999_999, (second + number) * 10**9 + number),
                     follow_symlinks=False)


def first_era(root):
    for name in "docs/deep/deeper", "empty", "names", "special", "shared", "doomed":
        (root / name).mkdir(parents=True)
    for name in "kept", "changed", "cut", "renamed", "deleted", "linked":
        (root / "docs" / name).write_bytes(text(name.encode(), 9000))
    (root / "docs/deep/deeper/byte").write_bytes(b"x")
    (root / "docs/nothing").touch()
    (root / "doomed/inside").write_bytes(text(b"inside", 100))
    (root / "large").write_bytes(text(b"large", 1_200_000))
    (root / "coded/long").write_bytes(text(b"long", 420_000))  # over two rows of a stripe
    (root / "rule.log").write_bytes(text(b"rule", 5000))
    write_at(root / "sparse", 100_000, b"middle")
    os.truncate(root / "sparse", 300_000)
    write_at(root / "vast", 0, b"start")
    write_at(root / "vast", 5 << 30, b"end")
    os.link(root / "docs/linked", root / "second")
    os.link(root / "docs/linked", root / "docs/deep/third")
    os.symlink("docs/kept", root / "pointer")
    os.symlink(b"/\xff" + b"/t" * 500, root / "dangling")
    for name in b"n" * 255, b"\xff\xfe", b"new\nline", b"100%25", b" ", b"-", "é日本".encode():
        (root / "names" / os.fsdecode(name)).write_bytes(name)
    for name, kind, device in [("pipe", stat.S_IFIFO, 0), ("socket", stat.S_IFSOCK, 0),
                               ("character", stat.S_IFCHR, os.makedev(240, 3)),
                               ("block", stat.S_IFBLK, os.makedev(259, 70000))]:
        os.mknod(root / "special" / name, kind | 0o600, device)
    os.setxattr(root / "docs/kept", "user.colour", b"red")
    os.setxattr(root / "docs/kept", "user.empty", b"")
    os.setxattr(root / "docs/changed", "user.bytes", bytes(range(256)))
    os.setxattr(root / "docs/changed", "trusted.note", b"first")
    os.chown(root / "large", 1001, 4_000_000_000)
    os.chmod(root / "large", 0o4751)
    os.chmod(root / "empty", 0o1777)
    os.chmod(root / "shared", 0o2775)
    run("setfacl", "-m", "u:1001:rw,g:1002:r", root / "docs/kept")
    run("setfacl", "-m", "u:1001:rwx,d:g:1002:rx", root / "shared")
    (root / "shared/heir").write_bytes(b"has its directory's ACL")
    os.utime(root / "docs/nothing", ns=(1, -1_000_000_001))
    os.utime(root / "docs/deep/deeper/byte", ns=(0, 7_000_000_000 * 10**9 + 5))


def second_era(root):
    write_at(root / "docs/changed", 4000, text(b"second", 300))
    os.setxattr(root / "docs/changed", "trusted.note", b"second")
    os.removexattr(root / "docs/changed", "user.bytes")
    os.truncate(root / "docs/cut", 1000)
    os.rename(root / "docs/renamed", root / "docs/deep/arrived")
    os.unlink(root / "docs/deleted")
    os.unlink(root / "second")
    shutil.rmtree(root / "doomed")
    write_at(root / "coded/long", 70_000, b"over encoded bytes")
    run("fallocate", "--punch-hole", "--offset=8000", "--length=20000", root / "large")
    with open(root / "large", "rb") as source, open(root / "clone", "wb") as clone:
        assert os.copy_file_range(source.fileno(), clone.fileno(), 60000, 1_000_001, 3) == 60000


def last_era(root):
    with open(root / "docs/changed", "ab") as file:
        file.write(text(b"third", 5000))
    os.chmod(root / "docs/changed", 0o600)
    (root / "late").write_bytes(text(b"late", 10000))


class Twins:
    """/tree, and its model."""

    def __init__(self, mount):
        self.tree, self.model = mount / "tree", Path(os.environ["MODEL"], "tree")
        for root in self.tree, self.model:
            (root / "coded").mkdir(parents=True)

    def live(self, era, second):
        for root in self.tree, self.model:
            era(root)
            stamp(root, second)
        return describe(self.model)


def completed(modelled, root):
    assert describe(root) == modelled
    return describe_fully(root)


def live_two_eras(cluster, mount):
    """Returns /tree, and its model at each of its snapshots."""
    twins, tree = Twins(mount), cluster.target("/tree")
    gfsfs("policy", f"{tree}/coded", "ec=3+2")
    gfsfs("policy", tree, "copies=2", "--match", "*.log")
    gfsfs("quota", tree, "--bytes", "1GiB", "--files", "1000")
    (mount / "scheduled").mkdir()
    gfsfs("snapshot", "schedule", cluster.target("/scheduled"), "--every", "52000w", "--keep", "3")
    wait_until((mount / "scheduled/.snapshots").exists)

    snapshots = {}
    for name, era, second in ("first", first_era, 10**9), ("second", second_era, 11 * 10**8):
        snapshots[name] = twins.live(era, second)
        mount.remount()
        wait_applied(cluster, "/tree")
        gfsfs("snapshot", "create", tree, name)
    assert "ec=3+2" in forms_of(cluster, "/tree/coded/long")
    return twins, snapshots


def live_last_era(cluster, twins, snapshots):
    """Returns the manifest of /tree and of the tokens."""
    return {"tree": completed(twins.live(last_era, 12 * 10**8), twins.tree),
            "snapshots": {name: completed(modelled, twins.tree / ".snapshots" / name)
                          for name, modelled in snapshots.items()},
            "tokens": cluster.call("/v1/tokens")["tokens"],
            "usage": cluster.call("/v1/usage", ino=twins.tree.stat().st_ino)}


def issue_tokens(cluster):
    tokens = {
        "read": cluster.token("read", "/tree/docs", name="reader", lifetime_ms=5200 * 604800000),
        "write": cluster.token("write", "/tree/shared", map="all", uid=1001, gid=1002),
        "revoked": cluster.token("admin", map="root", uid=7, gid=8)}
    cluster.revoke(tokens["revoked"])
    return tokens


def leave_a_session(cluster):
    """With a lock, a lease on a file, a draft, an orphan and spare inode numbers."""
    cluster.call("/v1/sessions/open", session=SESSION, protocol=1, host="example", mountpoint="/m")
    new = {"parent": inode(cluster, "/busy"), "mode": stat.S_IFREG | 0o644}
    ops = [
        {"reserve_inodes": {"count": 10}},
        {"lock": {"ino": inode(cluster, "/tree/large"),
                  "lock": {"type": 2, "start": 3, "last": 9}}},
        {"reserve_file": {"ino": inode(cluster, "/busy/purged/0"), "duration_ms": 3600000}},
        {"create": {**new, "name": "draft", "draft": True}},
        {"create": {**new, "name": "orphan"}},
        {"unlink": {"parent": new["parent"], "name": "orphan"}}]
    request = {"session": SESSION, "quiet": True,
               "ops": [{"seq": seq, **op} for seq, op in enumerate(ops)]}
    results = cluster.call("/v1/change", request)["results"]
    assert not any("error" in result for result in results), results
    gfsfs("trash", "empty", cluster.target("/busy/orphan"))
    return {"request": request, "results": results}


def save(cluster, tokens, out):
    """The data folders, as the servers have left them, and the credentials."""
    for server in cluster.servers:
        shutil.copytree(server.folder, out / server.name,
                        ignore=shutil.ignore_patterns("lock.mdb", "log", "address"))
    assert list(out.glob("*/data/chunks/*.open"))
    for name, token in {**tokens, "admin": cluster.credentials}.items():
        (out / f"{name}.credentials").write_text(token.text)


def make_etcd_log(cluster, out):
    """Another cluster's log, and the folder of a master that has yet to replay its end."""
    def mkdir(name):
        gfsfs("mkdir", cluster.target(name), "--credentials", cluster.credentials)
        cluster.master.kill()

    cluster.master.settings["listen"] = "127.0.0.1:7710"
    cluster.start(0)
    mkdir("/in-the-store")
    shutil.copytree(cluster.master.data, out / "follower",
                    ignore=shutil.ignore_patterns("lock.mdb"))
    cluster.master.start()
    mkdir("/in-the-log")
    rows = call_etcd(cluster.etcd[0], "range", key=b"/gfsfs/", range_end=b"/gfsfs0")["kvs"]
    (out / "etcd.json").write_text(json.dumps(
        {base64.b64decode(row["key"]).decode(): row["value"] for row in rows}, indent=1))


def pack(folder, archive):
    with tarfile.open(archive, "w:xz", format=tarfile.USTAR_FORMAT, preset=9) as tar:
        for path in sorted(folder.rglob("*"), key=lambda path: (path.is_file(), path.name, path)):
            info = tarfile.TarInfo(str(path.relative_to(folder)))
            data = path.read_bytes() if path.is_file() else b""
            info.type, info.mode = (tarfile.REGTYPE, 0o600) if path.is_file() else (b"5", 0o700)
            info.size = len(data)
            assert bytes(REPOSITORY) not in data
            tar.addfile(info, io.BytesIO(data))


def make(stored, make_cluster, scratch):
    """`make_cluster` gets a cluster that is not started and a folder, and returns the manifest."""
    assert socket.gethostname() == "example", "run tests/cluster/release/close"
    assert this_release() == stored.release, "a released cluster is never made again"
    out = scratch / "out"
    out.mkdir()
    (out / "README").write_text("The keys and tokens in here are throw-away ones, for tests.\n")
    single = Cluster(scratch / "single", **SETTINGS, encode_delay="0s", gc_delay="200ms")
    replicated = ReplicatedCluster(scratch / "replicated", masters=1)
    try:
        manifest = make_cluster(single, out)
        make_etcd_log(replicated, out)
    finally:
        assert single.close() + replicated.close() == []
    pack(out, stored.archive)
    # One line for each file.
    lines = re.sub(r"\n {3,}(?!\"\.)|\n  (?=})", " ", json.dumps(manifest, indent=1))
    (stored.folder / "manifest.json").write_text(lines + "\n")
