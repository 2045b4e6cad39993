"""How release 0.2.0 makes cluster.tar.xz and manifest.json, through ../release/close.

It knows no stored layout. What the crash has left is found out by starting a master on a copy."""
import fcntl
import hashlib
import os
import re
import shutil
import time

import pytest

from coding import wait_applied
from harness import Background, Credentials, Server, errno_of, gfsfs, program, wait_until
from harness.process import REPOSITORY, Process
from mirroring import APPEND_ONLY, IMMUTABLE, NO_DUMP, set_flags
from recovering import report
from stored import FORMAT2, OWN_FOLDER, SETTINGS, add_chunkservers, describe_with_flags, inode
from storing import (SESSION, issue_tokens, leave_a_session, live_last_era, live_two_eras, make,
                     save, text)
from tailing import sync_unheard

NO_ATIME = 0x80
DEEP = "d/" * 100  # more than one operation counts for a quota, and more than a charge climbs
POLICIES = {"placed": "copies=2 on=ssd@east,@west lag=1h after=3000d on=hdd",
            "packed": "compress=zstd", "both": "ec=3+2 compress=zstd"}


def arrange_disks(cluster):
    first = cluster.target(), "chunkd1"
    gfsfs("disk", "add", *first, f"{OWN_FOLDER}/fast", "--label", "ssd")
    gfsfs("disk", "add", *first, f"{OWN_FOLDER}/old")
    gfsfs("disk", "drain", *first, f"{OWN_FOLDER}/old", "--wait")


def store_by_policies(cluster, mount):
    for name, words in POLICIES.items():
        (mount / "more" / name).mkdir(parents=True)
        gfsfs("policy", cluster.target(f"/more/{name}"), *words.split())
        (mount / "more" / name / "file").write_bytes(text(name.encode(), 200_000))
    gfsfs("policy", cluster.target("/more/placed"), "trash=500w")
    mount.remount()
    assert wait_applied(cluster, "/more")["compressed_bytes"] == 400_000
    for name in POLICIES:
        assert (mount / "more" / name / "file").read_bytes() == text(name.encode(), 200_000)


def set_limits(cluster, mount):
    """Only a snapshot has the first bytes of one of the files."""
    owned, target = mount / "more/owned", cluster.target("/more/owned")
    owned.mkdir()
    for uid, size in (1001, 1000), (1003, 2000):
        (owned / str(uid)).write_bytes(text(b"former", size))
        os.chown(owned / str(uid), uid, 1002)
    os.link(owned / "1001", owned / "again")
    gfsfs("quota", target, "--bytes", "1GiB", "--soft-files", 500, "--history", "1MiB")
    gfsfs("quota", target, "--user", 1001, "--bytes", 4000, "--soft-bytes", 3500)
    gfsfs("quota", target, "--default-user", "--files", 7)
    gfsfs("quota", target, "--group", 1002, "--files", 9)
    gfsfs("snapshot", "schedule", target, "--name", "rare", "--every", "52000w", "--keep", 2,
          "--protect")
    wait_until((owned / ".snapshots").exists)
    gfsfs("snapshot", "create", target, "kept", "--protect")
    (owned / "1003").write_bytes(text(b"owned", 2000))
    wait_until(lambda: report("quota", target)["quota"]["history_bytes"] == 2000, "the history")


def mark_files(mount):
    for name, flags in ("immutable", IMMUTABLE), ("log", APPEND_ONLY | NO_DUMP | NO_ATIME):
        (mount / "more" / name).write_text(name)
        set_flags(mount / "more" / name, flags)
    with open(mount / "more/set-aside", "wb") as file:
        os.posix_fallocate(file.fileno(), 4096, 100_000)


def remove_far_down(mount):
    """The trash knows the file's path by an anchor."""
    bottom = mount / "abyss" / ("d/" * 40)
    bottom.mkdir(parents=True)
    (bottom / "file").write_text("removed")
    (bottom / "file").unlink()


def interrupt_a_mirror(cluster, mount):
    """Its second round lacks only its last step."""
    original, proxy = mount / "original", cluster.proxy()
    original.mkdir()
    (original / "first").write_text("the first round")
    gfsfs("mirror", cluster.target("/original"), cluster.target("/copy"))
    (original / "second").write_text("the second round")
    os.link(original / "second", original / "again")
    finish = proxy.hold_request(where=lambda request: "finish" in request.get("op", {}))
    command = Process("gfsfs mirror", cluster.folder / "mirror.log")
    command.launch([program("gfsfs"), "mirror", cluster.target("/original"),
                    f"{proxy.address}:/copy"])
    finish.wait()
    command.kill()
    finish.drop()


def die_with_a_tail(cluster, path):
    """A mount syncs the file under a lock, and dies before the master hears. Returns the bytes."""
    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    fd = os.open(mount / path, os.O_RDWR | os.O_CREAT)
    fcntl.flock(fd, fcntl.LOCK_EX)
    synced, _ = sync_unheard(mount, proxy, fd)
    mount.kill()
    errno_of(os.close, fd)
    return synced


def replace_keys(cluster):
    """Returns the credentials of the admin from before, which the overlap keeps valid."""
    former = Credentials(cluster.credentials.path)
    gfsfs("keys", cluster.target(), "--replace")
    wait_until(lambda: cluster.credentials.claims.get("keys") == 1, "the new admin's credentials")
    return former


