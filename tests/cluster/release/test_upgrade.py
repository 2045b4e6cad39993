"""Upgrading from the real release 0.1.0, which is built from its commit, one server at a time."""
import errno
import fcntl
import itertools
import os
import random
import stat
import threading

import pytest

from coding import fragments_of, policy, wait_applied
from compressing import log_lines
from harness import Background, errno_of, gfsfs, wait_until
from healing import MIB, chunks_of, copies_on, damage, holders
from layout import BLOCK, format_of
from master.test_metalog import begin_recovery, lose_master, wait_current
from master.test_master import ROOT, Session, checked

pytestmark = [pytest.mark.soak, pytest.mark.plain, pytest.mark.timeout(900)]

SETTINGS = {"heartbeat_interval": "100ms", "chunk_size": "4MiB", "encode_delay": "0s",
            "gc_delay": "1s"}


def formats_of(cluster, path):
    return {format_of(chunk) for chunk in chunks_of(cluster, path)}


def noise(seed, size):
    return random.Random(seed).randbytes(size)


class Traffic:
    """Synced appends and overwrites through one mount, each read at once through another."""

    def __init__(self, name, writer, reader):
        self.name, self.model, self.steps = name, bytearray(), 0
        self._stop = threading.Event()
        self._work = Background(self._run, writer, reader)

    def _run(self, writer, reader):
        chance = random.Random(self.name)
        with open(writer / self.name, "wb", 0) as out, open(reader / self.name, "rb", 0) as back:
            while not self._stop.wait(0.01):
                data = chance.randbytes(chance.choice([1, 100, BLOCK, BLOCK, 5000, 65536]))
                at = chance.choice([len(self.model), chance.randrange(len(self.model) + 1)])
                os.pwrite(out.fileno(), data, at)
                os.fsync(out.fileno())
                self.model[at:at + len(data)] = data
                start = max(at - 9000, 0)
                assert os.pread(back.fileno(), 99000, start) == self.model[start:start + 99000]
                self.steps += 1

    def wait_progress(self):
        goal = self.steps + 20
        wait_until(lambda: self.steps >= goal or self._work.done(), f"{self.name} to go on", 120)
        assert not self._work.done(), self._work.result()

    def finish(self):
        self._stop.set()
        self._work.result()


@pytest.mark.parametrize("masters", [{}, {"masters": 3}], ids=["one master", "three"])
def test_servers_are_upgraded_in_turn_under_mounts_of_both_releases(start_cluster, released,
                                                                    masters):
    with released():
        cluster = start_cluster(4, **SETTINGS, **masters)
        old = cluster.mount()
    new = cluster.mount()
    (old / "before").write_bytes(noise(1, 9 * MIB))
    traffic = [Traffic("up", old, new), Traffic("down", new, old), Traffic("on", new, new)]
    leader = cluster.leader()
    standbys = [each for each in getattr(cluster, "masters", []) if each is not leader]
    for number, server in enumerate([*standbys, leader, *cluster.chunkservers]):
        assert not any(format_of(chunk) == 2 for each in cluster.chunkservers
                       for chunk in copies_on(each))
        server.stop()
        server.start()
        cluster.wait_live()
        (new / f"step{number}").write_bytes(noise(number, 5 * MIB))
        for each in traffic:
            each.wait_progress()
    for each in traffic:
        each.finish()
    latest = cluster.mount()
    (latest / "after").write_bytes(noise(2, 9 * MIB))
    assert formats_of(cluster, "/after") == {2} and formats_of(cluster, "/before") == {1}
    for mount in old, new, latest:
        assert (mount / "before").read_bytes() == noise(1, 9 * MIB)
        assert (mount / "after").read_bytes() == noise(2, 9 * MIB)
        for each in traffic:
            assert (mount / each.name).read_bytes() == each.model
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())

    server = cluster.chunkservers[0]
    server.stop()
    with released():
        server.start(wait=False)
    assert server.wait() == 1
    assert "has format 2, which is newer than this release's format 1" in server.log()
    with released():
        newcomer = cluster.add_chunkserver(wait=False)
    wait_until(lambda: "this cluster has format 2: upgrade it" in newcomer.log(), "its refusal")


