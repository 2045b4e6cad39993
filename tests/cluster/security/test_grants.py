"""Grants from a real master: what limited tokens get, and that programs never notice them."""
import errno
import itertools
import json
import os
import random
import secrets
import time

import pytest

from chunkd_rig import frame
from coding import fragments_of, policy, wait_applied
from harness import Background, Refusal, errno_of, wait_until
from healing import (MIB, PAYLOAD, QUICK, chunks_of, copies_on, damage, damage_row_of, holders,
                     placement)

SHORT = {**QUICK, "grant_time": "1s"}


def content(name, size):
    return random.Random(name).randbytes(size)


def ino_of(cluster, path):
    return cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]


def grants_for(cluster, token, path):
    return cluster.call("/v1/extents", ino=ino_of(cluster, path), grant=True,
                        credentials=token)["grants"]


def fetch(server, chunk, grant, first=0, count=1):
    return server.request("GET", f"/v1/chunks/{chunk}?slice={first}&count={count}&grant={grant}")


def outlast_grants(cluster):
    """Until a grant that is younger than all the others is over, and every chunkserver says so.

    Their word alone would not do: a slow heartbeat puts their clocks forward until the next one.
    """
    session = secrets.token_hex(8)
    grant = cluster.call("/v1/sessions/open", session=session, protocol=1)["grant"]
    over = time.monotonic() + grant["life_ms"] / 1000
    cluster.call("/v1/sessions/close", session=session)
    for server in cluster.chunkservers:
        wait_until(lambda: time.monotonic() > over
                   and b"has expired" in fetch(server, "f" * 16, grant["text"])[1],
                   "the grant to end")


def read_past_the_kernel(path, offset=0, length=MIB):
    fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        return os.pread(fd, length, offset)
    finally:
        os.close(fd)


class Writer:
    """Does by hand what a mount does."""

    def __init__(self, cluster, token, directory):
        self.cluster, self.token = cluster, token
        self.session = secrets.token_hex(8)
        self.seqs = itertools.count(1)
        cluster.call("/v1/sessions/open", session=self.session, protocol=1, credentials=token)
        self.name = f"{directory}/{secrets.token_hex(4)}"
        self.ino = self.do(create={"parent": ino_of(cluster, directory), "mode": 0o100644,
                                   "name": os.path.basename(self.name)})["number"]
        self.lease = self.do(seq=1000, allocate={})["chunk"]
        self.chunk = self.lease["chunk"]
        self.head = next(each for each in cluster.chunkservers
                         if each.address == self.lease["chain"][0]["address"])

    def do(self, receipts=(), seq=None, **op):
        request = {"session": self.session, "receipts": receipts, "quiet": True,
                   "ops": [{"seq": seq or next(self.seqs), **op}]}

        def unless_busy():
            try:
                return self.cluster.call("/v1/change", request, credentials=self.token)
            except Refusal as refusal:
                if refusal.error != "BUSY":
                    raise
            return None
        return wait_until(unless_busy, "the master to take the change")["results"][0]

    def close(self):
        self.cluster.call("/v1/sessions/close", session=self.session, credentials=self.token)

    def append(self, first, payload):
        grant = self.lease["grant"]["text"]
        return json.loads(self.head.request(
            "PUT", f"/v1/chunks/{self.chunk}?slice={first}&timeout=60000&grant={grant}",
            frame(int(self.chunk, 16), payload, first))[1])

    def commit(self, receipts, start, length, chunk=None):
        extent = {"chunk": chunk or self.chunk, "chunk_offset": start, "length": length}
        return self.do(receipts, commit={"ino": self.ino, "extents": [extent]}).get("error")