def prepare_chores(cluster, busy):
    """Returns the name of the file that the restore will come to last, after several steps."""
    for name in "restoring", "swept", "purged", "linked":
        (busy / name).mkdir(parents=True)
        (busy / name / "0").touch()
    (busy / "tailed").mkdir()
    (busy / "deep" / DEEP).mkdir(parents=True)
    for name, count in ("restoring", 200), ("linked", 40):
        for number in range(1, count):
            os.link(busy / name / "0", busy / name / str(number))
    last = busy / "restoring" / os.listdir(busy / "restoring")[-1]
    last.unlink()
    last.write_text("from the snapshot")
    for name, changed in ("restoring", last), ("purged", busy / "purged/0"):
        gfsfs("snapshot", "create", cluster.target(f"/busy/{name}"), "then")
        os.chmod(changed, 0o600)
    return last.name


def crash_amid_chores(cluster, mount, restored):
    """The session that never answers gets leases, which hold up a sweep and a restore. The thread
    of the restore waits 2 s at a time, and so leaves its other chores undone. Returns the bytes of
    a file whose tail has yet to be replayed."""
    busy = {name: inode(cluster, f"/busy/{name}")
            for name in ("restoring", "swept", "purged", "deep")}
    bottom = os.open(mount / "busy/deep" / DEEP / "file", os.O_WRONLY | os.O_CREAT)
    for path in "swept/0", f"restoring/{restored}":
        cluster.call("/v1/getattr", session=SESSION, ino=inode(cluster, f"/busy/{path}"))
    cluster.call("/v1/policy/set", ino=busy["swept"], policy="copies=2")
    Background(cluster.master.call, "/v1/snapshots/restore",
               {"ino": busy["restoring"], "name": "then", "id": SESSION})
    time.sleep(0.4)  # nothing shows that the thread has woken
    cluster.call("/v1/snapshots/delete", ino=busy["purged"], name="then")
    cluster.call("/v1/quota", ino=busy["deep"], set={"bytes": 1 << 30})
    os.write(bottom, b"far down")
    os.close(bottom)
    (mount / "busy/linked/0").write_text("grown")
    synced = die_with_a_tail(cluster, "busy/tailed/file")
    for process in *cluster.servers, mount:
        process.kill()
    return synced


def inspect(cluster, name, without_redo=False):
    """The position and the image of the store. A master commits nothing until it is called."""
    master = Server("gfsfs-master", cluster.folder / name, suspect_time="1h", dead_time="1h")
    shutil.copytree(cluster.master.data, master.data)
    if without_redo:
        (master.data / "redo").write_bytes(b"")
    master.start()
    try:
        status, image = master.request("GET", "/v1/backup?hold=no")
        assert status == 200, image
        return master.call("/v1/metadata/check")["position"], image
    finally:
        master.kill()
        master.release_port()


def check_crash(cluster):
    """Every table has a row, and the last commits are only in `redo`. Returns the position."""
    position, image = inspect(cluster, "whole")
    declared = (REPOSITORY / "master/store/tables.def").read_text()
    tables = re.findall(r"^TABLE\((\w+)", declared, re.M)
    empty = [name for name in tables if bytes([len(name)]) + name.encode() not in image]
    assert not empty, f"run it again; no rows in {empty}"
    assert inspect(cluster, "trees", without_redo=True)[0] < position - 5, "run it again"
    return position


def make_cluster(cluster, out):
    cluster.master.start(listen="127.0.0.1:7700", session_timeout="5s")
    tokens = {"server": cluster.token("server", name="servers")}
    add_chunkservers(FORMAT2, cluster, tokens["server"], ports=True)
    arrange_disks(cluster)
    mount = cluster.mount()
    interrupt_a_mirror(cluster, mount)
    die_with_a_tail(cluster, "lapsed")
    restored = prepare_chores(cluster, mount / "busy")
    twins, snapshots = live_two_eras(cluster, mount)
    store_by_policies(cluster, mount)
    set_limits(cluster, mount)
    mark_files(mount)
    remove_far_down(mount)
    mount.unmount()
    wait_until(lambda: not cluster.call("/v1/sessions")["sessions"], "the dead sessions to lapse")
    gfsfs("maintenance", cluster.target(), "chunkd3", "--for", "500w")
    tokens["former"] = replace_keys(cluster)
    tokens.update(issue_tokens(cluster))

    cluster.master.stop()
    cluster.master.start(session_timeout=SETTINGS["session_timeout"])
    cluster.wait_healthy()
    session = leave_a_session(cluster)
    mount.start()
    manifest = {**live_last_era(cluster, twins, snapshots), "session": session,
                "more": describe_with_flags(mount / "more"), "restored": restored,
                "backup": report("backup", cluster.target(), out / "backup")["position"]}
    wait_until(lambda: cluster.status()["metalog"]["behind_ms"] == 0, "the metalog")
    manifest["tail"] = hashlib.sha256(crash_amid_chores(cluster, mount, restored)).hexdigest()
    save(cluster, tokens, out)
    return {**manifest, "position": check_crash(cluster),
            "sessions": sorted({*re.findall(r"session (\w+) opened", cluster.master.log_of_run())})}


@pytest.mark.timeout(120)
def test_make(scratch):
    make(FORMAT2, make_cluster, scratch)