def make_history(cluster, links, name):
    """A deep tree, a file with many names, snapshots and trash: what format 2 keeps in new ways."""
    session, chain = Session(cluster), [ROOT]
    for _ in range(200):
        chain.append(session.create(name, chain[-1], stat.S_IFDIR))
    file = session.create("f", chain[-1])
    cluster.call("/v1/quota", ino=chain[1], set={"bytes": 1 << 30})
    session.batch([{"link": {"ino": file, "parent": ino, "name": "f"}} for ino in chain[1:links]])
    for number, top in enumerate([chain[1], session.create(f"{name}2", mode=stat.S_IFDIR)] * 2):
        cluster.call("/v1/snapshots/create", ino=top, name=f"s{number}")
        gfsfs("append", __file__, cluster.target(f"/{name}/f"))
        session.create(f"new{number}", chain[-1])
    cluster.call("/v1/snapshots/delete", ino=chain[1], name="s2")
    assert "error" not in session.do(unlink={"parent": chain[-1], "name": "new0"})
    session.close()


@pytest.mark.parametrize("standbys_first, links", [(True, 5), (False, 100)],
                         ids=["in order", "leader early"])
def test_masters_that_are_upgraded_at_different_times_end_with_one_store(start_cluster, released,
                                                                         standbys_first, links):
    with released():
        cluster = start_cluster(1, masters=3, copies=1, trash_time="1d", session_timeout="10m",
                                leader_lease="7s")
    leader = cluster.leader()
    first, second = cluster.standbys()
    make_history(cluster, links, "a")
    first.restart()
    make_history(cluster, links, "b")
    if standbys_first:
        second.restart()
    make_history(cluster, links, "c")
    assert "copied the store" not in first.log() + second.log()
    gfsfs("handover", cluster.target(), first.address)
    for old in [leader] if standbys_first else [leader, second]:
        assert old.wait() == 1
        assert "the log in etcd has format 2; this release knows 1" in old.log()
        old.start()
    make_history(cluster, links, "d")
    cluster.wait_in_step()
    for heir in second, leader:
        gfsfs("handover", cluster.target(), heir.address)
        make_history(cluster, links, heir.name)
        cluster.wait_in_step()
        checked(cluster)
    assert [each.log().count("copied the store") for each in (first, second, leader)] == [0, 1, 1]


@pytest.mark.parametrize("subtree", [False, True], ids=["whole", "subtree"])
def test_a_released_mount_reads_format_2_in_every_state(start_cluster, released, scratch, subtree):
    cluster = start_cluster(4, **SETTINGS)
    new = cluster.mount()
    (new / "dir/coded").mkdir(parents=True)
    policy(cluster, "/dir/coded", "ec=2+1")
    sizes = [1, 4092, BLOCK, BLOCK + 1, 1023 * BLOCK, 9 * MIB + 5]
    files = {f"{folder}{size}": noise(size, size)
             for folder, size in itertools.product(["", "coded/"], sizes)}
    for name, data in files.items():
        (new / "dir" / name).write_bytes(data)
    token = cluster.token(path="/dir") if subtree else None

    def check():
        with released():
            old = cluster.mount(path="/dir", credentials=token)
        for name, data in files.items():
            assert (old / name).read_bytes() == data, name
        old.unmount()

    check()  # from chunks that are still open
    with open(cluster.mount() / "dir/open", "wb", 0) as file:
        file.write(files.setdefault("open", noise(0, 3 * BLOCK)))
        os.fsync(file.fileno())
        for server in cluster.servers:
            server.kill()
        for server in cluster.servers:
            server.start()
        check()
    assert {format_of(chunk) for chunk in chunks_of(cluster, "/dir/open")} == {2}
    new.remount()
    assert wait_applied(cluster, "/dir/coded")["encoded_bytes"] > 9 * MIB
    check()

    big = str(9 * MIB + 5)
    with released():
        gfsfs("get", cluster.target(f"/dir/coded/{big}"), scratch / "got")
        gfsfs("put", scratch / "got", cluster.target("/dir/put"))
    files["put"] = (new / "dir/put").read_bytes()
    assert files["put"] == files[big]
    chunk = chunks_of(cluster, f"/dir/{big}")[1]
    for number, server in enumerate(holders(cluster, chunk)):
        damage(copies_on(server)[chunk], 500 + 10 * number)
    fragments_of(cluster, f"/dir/coded/{big}", 1)[0][0].kill()
    check()