def test_no_path_commits_bytes_that_the_client_did_not_write(start_cluster):
    cluster = start_cluster(**QUICK, session_timeout="2m")  # a Writer never polls
    mount = cluster.mount()
    for name in "theirs", "ours":
        (mount / name).mkdir()
    victim = Writer(cluster, cluster.token(path="/theirs"), "/theirs")
    their_receipt = victim.append(0, b"secret")["text"]
    assert victim.commit([their_receipt], 0, 6) is None

    confined = cluster.token(path="/ours")
    for token in confined, cluster.token(), cluster.token("admin", "/ours"):
        writer = Writer(cluster, token, "/ours")
        assert writer.commit([], 0, 1) == "EPERM"
        receipts = [writer.append(first, b"mine")["text"] for first in (0, 2)]
        forged = receipts[0][:-1] + "01"[receipts[0][-1] == "0"]
        for shown in [], [forged], [writer.lease["grant"]["text"]], [their_receipt]:
            assert writer.commit(shown, 0, 4) == "EPERM"
        for start, length in (0, PAYLOAD + 1), (PAYLOAD, 1), (2 * PAYLOAD, 4), (9 * PAYLOAD, 1):
            assert writer.commit(receipts, start, length) == "EPERM"
        for shown in receipts, [their_receipt]:
            assert writer.commit(shown, 0, 6, victim.chunk) in ("EPERM", "SEALED")
        with pytest.raises(Refusal):
            cluster.call("/v1/change", session=victim.session, credentials=token,
                         ops=[{"seq": 99, "allocate": {}}])
        assert writer.commit(receipts, 0, 4) is None
        assert (mount / writer.name[1:]).read_bytes() == b"mine"
        writer.close()
    victim.close()

    # A clone takes a file's bytes, and not what follows them in the chunk.
    writer = Writer(cluster, confined, "/ours")
    clone = {"ino": writer.ino, "length": 100}
    assert writer.do(clone={**clone, "source": victim.ino})["error"] == "ESTALE"
    for name in "ours/short", "theirs/next":
        (mount / name).write_bytes(name.encode())
    assert writer.do(clone={**clone, "source": ino_of(cluster, "/ours/short")})["number"] == 10
    assert [each["to"] - each.get("from", 0)
            for each in grants_for(cluster, confined, writer.name)] == [10]

    # A receipt outlasts the master, but a grant is not given again once the chunk is sealed.
    receipt = writer.append(0, b"late")["text"]
    mount.unmount()
    wait_until(lambda: len(cluster.call("/v1/sessions")["sessions"]) == 1, "its session to close")
    cluster.master.restart()
    term = cluster.call("/v1/sessions/poll", session=writer.session, credentials=confined)["term"]
    cluster.call("/v1/sessions/poll", session=writer.session, term=term, credentials=confined)
    cluster.wait_writable()
    assert writer.commit([receipt], 0, 4) is None
    assert writer.do(seq=1000, allocate={})["chunk"]["grant"]["text"]
    writer.do(seal={"chunks": [writer.chunk]})
    assert "grant" not in writer.do(seq=1000, allocate={})["chunk"]
    assert writer.do(setattr={"ino": writer.ino, "set": 8}).get("error") is None
    wait_until(lambda: not holders(cluster, writer.chunk), "the chunk to be deleted")
    assert writer.append(1, b"again")["error"] == "SEALED" and not holders(cluster, writer.chunk)


def test_a_confined_mount_reads_its_own_bytes_of_shared_slices_and_no_others(start_cluster):
    cluster = start_cluster(4, **QUICK, encode_delay="0s")
    admin = cluster.mount()
    for name in "ours", "theirs":
        (admin / name).mkdir()
    # Clones of one file lie as close together as small files do after compaction.
    whole = content("whole", 900_000)
    (admin / "theirs/whole").write_bytes(whole)
    parts = {"a": (100, 200), "b": (200, 300), "both": (150, 250), "across": (4000, 9000),
             "long": (70_001, 800_003)}
    with open(admin / "theirs/whole", "rb") as source:
        for name, (start, end) in parts.items():
            with open(admin / "ours" / name, "wb") as part:
                assert os.copy_file_range(source.fileno(), part.fileno(), end - start,
                                          start) == end - start
        with open(admin / "ours/mixed", "wb") as part:
            for start, end in parts.values():
                os.copy_file_range(source.fileno(), part.fileno(), end - start, start)
    expected = {name: whole[start:end] for name, (start, end) in parts.items()}
    expected["mixed"] = b"".join(expected.values())
    [chunk] = chunks_of(cluster, "/theirs/whole")
    token = cluster.token(path="/ours")
    mount = cluster.mount(path="/ours", credentials=token)

    def check_all():
        mount.remount()
        for name, data in expected.items():
            assert read_past_the_kernel(mount / name) == data, name

    check_all()
    [grant] = grants_for(cluster, token, "/ours/a")
    assert fetch(holders(cluster, chunk)[0], chunk, grant["text"]) == (
        200, frame(int(chunk, 16), bytes(100) + whole[100:200], size=PAYLOAD))
    assert "grant" not in cluster.call("/v1/sessions/poll", session=f"{mount.counters().session:x}",
                                       events=True, grant=True, credentials=token)
    stranger = cluster.token("read", map="all", uid=4321, gid=4321)
    (admin / "theirs/whole").chmod(0o600)
    for each in token, stranger:
        with pytest.raises(Refusal):
            grants_for(cluster, each, "/theirs/whole")

    # An open file's grant names no fragments, and another file brings the news of them.
    mount.remount()
    fd = os.open(mount / "long", os.O_RDONLY | os.O_DIRECT)
    assert os.pread(fd, 10, 0) == expected["long"][:10]
    policy(cluster, "/", "ec=2+2")
    admin.remount()
    wait_applied(cluster)
    assert chunks_of(cluster, "/ours/a") == [chunk]
    assert read_past_the_kernel(mount / "a") == expected["a"]
    assert os.pread(fd, 10, 500_000) == expected["long"][500_000:500_010]
    os.close(fd)
    assert not any("refused to let" in server.log() for server in cluster.chunkservers)
    check_all()
    fragments = fragments_of(cluster, "/ours/a")
    [grant] = grants_for(cluster, token, "/ours/a")
    ids = [each["chunk"] for each in placement(cluster, "/ours/a")["chunks"][0]["fragments"]]
    assert [fetch(server, each, grant["text"])[0]
            for each, (server, _) in zip(ids, fragments)] == [200, 403, 403, 403]

    fragments[0][0].kill()
    fragments[1][0].kill()
    check_all()
    for server, _ in fragments[:2]:  # the master may not have missed them yet
        server.start()
        cluster.wait_live(server)
    cluster.wait_healthy()
    for _, path in fragments[:2]:
        damage(path, 0)
    for _, path in fragments[:3]:
        damage(path, 1)
    mount.remount()
    assert read_past_the_kernel(mount / "a") == expected["a"]
    assert errno_of(read_past_the_kernel, mount / "across") == errno.EIO


