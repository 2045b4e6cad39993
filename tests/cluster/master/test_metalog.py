"""The metalog: keeping it on chunkservers, recovering from it, and mending the store with it."""
import base64
import contextlib
import errno
import itertools
import json
import os
import random
import re
import shutil
import threading
import time

import pytest

from harness import Background, Credentials, errno_of, gfsfs, program, run, wait_until
from healing import MIB, QUICK, chunks_of, holders, store, wait_problem
from master.test_master import Session
from master.test_store import add_marked_files, marker_of, reads_right, zero_pages_with

PROMISE = 5  # seconds
POLL = "/v1/metalog/poll"


def file_of(server):
    return server.data / "metalog"


def wait_current(cluster, copies=3):
    """Returns the holders, once one of them has every change."""
    def current():
        metalog = cluster.status()["metalog"]
        return metalog["copies"] == copies and metalog["behind_ms"] == 0 and metalog["holders"]
    addresses = wait_until(current, f"{copies} current copies of the metalog")
    return [server for server in cluster.chunkservers if server.address in addresses]


def lose_master(cluster):
    """Returns what the administrator has kept."""
    saved = cluster.folder / "saved.credentials"
    if not saved.exists():
        shutil.copy(cluster.credentials.path, saved)
    cluster.master.kill()
    shutil.rmtree(cluster.master.data)
    return saved


def begin_recovery(cluster, saved, **settings):
    """Returns a function that gives the master's log from here on."""
    logged = len(cluster.master.log())
    cluster.master.start(wait=False, recover="true", credentials=saved, **settings)
    cluster.master.settings.update(recover=None, credentials=None, accept_loss=None)
    return lambda: cluster.master.log()[logged:]


def recover(cluster, **settings):
    log = begin_recovery(cluster, lose_master(cluster), **settings)
    cluster.master.wait_listening()
    return log()


def refusal_of(cluster, credentials, *flags, status=1):
    return run(program("gfsfs-master"), "--data", cluster.master.data, "--listen", cluster.address,
               "--recover", "--credentials", credentials, *flags, status=status).stderr


def names_in(cluster):
    return {entry["name"] for entry in cluster.call("/v1/list", ino=1).get("entries", [])}


def create(cluster, name):
    session = Session(cluster)
    ino = session.create(name)
    session.close()
    return ino


def contents(number):
    chance = random.Random(number)
    return chance.randbytes(chance.choice([0, 100, 5000, 70000]))


def test_what_was_closed_5_s_before_the_folder_was_lost_is_recovered(start_cluster):
    cluster = start_cluster(3, gc_delay="200ms", chunk_size="1MiB")
    mount = cluster.mount()
    closed, inodes, stop = {}, {}, threading.Event()

    def work():
        for number in itertools.takewhile(lambda _: not stop.wait(0.01), itertools.count()):
            with contextlib.suppress(OSError):
                (mount / str(number)).write_bytes(contents(number))
                closed[number] = time.monotonic()
                inodes[number] = (mount / str(number)).stat().st_ino
                (mount / "scratch").write_bytes(bytes(50000))  # so that chunks are cleaned

    worker = Background(work)
    try:
        wait_until(lambda: 20 in closed and time.monotonic() > closed[20] + PROMISE, "some work")
        lost_at = time.monotonic()
        log = recover(cluster)
        done = len(closed)
        wait_until(lambda: len(closed) > done + 10, "the mount to go on")
    finally:
        stop.set()
    worker.result()
    assert re.search(r"recovered \d+ inodes .* every change up to 20\d\d-.* UTC", log)
    fresh = cluster.mount()
    for number, when in closed.items():
        path = fresh / str(number)
        if when < lost_at - PROMISE or number > max(closed) - 5:
            assert path.read_bytes() == (mount / str(number)).read_bytes() == contents(number)
        elif path.exists():
            assert contents(number).startswith(path.read_bytes())
    assert len(set(inodes.values())) == len(inodes)
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())


