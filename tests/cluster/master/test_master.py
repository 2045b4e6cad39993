"""The master over HTTP, without mounts: bad input, restarts, lapses and a full disk."""
import base64
import contextlib
import itertools
import json
import os
import resource
import stat
import time

import pytest

from harness import Background, Refusal, gfsfs, program, run, unless_busy, wait_until

ROOT = 1


class Session:
    ids = itertools.count(1)

    def __init__(self, cluster):
        self.cluster = cluster
        self.id = f"{os.getpid() << 16 | next(self.ids):016x}"
        self.seq = 0
        self.received = 0
        self.term = cluster.call("/v1/sessions/open", session=self.id, protocol=1, host="here",
                                 mountpoint=f"/mnt/{self.id}")["term"]

    def batch(self, ops):
        request = {"session": self.id, "floor": self.seq, "quiet": True,
                   "ops": [{"seq": self.seq + i, **op} for i, op in enumerate(ops)]}
        self.seq += len(ops)
        return wait_until(lambda: unless_busy(self.cluster, "/v1/change", request))["results"]

    def do(self, **op):
        return self.batch([op])[0]

    def create(self, name, parent=ROOT, mode=stat.S_IFREG, **more):
        return self.do(create={"parent": parent, "name": name, "mode": mode, **more})["number"]

    def poll(self, **fields):
        reply = self.cluster.call("/v1/sessions/poll", session=self.id, term=self.term, events=True,
                                  received=self.received, **fields)
        self.term = reply["term"]
        events = reply.get("events", [])
        self.received = events[-1]["stamp"] if events else self.received
        return events

    def close(self):
        self.cluster.call("/v1/sessions/close", session=self.id)


def refusal_of(cluster, route, **fields):
    with pytest.raises(Refusal) as caught:
        cluster.call(route, **fields)
    return caught.value


def attr_of(cluster, ino):
    return cluster.call("/v1/getattr", ino=ino)["inodes"][0]["attr"]


def checked(cluster):
    report = cluster.call("/v1/metadata/check")
    assert report["problems"] == []
    return report


@pytest.fixture
def alone(start_cluster):
    return start_cluster(chunkservers=0, session_timeout="10m")  # these sessions seldom poll


def test_a_malformed_batch_is_refused_whole_and_by_cause(alone):
    session = Session(alone)
    good = {"create": {"parent": ROOT, "name": "f", "mode": stat.S_IFREG}}
    huge = 2**63 - 1
    for ops, cause in [
        ([{"seq": 1}], "exactly one operation"),
        ([{"noop": {}, "unlink": {}}], "exactly one operation"),
        ([{"reap": {"inodes": [1]}}], "internal"),
        ([{"end_session": {"session": session.id}}], "internal"),
        ([{"fallocate": {"offset": huge, "length": 1}}], "overflow"),
        ([{"clone": {"source_offset": 1, "length": huge}}], "overflow"),
        ([{"commit": {"extents": [{"offset": huge, "length": huge}]}}], "overflow"),
        ([{"commit": {"extents": [{}] * 16385}}], "16384 extents"),
        ([{"noop": {}}] * 4096, "4096 operations"),
        ([{"create": {"mode": "rw"}}], "mode"),
        ([{"setattr": {"size": -1}}], "size"),
        ([{"setattr": {"mtime": [0, 10**9]}}], "mtime"),
    ]:
        refusal = refusal_of(alone, "/v1/change", session=session.id, ops=[good, *ops])
        assert refusal.status == 400 and cause in refusal.message, refusal
    assert "session" in refusal_of(alone, "/v1/change", ops=[good]).message
    assert alone.master.request("POST", "/v1/change", b'{"ops": [')[0] == 400
    assert checked(alone)["inodes"] == 1