class User:
    """Keeps files open through one mount, and reads a part of one that no cache has yet."""

    def __init__(self, cluster, admin, name, token):
        self.data = content(name, 2 * MIB)
        (admin / "ours" / name).write_bytes(self.data)
        self.mount = cluster.mount("read_cache=1MiB", path="/ours", credentials=token)
        self.reader = os.open(self.mount / name, os.O_RDONLY | os.O_DIRECT)
        self.log = open(self.mount / f"{name}.log", "ab", 0)
        self.log_elsewhere = admin / "ours" / f"{name}.log"
        self.steps = 0

    def read(self):
        self.steps += 1
        at = self.steps * 200_000
        assert os.pread(self.reader, 1000, at) == self.data[at:at + 1000]

    def work(self):
        self.read()
        self.log.write(b"%d," % self.steps)
        os.fsync(self.log.fileno())

    def finish(self):
        os.close(self.reader)
        self.log.close()
        assert self.log_elsewhere.read_text() == "".join(f"{n + 1}," for n in range(self.steps))


def start_users(cluster):
    admin = cluster.mount()
    (admin / "ours").mkdir()
    return [User(cluster, admin, "free", cluster.token()),
            User(cluster, admin, "confined", cluster.token(path="/ours"))]


def test_open_files_outlast_their_grants_and_every_restart(start_cluster):
    cluster = start_cluster(**SHORT)
    users = start_users(cluster)

    def restart_chunkservers():
        for server in cluster.chunkservers:
            server.restart()

    for event in (lambda: None, lambda: outlast_grants(cluster), cluster.master.restart,
                  restart_chunkservers):
        event()
        for user in users:
            user.work()

    # Chunkservers that start without a master have no key, and the mounts wait.
    cluster.master.kill()
    restart_chunkservers()
    waiting = [Background(user.work) for user in users]
    assert not waiting[0].done(within=0.3) and not waiting[1].done()
    cluster.master.start()
    for user, work in zip(users, waiting):
        work.result()
        user.finish()


def test_open_files_outlast_a_failover(start_cluster):
    cluster = start_cluster(masters=2, leader_lease="30s", **SHORT)
    users = start_users(cluster)
    for user in users:
        user.work()
    cluster.wait_in_step()
    cluster.leader().stop()
    for user in users:
        user.work()
        user.finish()