def test_only_the_first_admins_credentials_open_it(start_cluster, scratch):
    cluster = start_cluster(3)
    create(cluster, "a-telling-name")
    writer = cluster.token("write")
    servers = wait_current(cluster)
    assert re.search(r"^Metalog 3 of 3 copies .* 0\.0 s behind$",
                     gfsfs("status", cluster.target()).stdout, re.M)
    assert b"\ngfsfs_cluster_metalog_behind_seconds 0" in cluster.master.request(
        "GET", "/metrics")[1]
    key = base64.b64decode(json.loads((cluster.master.data / "key").read_text())["key"])
    secret = re.search("^# recovery: (.*)\n", cluster.credentials.text, re.M)
    assert "recovery" not in writer.text
    for server, part in itertools.product(servers, [
            key, b"PRIVATE KEY", b"a-telling-name", secret[1].encode(), bytes.fromhex(secret[1])]):
        assert part not in file_of(server).read_bytes()

    released = scratch / "as-release-0.1.0-wrote-it"
    released.write_text(cluster.credentials.text.replace(secret[0], ""))
    lose_master(cluster)
    assert "have the role write" in refusal_of(cluster, writer)
    assert "none of --etcd" in refusal_of(cluster, released, "--etcd=http://127.0.0.1:1", status=2)
    begin_recovery(cluster, released)
    cluster.master.wait_listening()
    assert names_in(cluster) == {"a-telling-name"} and secret[0] in cluster.credentials.text
    cluster.master.stop()
    assert "holds a store already" in refusal_of(cluster, released)


@pytest.mark.plain
def test_a_chunk_is_kept_until_the_holders_know_that_it_is_free(start_cluster):
    cluster = start_cluster(0, **QUICK)
    proxy = cluster.proxy()
    for _ in range(3):
        cluster.add_chunkserver(master=proxy.address, credentials=cluster.credentials.path)
    mount = cluster.mount()
    store(cluster, mount, "f", 100000)
    [chunk] = chunks_of(cluster, "/f")
    wait_current(cluster)
    held = proxy.hold_reply(POLL, reply_where=lambda reply: "frame" in reply)
    (mount / "f").unlink()
    wait_until(lambda: cluster.status()["work"]["deleted_chunks"], "the chunk's row to go")
    beats = len(proxy.seen)
    wait_until(lambda: len(proxy.seen) > beats + 9, "some heartbeats")
    assert held.requests and len(holders(cluster, chunk)) == 3
    held.release()
    wait_until(lambda: not holders(cluster, chunk), "the chunk to go")


@pytest.mark.plain
def test_a_damaged_page_is_mended_without_loss(start_cluster):
    cluster = start_cluster(3, store_cache=0, store_reserve=0)
    mount = cluster.mount()
    inodes = add_marked_files(cluster)
    wait_current(cluster)
    with open(mount / "open", "w") as file:
        zero_pages_with(cluster.master, marker_of("<7>"))
        assert not reads_right(cluster, "<7>", inodes["<7>"])
        file.write("after the damage")
        file.flush()
        os.fsync(file.fileno())
        wait_until(lambda: cluster.master.log().count("is listening") == 2, "the mending")
    assert "the store is mended" in cluster.master.log() and "has ended" not in mount.log()
    assert reads_right(cluster, "<7>", inodes["<7>"])
    assert (cluster.mount() / "open").read_text() == "after the damage"
    cluster.wait_healthy()


@pytest.mark.soak
def test_a_store_too_damaged_to_serve_is_mended_at_the_start(cluster):
    inodes = add_marked_files(cluster)
    wait_current(cluster)
    cluster.master.stop()
    zero_pages_with(cluster.master, b"PRIVATE KEY")
    cluster.master.start()
    assert "the store is mended" in cluster.master.log()
    assert all(reads_right(cluster, *item) for item in inodes.items())


@pytest.mark.soak
def test_wrong_credentials_are_refused_and_leave_the_folder_empty(start_cluster):
    cluster, other = start_cluster(3), start_cluster(0)
    second_admin = cluster.token("admin")
    wait_current(cluster)
    lose_master(cluster)
    assert "must be the first admin's" in refusal_of(cluster, second_admin)
    assert "the chunkservers that call belong to" in refusal_of(cluster, other.credentials)
    assert not os.listdir(cluster.master.data)
    recover(cluster)