def test_a_master_is_recovered_in_the_middle_of_an_upgrade(released, start_cluster, scratch):
    with released():
        cluster = start_cluster(3, **SETTINGS)
        mount = cluster.mount()
    saved = scratch / "saved"
    saved.write_text(cluster.credentials.text)
    (mount / "old").write_text("before the upgrade")
    cluster.master.stop()
    cluster.master.start()
    assert "# recovery: " in cluster.credentials.text and "recovery" not in saved.read_text()
    with released():
        gfsfs("ls", cluster.target(), "--credentials", cluster.credentials)
    cluster.wait_healthy()
    assert "0 of 3 copies" in gfsfs("status", cluster.target()).stdout
    cluster.chunkservers[0].stop()
    cluster.chunkservers[0].start()
    (mount / "new").write_text("after it")
    wait_current(cluster, 1)
    lose_master(cluster)
    begin_recovery(cluster, saved)
    cluster.master.wait_listening()
    wait_until(lambda: "opened session" in mount.log(), "the old mount to rejoin")
    assert (mount / "old").read_text() == "before the upgrade"
    assert (cluster.mount() / "new").read_text() == "after it"
    cluster.wait_healthy()


def test_released_and_new_mounts_take_turns_under_one_lock(cluster, released):
    with released():
        mounts = [cluster.mount(), cluster.mount()]
    mounts += [cluster.mount(), cluster.mount()]
    (mounts[0] / "count").write_text("0000")

    def count(mount):
        with open(mount / "count", "rb+", 0) as file:
            for _ in range(30):
                fcntl.flock(file, fcntl.LOCK_EX)
                os.pwrite(file.fileno(), b"%04d" % (int(os.pread(file.fileno(), 4, 0)) + 1), 0)
                fcntl.flock(file, fcntl.LOCK_UN)

    for counter in [Background(count, mount) for mount in mounts]:
        counter.result()
    assert (mounts[0] / "count").read_text() == "0120"


def test_a_released_mount_is_told_that_it_cannot_be_restarted(cluster, released):
    with released():
        mount = cluster.mount()
    assert "release 0.1.0" in mount.restart(status=1).stderr
    (mount / "f").write_text("it goes on")


def test_a_released_mount_spares_leases_and_follows_a_changing_directory(start_cluster, released):
    cluster = start_cluster(max_leases=16)
    with released():
        old = cluster.mount()
    new = cluster.mount()
    for i in range(40):
        (new / str(i)).write_text("old")
    with open(old / "0", "rb", 0) as kept:
        assert kept.read() == b"old"
        for i in range(1, 20):
            (new / str(i)).rename(new / f"moved{i}")
            assert ({entry.name: entry.stat().st_ino for entry in os.scandir(old)}
                    == {entry.name: entry.stat().st_ino for entry in os.scandir(new)})
        with open(new / "0", "r+") as same:
            same.write("new")
        wait_until(lambda: os.pread(kept.fileno(), 3, 0) == b"new", "the new bytes")
    assert (old / "0").read_text() == "new"


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_a_released_mount_keeps_to_the_quota_of_a_user(start_cluster, released, options):
    cluster = start_cluster(1, copies=1)
    with released():
        old = cluster.mount(options)
    gfsfs("quota", cluster.target(), "--user", "root", "--bytes", 1000, "--files", 3)
    (old / "fits").write_bytes(b"x" * 1000)
    assert errno_of((old / "too much").write_bytes, b"x") == errno.EDQUOT
    (old / "third").mkdir()
    assert errno_of((old / "fourth").mkdir) == errno.EDQUOT
    assert len((cluster.mount() / "fits").read_bytes()) == 1000
    checked(cluster)


@pytest.mark.parametrize("subtree", [False, True], ids=["whole", "subtree"])
def test_a_released_mount_reads_and_writes_compressed_files(start_cluster, released, subtree):
    cluster = start_cluster(4, **SETTINGS)
    new = cluster.mount()
    (new / "team").mkdir()
    with released():
        old = cluster.mount(path="/team",
                            credentials=cluster.token(path="/team") if subtree else None)
    files = {"large": log_lines(9 * MIB), "small": log_lines(5000, 2), "next": log_lines(7000, 3)}
    policy(cluster, "/team", "compress=zstd")
    for name, data in files.items():
        (old / name).write_bytes(data)
    for redundancy in "copies=3", "ec=2+2":
        policy(cluster, "/team", redundancy)
        assert wait_applied(cluster, "/team")["compressed_bytes"] == sum(map(len, files.values()))
        with released():
            old.remount()
        assert {name: (old / name).read_bytes() for name in files} == files
    fragments_of(cluster, "/team/large")[0][0].kill()
    with released():
        old.remount()
    assert {name: (old / name).read_bytes() for name in files} == files