def test_a_write_is_sent_again_if_the_head_has_lost_what_came_before(start_cluster):
    cluster = start_cluster(heartbeat_interval="100ms", suspect_time="20s", dead_time="20s")
    mount = cluster.mount()
    with open(mount / "file", "wb", 0) as file:
        def store(data):
            file.write(data)
            os.fsync(file.fileno())

        store(b"first,")
        [chunk] = chunks_of(cluster, "/file")
        [head] = [server for server in cluster.chunkservers
                  if b'{peer="writer"} 0\n' not in server.request("GET", "/metrics")[1]]
        cluster.master.pause()  # or it would close the chunk first
        copies_on(head)[chunk].unlink()
        wait_until(lambda: "is lost" in head.log(), "the head to miss its copy")
        second = Background(store, b"second")
        wait_until(lambda: "takes no more appends" in mount.log(), "the head to refuse")
        assert chunk not in copies_on(head)
        cluster.master.resume()
        second.result()
    mount.remount()
    assert (mount / "file").read_bytes() == b"first,second"
    assert len(chunks_of(cluster, "/file")) == 2


def test_a_revoked_token_loses_the_data_within_the_life_of_a_grant(start_cluster):
    cluster = start_cluster(**SHORT)
    admin = cluster.mount()
    (admin / "ours").mkdir()
    (admin / "ours/file").write_bytes(b"data")
    [chunk] = chunks_of(cluster, "/ours/file")
    server = holders(cluster, chunk)[0]
    held = []
    for token in cluster.token(), cluster.token(path="/ours"):
        wait_until(lambda: fetch(server, chunk,
                                 grants_for(cluster, token, "/ours/file")[0]["text"])[0] == 200)
        held.append((Writer(cluster, token, "/ours"), grants_for(cluster, token, "/ours/file")[0]))
        cluster.revoke(token)
        with pytest.raises(Refusal):
            grants_for(cluster, token, "/ours/file")
    outlast_grants(cluster)
    for writer, grant in held:
        assert b"GRANT_EXPIRED" in fetch(server, chunk, grant["text"])[1]
        wait_until(lambda: fetch(writer.head, chunk, grant["text"])[0] == 409)
        assert writer.append(0, b"late")["error"] == "GRANT_EXPIRED"


def test_a_read_from_a_chunk_that_the_store_has_lost_fails_for_every_reader(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, heartbeat_interval="100ms")
    admin = cluster.mount()
    (admin / "ours").mkdir()
    (admin / "ours/file").write_bytes(b"data")
    [chunk] = chunks_of(cluster, "/ours/file")
    tokens = cluster.token(), cluster.token(path="/ours")
    admin.unmount()
    cluster.master.stop()
    damage_row_of(cluster.master, chunk, "id")
    cluster.master.start()
    for token in tokens:
        mount = cluster.mount(path="/ours", credentials=token)
        assert errno_of(read_past_the_kernel, mount / "file") == errno.EIO


def test_a_confined_reader_follows_bytes_that_move_or_go(start_cluster):
    cluster = start_cluster(**{**SHORT, "compaction": "true", "seal_time": "300ms"})
    admin = cluster.mount()
    for name in "ours", "theirs":
        (admin / name).mkdir()
    proxy = cluster.proxy()
    mount = cluster.mount(path="/ours", via=proxy, credentials=cluster.token(path="/ours"))
    files = {f"f{n}": content(n, 500 + n) for n in range(12)}
    # They are clones, since a later write may find the filler's chunk sealed.
    (admin / "theirs/filler").write_bytes(
        b"".join(data + data[::-1] for data in files.values()) + bytes(600_000))
    with open(admin / "theirs/filler", "rb") as source:
        for (name, data), side in itertools.product(files.items(), ("ours", "theirs")):
            with open(admin / side / name, "wb") as clone:
                assert os.copy_file_range(source.fileno(), clone.fileno(), len(data)) == len(data)
    [old] = chunks_of(cluster, "/ours/f0")
    opened = {name: os.open(mount / name, os.O_RDONLY | os.O_DIRECT) for name in files}
    assert os.pread(opened["f0"], 4096, 0) == files["f0"]
    (admin / "theirs/filler").unlink()
    wait_until(lambda: not holders(cluster, old), "compaction to empty the chunk")
    (mount / "f1").unlink()
    for name, fd in opened.items():
        assert os.pread(fd, 4096, 0) == files[name]
        os.close(fd)

    # The extent that a read has planned on is gone when its grant is to be renewed.
    (admin / "ours/cut").write_bytes(bytes(100_000))
    fd = os.open(mount / "cut", os.O_RDONLY | os.O_DIRECT)
    assert os.pread(fd, 1, 0) == bytes(1)
    outlast_grants(cluster)
    renewal = proxy.hold_request("/v1/extents")
    read = Background(os.pread, fd, 1, 50_000)
    renewal.wait()
    os.truncate(admin / "ours/cut", 0)
    renewal.release()
    assert read.result() == b""
    os.close(fd)