@pytest.mark.soak
def test_a_stale_holder_that_calls_first_is_not_believed(cluster):
    stale, *current = wait_current(cluster)
    stale.kill()
    create(cluster, "late")
    wait_current(cluster, 2)
    saved = lose_master(cluster)
    for server in current:
        server.kill()
    stale.start()
    log = begin_recovery(cluster, saved)
    wait_until(lambda: "--accept-loss" in log(), "the master to wait")
    assert all(server.address in log() for server in current)
    current[0].start()
    cluster.master.wait_listening()
    assert names_in(cluster) == {"late"} and "going on without 1 of 3" in log()


def refuses_outdated_copy(cluster):
    """After a power cut, so that the chunkservers know only what they have stored."""
    for server in cluster.chunkservers:
        if server.running:
            server.stop()
    saved = lose_master(cluster)
    for server in cluster.chunkservers:
        server.start(wait=False)
    log = begin_recovery(cluster, saved)
    wait_until(lambda: "had got further" in log() or "recovered" in log(), "a verdict")
    cluster.master.kill()
    return "recovered" not in log()


@pytest.mark.plain
def test_a_copy_from_before_the_metalog_was_switched_off_is_not_believed(start_cluster):
    cluster = start_cluster(2, copies=2, heartbeat_interval="50ms")
    stale, other = wait_current(cluster, 2)
    stale.kill()
    create(cluster, "late")
    cluster.master.restart(metalog="false")
    wait_until(lambda: not file_of(other).exists(), "the other copy to go")
    assert refuses_outdated_copy(cluster)


@pytest.mark.soak
def test_a_copy_that_had_fallen_behind_is_not_believed(start_cluster):
    cluster = start_cluster(0, copies=1, heartbeat_interval="50ms")
    proxy = cluster.proxy()
    cluster.add_chunkserver(master=proxy.address, credentials=cluster.credentials.path)
    wait_current(cluster, 1)
    held = proxy.hold_reply(POLL, reply_where=lambda reply: "frame" in reply, times=1000)
    create(cluster, "late")
    wait_until(lambda: cluster.status()["metalog"]["behind_ms"] > 1000 * PROMISE + 500, "the lag")
    assert held.requests
    cluster.chunkservers[0].settings.update(master=cluster.address,
                                            credentials=shutil.copy(cluster.credentials,
                                                                    cluster.folder))
    assert refuses_outdated_copy(cluster)


@pytest.mark.plain
def test_the_secret_outlasts_the_first_token_and_settings_the_configuration(start_cluster):
    cluster = start_cluster(1, copies=1, trash_time="30d")
    first = cluster.credentials.path
    secret = re.search("^# recovery: .*\n", cluster.credentials.text, re.M)[0]
    saved = shutil.copy(first, cluster.folder / "saved.credentials")
    shared = shutil.copy(first, cluster.folder / "shared")
    gfsfs("token", cluster.target(), "--role=admin", "--output", saved)
    gfsfs("token", cluster.target(), "--role=write", "--output", shared)
    assert secret in saved.read_text() and "recovery" not in shared.read_text()

    wait_current(cluster, 1)
    cluster.revoke(cluster.credentials)
    cluster.master.stop()
    first.write_text(first.read_text().replace(secret, ""))  # as release 0.1.0 has left it
    cluster.master.start()
    assert secret in first.read_text()

    log = recover(cluster, copies=None, trash_time=None)
    assert "`copies: 1`" in log and "`trash_time: 30d`" in log and "--rescue" in log
    admin = Credentials(saved)
    wait_until(lambda: cluster.call("/v1/status", credentials=admin)["writable"], "writes")
    assert cluster.call("/v1/status", credentials=admin)["metalog"]["wanted"] == 1
    trash = gfsfs("trash", "list", cluster.target(), "--json", "--credentials", saved).stdout
    assert json.loads(trash)["trash_time_ms"] == 30 * 86400 * 1000


@pytest.mark.soak
def test_the_last_holder_is_enough_on_the_operators_word(cluster):
    create(cluster, "f")
    cluster.master.stop()
    for server in cluster.chunkservers[1:]:
        server.kill()
    assert "run `gfsfs fsck`" in recover(cluster, accept_loss="true")
    assert names_in(cluster) == {"f"}