def test_empty_operations_and_requests_harm_nothing(alone):
    session = Session(alone)
    for name in ("reserve_inodes create link unlink rename setattr setxattr allocate commit "
                 "fallocate clone lock reserve_file").split():
        assert session.do(**{name: {}})["message"], name
    for route in ("getattr lookup list extents xattrs acquire locks/test sessions/open "
                  "sessions/close sessions/evict sessions/poll").split():
        assert refusal_of(alone, f"/v1/{route}").status // 100 == 4, route
    assert "protocol" in refusal_of(alone, "/v1/sessions/open", session=session.id).message
    file = session.create("f")
    assert refusal_of(alone, "/v1/list", ino=file).status // 100 == 4
    assert refusal_of(alone, "/v1/extents", ino=ROOT).status // 100 == 4
    checked(alone)


def test_paths_are_resolved_through_symlinks(alone):
    session = Session(alone)
    directory = session.create("d", mode=stat.S_IFDIR)
    file = session.create("f%FF", directory)
    for name, target in ("up", "../d"), ("absolute", "/d/up/f%FF"), ("loop", "loop"):
        session.create(name, directory, stat.S_IFLNK, target=target)
    for path, ino in ("", ROOT), ("/..//d/./", directory), ("d/up/absolute", file):
        assert alone.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"] == ino
    for path, error in ("d/none", "ENOENT"), ("d/absolute/", "ENOTDIR"), ("d/loop", "ELOOP"):
        refusal = refusal_of(alone, "/v1/resolve", path=path)
        assert (refusal.error, refusal.status // 100) == (error, 4)


def test_orphans_are_reaped_once_nobody_has_them_open(alone):
    session = Session(alone)
    names = [str(i) for i in range(10000)]
    for start in range(0, len(names), 2000):
        part = names[start:start + 2000]
        session.batch([{"create": {"parent": ROOT, "name": name, "mode": stat.S_IFREG}}
                       for name in part])
        kept = session.batch([{"unlink": {"parent": ROOT, "name": name}}
                              for name in part])[0]["number"]

    def inodes(held):
        session.poll(held=held, wait_ms=20)
        return alone.call("/v1/statfs")["inodes"]

    wait_until(lambda: inodes([kept]) == 2)
    assert attr_of(alone, kept).get("nlink", 0) == 0
    wait_until(lambda: inodes([]) == 1)
    checked(alone)


def test_a_silent_session_lapses_with_all_that_it_held(start_cluster):
    cluster = start_cluster(chunkservers=0)
    survivor = Session(cluster)
    file = survivor.create("f")
    cluster.master.restart(session_timeout="6s")
    survivor.poll()
    survivor.poll()
    silent = Session(cluster)
    lock = {"ino": file, "lock": {"flock": True, "type": 2}}
    assert not any("error" in result for result in silent.batch(
        [{"lock": lock}, {"reserve_file": {"ino": file, "duration_ms": 3600000}}]))
    cluster.call("/v1/getattr", session=silent.id, ino=file)

    assert "error" not in survivor.do(setattr={"ino": file, "set": 1, "mode": 0o600})
    assert "error" not in survivor.do(lock=lock)
    assert silent.do(noop={})["error"] == "SESSION_ENDED"
    wait_until(lambda: "reserved_by" not in attr_of(cluster, file))


def test_a_paused_master_does_not_end_its_sessions(start_cluster):
    cluster = start_cluster(chunkservers=0, session_timeout="6s")
    session = Session(cluster)
    cluster.master.pause()
    time.sleep(6.2)  # the pause has to outlast the session
    cluster.master.resume()
    Session(cluster).close()
    assert session.poll() == []


def test_a_reservation_runs_out(alone):
    session = Session(alone)
    file = session.create("f")
    assert "error" not in session.do(reserve_file={"ino": file, "duration_ms": 100})
    wait_until(lambda: "reserved_by" not in attr_of(alone, file))


def test_sessions_are_listed_and_evicted(alone):
    session = Session(alone)
    file = session.create("new\nline")
    session.do(lock={"ino": file, "lock": {"type": 1, "start": 3, "last": 9, "pid": 42}})
    session.do(reserve_file={"ino": file, "duration_ms": 3600000})
    listing = gfsfs("sessions", alone.target()).stdout
    assert session.id in listing and "lease on /new\\x0aline" in listing
    assert "shared fcntl on /new\\x0aline, bytes 3-9, pid 42" in listing

    poll = Background(lambda: refusal_of(alone, "/v1/sessions/poll", session=session.id,
                                         term=session.term, events=True, wait_ms=60000))
    gfsfs("sessions", alone.target(), "--evict", session.id)
    assert poll.result().error == "SESSION_ENDED"
    assert json.loads(gfsfs("sessions", alone.target(), "--json").stdout) == {"sessions": []}
    assert "no session" in gfsfs("sessions", alone.target(), "--evict", "1", status=1).stderr
    gfsfs("sessions", alone.target(), "--evict", "me", status=2)


def test_the_master_stops_at_once_although_a_poll_waits(start_cluster):
    cluster = start_cluster(chunkservers=0, session_timeout="1h")
    session = Session(cluster)

    def poll():
        with contextlib.suppress(OSError):
            session.poll(wait_ms=3600000)

    waiting = Background(poll)
    assert not waiting.done(0.2)
    cluster.master.stop()
    waiting.result()


def test_a_folder_that_is_not_free_for_a_master_is_refused_untouched(alone, scratch):
    (scratch / "documents").mkdir()
    (scratch / "documents" / "letter").touch()
    for folder, cause in (alone.master.data, "in use"), (scratch / "documents", "letter"):
        before = sorted(os.listdir(folder))
        result = run(program("gfsfs-master"), "--data", folder, "--listen=127.0.0.1:0", status=1)
        assert cause in result.stderr
        assert sorted(os.listdir(folder)) == before


def add_bulky_files(session, numbers):
    """Returns the first failure."""
    xattr = {"name": "user.a", "value": base64.b64encode(bytes(60000)).decode()}
    for number in numbers:
        result = session.do(create={"parent": ROOT, "name": str(number), "mode": stat.S_IFREG})
        if "error" not in result:
            result = session.do(setxattr={"ino": result["number"], **xattr})
        if "error" in result:
            return result
    return None


@pytest.fixture
def small_disk(scratch):
    disk = scratch / "disk"
    disk.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", disk)
    yield disk
    run("umount", "-l", disk)


def test_on_a_full_disk_deleting_works_and_makes_room(small_disk, alone):
    alone.master.restart(data=small_disk / "master", store_reserve="4MiB")
    session = Session(alone)
    assert add_bulky_files(session, range(200)) is None
    with contextlib.suppress(OSError), open(small_disk / "ballast", "wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(1 << 20))
    assert add_bulky_files(session, range(200, 1000))["error"] == "ENOSPC"
    assert any("nearly full" in problem for problem in alone.status()["problems"])

    alone.master.restart()
    for number in range(100):
        assert "error" not in session.do(unlink={"parent": ROOT, "name": str(number)})

    def has_room():
        session.poll(wait_ms=20)
        return not any("nearly full" in problem for problem in alone.status()["problems"])

    wait_until(has_room)
    assert add_bulky_files(session, range(2)) is None
    checked(alone)


def test_a_store_that_cannot_be_written_serves_reads_and_recovers(alone):
    session = Session(alone)
    file = session.create("kept")
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(alone.master.pid, resource.RLIMIT_FSIZE, (8192, unlimited))
    with pytest.raises(Refusal, match="cannot write its store"):
        session.create("refused")
    assert any("cannot write its store" in problem for problem in alone.status()["problems"])
    view = alone.call("/v1/list", session=session.id, ino=ROOT)
    assert [entry["ino"] for entry in view["entries"]] == [file]
    assert view["inodes"][0]["lease"] == 1

    resource.prlimit(alone.master.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    wait_until(lambda: not any("its store" in problem for problem in alone.status()["problems"]))
    session.create("refused")
    assert checked(alone)["inodes"] == 3