@pytest.mark.soak
def test_a_second_loss_reuses_no_id_and_the_old_master_is_refused(cluster, scratch):
    inodes = [create(cluster, "first")]
    cluster.master.stop()
    shutil.copytree(cluster.master.data, scratch / "old")
    for number in range(3):
        recover(cluster)
        inodes.append(create(cluster, f"perhaps lost {number}"))
    assert len(set(inodes)) == len(inodes) and "first" in names_in(cluster)
    create(cluster, "last")
    cluster.master.stop()
    data = cluster.master.data
    cluster.master.start(data=scratch / "old")
    wait_problem(cluster, "store is an old one")
    cluster.master.settings["data"] = data
    recover(cluster)
    assert {"first", "last"} <= names_in(cluster)


@pytest.mark.soak
def test_a_recovery_that_is_killed_can_be_run_again(cluster):
    inodes = add_marked_files(cluster)
    cluster.master.stop()
    cluster.chunkservers[0].pause()  # for which the master waits a little, before it commits
    saved = lose_master(cluster)
    begin_recovery(cluster, saved)
    wait_until((cluster.master.data / "data.mdb").exists, "the store to be begun")
    cluster.master.kill()
    cluster.chunkservers[0].resume()
    assert "did not finish" in run(program("gfsfs-master"), "--data", cluster.master.data,
                                   status=1).stderr
    begin_recovery(cluster, saved)
    cluster.master.wait_listening()
    assert all(reads_right(cluster, *item) for item in inodes.items())


@pytest.mark.parametrize("options", [pytest.param("", marks=pytest.mark.plain),
                                     pytest.param("writebehind", marks=pytest.mark.soak)])
def test_a_mount_fails_lost_changes_and_finds_files_whose_removal_is_lost(cluster, options):
    mount = cluster.mount(options)
    changes = {"truncated": lambda fd: os.close(os.open(mount / "truncated", os.O_TRUNC)),
               "grown": lambda fd: os.posix_fallocate(fd, 0, 100),
               "cloned": lambda fd: os.copy_file_range(source, fd, MIB, 0, 0)}
    (mount / "source").write_bytes(bytes(range(256)) * 4096)
    source = os.open(mount / "source", os.O_RDONLY)
    for name in *changes, "draft":
        (mount / name).write_bytes(b"former bytes")
    (mount / "back").write_text("again")
    pin = os.open(mount / "back", os.O_PATH)  # so that the kernel keeps the inode
    kept, undone = (os.open(mount / name, os.O_CREAT | os.O_WRONLY) for name in ("kept", "undone"))
    os.write(kept, b"old")
    os.fsync(kept)
    wait_current(cluster)
    cluster.master.stop()
    files = {server: file_of(server).read_bytes() for server in cluster.chunkservers}
    cluster.master.start()
    os.write(undone, b"lost")
    os.fsync(undone)
    assert (mount / "undone").read_bytes() == b"lost"
    changed = {name: os.open(mount / name, os.O_WRONLY) for name in changes}
    for name, fd in changed.items():
        changes[name](fd)
        os.fsync(fd)
    os.close(source)
    with open(mount / "draft", "ab") as draft:
        draft.write(b" and the rest")
        draft.flush()
        os.fsync(draft.fileno())
    gfsfs("rm", cluster.target("/back"))
    wait_until(lambda: cluster.status()["space"]["inodes"] == 8, "the file to be destroyed")
    saved = lose_master(cluster)
    for server, data in files.items():
        server.kill()
        file_of(server).write_bytes(data)
        server.start()
    replacing = Background(errno_of, os.rename, mount / "draft", mount / "kept")
    begin_recovery(cluster, saved)
    wait_until(lambda: "opened session" in mount.log(), "the mount to rejoin")
    assert replacing.result() == errno.EIO
    assert errno_of(os.fsync, undone) == errno.EIO
    assert {name: errno_of(os.write, fd, b"new") for name, fd in changed.items()} == dict.fromkeys(
        changes, errno.EIO)
    for name, fd in changed.items():
        errno_of(os.close, fd)
        assert (mount / name).read_bytes() == b"former bytes"
    assert (mount / "back").read_text() == "again"
    os.close(pin)
    os.write(kept, b" and new")
    os.close(kept)
    errno_of(os.close, undone)
    assert (mount / "kept").read_bytes() == b"old and new" and not (mount / "undone").read_bytes()


@pytest.mark.soak
def test_copies_that_are_lost_drained_or_damaged_are_made_again(start_cluster):
    cluster = start_cluster(5, scrub_interval="1s")
    add_marked_files(cluster)
    lost = wait_current(cluster)[0]
    lost.kill()
    wait_until(lambda: lost not in wait_current(cluster), "another holder")
    lost.start()
    wait_until(lambda: not file_of(lost).exists(), "the stale copy to go")

    drained = wait_current(cluster)[0]
    gfsfs("drain", cluster.target(), drained.address)
    wait_until(lambda: not file_of(drained).exists(), "the drained copy to go")
    damaged, removed, last = wait_current(cluster)
    with open(file_of(damaged), "r+b") as file:
        file.seek(100)
        file.write(b"rot")
    file_of(removed).unlink()
    wait_until(lambda: "damaged" in damaged.log() and file_of(removed).exists(), "the scrub")
    wait_until(lambda: file_of(damaged).exists() and len(wait_current(cluster)) == 3, "repair")
    cluster.master.stop()
    file_of(last).unlink()
    file_of(removed).unlink()
    recover(cluster)
    assert len(names_in(cluster)) == 150


@pytest.mark.soak
def test_disks_without_any_room_stop_no_deletion(start_cluster):
    cluster = start_cluster(0, **{**QUICK, "copies": 1})
    server = cluster.add_chunkserver(credentials=cluster.credentials.path)
    server.stop()
    run("cp", "-a", server.data, server.folder / "first")
    run("mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", server.data)
    try:
        run("cp", "-aT", server.folder / "first", server.data)
        server.start()
        mount = cluster.mount()
        store(cluster, mount, "f", 2 * MIB, copies=1)
        chunks = chunks_of(cluster, "/f")
        assert errno_of((server.data / "filler").write_bytes, bytes(32 * MIB)) == errno.ENOSPC
        add_marked_files(cluster, 400)  # more than has been claimed ahead
        wait_problem(cluster, "the metalog is")
        (mount / "f").unlink()
        wait_until(lambda: not any(holders(cluster, chunk) for chunk in chunks), "the deletion")
        (server.data / "filler").unlink()
        wait_current(cluster, 1)
    finally:
        server.kill()
        run("umount", server.data)


@pytest.mark.soak
def test_an_idle_cluster_writes_nothing_and_images_keep_the_files_short(cluster):
    session = Session(cluster)
    ino = session.create("f")
    value = base64.b64encode(bytes(60000)).decode()
    for _ in range(20):  # more than the log of the store usually has
        session.batch([{"setxattr": {"ino": ino, "name": "user.a", "value": value}}] * 20)
    session.close()
    wait_until(lambda: all(file_of(server).stat().st_size < MIB
                           for server in wait_current(cluster)), "new images")
    assert cluster.master.log().count("holds the metalog") == 3
    cluster.master.stop()
    before = [file_of(server).stat().st_mtime_ns for server in cluster.chunkservers]
    cluster.master.start()
    position = cluster.call("/v1/masters/role")["position"]
    wait_until(lambda: cluster.call("/v1/masters/role")["position"] > position + 1, "two ticks",
               timeout=120)
    assert [file_of(server).stat().st_mtime_ns for server in wait_current(cluster)] == before


@pytest.mark.soak
def test_recovery_works_beyond_loopback(wired, start_cluster):
    cluster = start_cluster(3)
    mount = cluster.mount()
    (mount / "f").write_text("kept")
    wait_current(cluster)
    saved = Credentials(lose_master(cluster))
    cluster.chunkservers[0].restart(wait=False)  # and so has no certificate
    begin_recovery(cluster, saved)
    cluster.master.wait_listening()
    assert cluster.master.speaks_tls
    (mount / "g").write_text("new")
    assert (cluster.mount() / "f").read_text() == "kept"
    cluster.wait_healthy()
