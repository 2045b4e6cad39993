"""Each test forces the bad order of one race, through a proxy in front of the master."""
import errno
import fcntl
import os
import signal

import pytest

from harness import Background, Refusal, errno_of, run, wait_until
from stalling import PAST_A_STALL, ask

CHANGE, POLL = "/v1/change", "/v1/sessions/poll"


class Rig:
    """`near` goes through the proxy, and `far` straight to the master."""

    def __init__(self, cluster, *options):
        self.cluster = cluster
        self.proxy = cluster.proxy()
        self.mount = cluster.mount(*options, via=self.proxy)
        self.other = cluster.mount()
        self.near, self.far = self.mount.path, self.other.path

    def exists(self, ino):
        try:
            return bool(self.cluster.call("/v1/getattr", ino=ino))
        except Refusal:
            return False


@pytest.fixture
def rig(cluster):
    return Rig(cluster)


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def has_event(kind):
    return lambda reply: any(event.get(kind) for event in reply.get("events", []))


@pytest.mark.parametrize("fault", ["drop_reply", "duplicate", "drop_request"])
def test_a_repeated_request_takes_effect_once(rig, fault):
    (rig.near / "log").touch()
    for kind, action in [("commit", lambda: append(rig.near / "log", b"once")),
                         ("create", lambda: os.mkdir(rig.near / "d")),
                         ("rename", lambda: os.rename(rig.near / "d", rig.near / "e")),
                         ("unlink", lambda: os.rmdir(rig.near / "e"))]:
        rule = getattr(rig.proxy, fault)(CHANGE, containing=f'"{kind}"', times=2)
        action()
        rule.wait()
    assert os.listdir(rig.far) == ["log"] and (rig.far / "log").read_bytes() == b"once"


def test_an_append_whose_reply_is_lost_in_a_master_crash_lands_once(rig):
    commit = rig.proxy.hold_reply(CHANGE, containing='"commit"')
    writer = Background(append, rig.near / "log", b"once")
    commit.wait()
    rig.cluster.master.restart()
    commit.drop()
    writer.result()
    assert (rig.far / "log").read_bytes() == b"once"


@pytest.mark.parametrize("held", ["hold_request", "hold_reply"])
def test_an_append_in_flight_when_the_session_ends_lands_once(rig, held):
    commit = getattr(rig.proxy, held)(CHANGE, containing='"commit"')
    writer = Background(append, rig.near / "log", b"once")
    session = commit.wait()["session"]
    ask(rig.cluster, "/v1/sessions/evict", session=session)
    wait_until(lambda: rig.mount.counters().session not in (0, int(session, 16)))
    commit.drop()
    writer.result()
    assert (rig.far / "log").read_bytes() == b"once"


def test_a_commit_that_a_seal_overtakes_is_sent_again_elsewhere(rig):
    commit = rig.proxy.hold_request(CHANGE, containing='"commit"')
    writer = Background(append, rig.near / "log", b"once")
    rig.cluster.seal_ahead_of(commit.wait())
    commit.release()
    writer.result()
    assert commit.replies[0]["results"][0]["error"] == "SEALED"
    assert (rig.far / "log").read_bytes() == b"once"


def test_a_change_that_was_given_up_cannot_land_behind_the_cache(cluster):
    rig = Rig(cluster, "soft", f"timeout={PAST_A_STALL}")
    late = rig.proxy.hold_request(CHANGE, containing='"create"')
    assert errno_of(os.mkdir, rig.near / "d") == errno.EIO
    late.wait()
    wait_until(lambda: errno_of(os.mkdir, rig.near / "later") in (None, errno.EEXIST))
    late.release()
    wait_until(lambda: late.replies)
    assert os.listdir(rig.near) == os.listdir(rig.far) == ["later"]


def test_a_grant_that_a_recall_overtook_is_dropped(rig):
    (rig.far / "f").touch(0o600)
    grant = rig.proxy.hold_reply("/v1/lookup", containing='"f"')
    reader = Background(os.stat, rig.near / "f")
    grant.wait()
    (rig.far / "f").chmod(0o644)
    grant.release()
    reader.result()
    assert (rig.near / "f").stat().st_mode & 0o777 == 0o644


def test_a_change_waits_until_the_recall_is_answered(rig):
    (rig.far / "f").write_text("old")
    assert (rig.near / "f").read_text() == "old"
    recall = rig.proxy.hold_reply(POLL, reply_where=has_event("recall"))
    remover = Background(os.unlink, rig.far / "f")
    recall.wait()
    assert not remover.done(0.3)
    recall.drop()
    remover.result()
    assert not (rig.near / "f").exists()


def test_a_recall_does_not_wait_for_the_mounts_own_call_in_that_directory(rig):
    (rig.far / "d").mkdir()
    assert (rig.near / "d").is_dir()
    create = rig.proxy.hold_request(CHANGE, containing='"create"')
    creator = Background(os.mkdir, rig.near / "mine")
    create.wait()
    (rig.far / "d").rename(rig.far / "e")
    create.release()
    creator.result()
    assert not (rig.near / "d").exists() and sorted(os.listdir(rig.near)) == ["e", "mine"]


def block_a_notification(rig):
    """Behind two calls in one directory, of which the daemon has seen only the first."""
    (rig.far / "d").mkdir()
    assert (rig.near / "d").is_dir()
    create = rig.proxy.hold_request(CHANGE, containing='"create"')
    creators = [Background(errno_of, os.mkdir, rig.near / "first")]
    create.wait()
    creators.append(Background(errno_of, os.mkdir, rig.near / "second"))
    assert not creators[1].done(0.1)
    (rig.far / "d").rename(rig.far / "e")
    return creators


def test_a_daemon_stops_though_a_recall_waits_behind_a_call(rig):
    creators = block_a_notification(rig)
    rig.mount.stop()
    assert all(creator.result() for creator in creators)


def test_a_successor_frees_a_daemon_that_was_killed_in_a_notification(rig):
    creators = block_a_notification(rig)
    old = rig.mount.pid
    rig.mount.crash()
    assert [creator.result() for creator in creators] == [None, None]
    assert sorted(os.listdir(rig.far)) == ["e", "first", "second"]
    wait_until(lambda: not os.path.exists(f"/proc/{old}"), "the old daemon to go")


def test_a_forced_unmount_frees_a_killed_daemon_and_its_callers(rig):
    creators = block_a_notification(rig)
    rig.mount.send(signal.SIGKILL)
    run("umount", "-fl", rig.near)
    assert rig.mount.wait() == -signal.SIGKILL
    assert all(creator.result() for creator in creators)


@pytest.mark.plain  # the leak check cannot run under strace
def test_a_name_that_reached_the_kernel_late_is_recalled_all_the_same(rig):
    rig.mount.unmount()
    # Each thread's first writes are spared, and so are those of the threads that recall.
    rig.mount.prefix = ["strace", "-f", "-o", os.devnull, "--seccomp-bpf", "-e", "trace=writev",
                        "-e", "inject=writev:delay_enter=250000:when=9+"]
    rig.mount.start()
    for _ in range(40):
        os.statvfs(rig.near)
    for _ in range(3):
        (rig.far / "f").touch()
        (rig.near / "f").stat()
        (rig.far / "f").unlink()
        assert not (rig.near / "f").exists()


def test_a_mount_that_is_cut_off_stops_trusting_its_cache(start_cluster):
    rig = Rig(start_cluster(session_timeout=PAST_A_STALL))
    (rig.far / "f").write_text("old")
    assert (rig.near / "f").read_text() == "old"
    cut = rig.proxy.cut()
    (rig.far / "f").write_text("newer")
    reader = Background(lambda: ((rig.near / "f").stat().st_size, (rig.near / "f").read_text()))
    assert not reader.done(0.3)
    cut.release()
    assert reader.result() == (5, "newer")


def test_a_new_master_holds_changes_until_caches_are_dropped(rig):
    (rig.far / "f").write_text("old")
    assert (rig.near / "f").read_text() == "old"
    cut = rig.proxy.cut()
    rig.cluster.master.restart()
    writer = Background((rig.far / "f").write_text, "new")
    assert not writer.done(1)
    cut.release()
    writer.result()
    assert (rig.near / "f").read_text() == "new"


def test_a_lock_brings_fresh_pages_even_if_the_background_purge_is_late(rig):
    (rig.far / "f").write_text("old")
    with open(rig.near / "f", "r+b", buffering=0) as file:
        assert file.read() == b"old"
        watcher = rig.proxy.hold_request("/v1/getattr", containing='"wait"', times=100)
        (rig.far / "f").chmod(0o600)  # ends the lease, and leaves the pages
        watcher.wait()
        with open(rig.far / "f", "r+") as writer:
            writer.write("newer")
        fcntl.flock(file, fcntl.LOCK_EX)
        assert os.pread(file.fileno(), 9, 0) == b"newer"
        watcher.release()


def test_an_unlinked_file_lives_until_the_last_mount_closes_it(rig):
    (rig.far / "f").write_text("kept")
    (rig.far / "witness").touch()
    ino, witness = (rig.far / "f").stat().st_ino, (rig.far / "witness").stat().st_ino
    with open(rig.near / "f", "r+") as file:
        (rig.far / "f").unlink()
        rig.cluster.master.restart()
        (rig.far / "witness").unlink()
        wait_until(lambda: not rig.exists(witness))
        assert file.read() == "kept" and rig.exists(ino)
    wait_until(lambda: not rig.exists(ino))


def test_a_file_that_is_unlinked_before_its_creator_hears_back_is_usable(rig):
    create = rig.proxy.hold_reply(CHANGE, containing='"create"')
    opener = Background(os.open, rig.near / "f", os.O_RDWR | os.O_CREAT)
    ino = create.wait()["ops"][0]["create"]["ino"]
    (rig.far / "f").unlink()
    wait_until(lambda: any(ino in body.get("held", []) for _, body in list(rig.proxy.seen)))
    create.release()
    fd = opener.result()
    os.write(fd, b"usable")
    os.fsync(fd)
    assert os.pread(fd, 9, 0) == b"usable"
    os.close(fd)


def test_an_open_never_gets_a_file_that_was_destroyed_during_its_lookup(rig):
    (rig.far / "f").write_text("old")
    ino = (rig.far / "f").stat().st_ino
    lookup = rig.proxy.hold_reply("/v1/lookup", containing='"f"')
    reader = Background((rig.near / "f").read_text)
    lookup.wait()
    (rig.far / "new").write_text("new")
    (rig.far / "new").rename(rig.far / "f")
    wait_until(lambda: not rig.exists(ino))
    lookup.release()
    assert reader.result() == "new"


@pytest.mark.parametrize("call, result, wanted", [
    (lambda fd: os.pread(fd, 9, 0), b"farnear", b"farnear"),
    (lambda fd: os.fstat(fd).st_size, 7, b"farnear"),
    (lambda fd: os.pwrite(fd, b"!", 8), 1, b"farnear\0!"),
    (lambda fd: os.ftruncate(fd, 5), None, b"farne"),
    (lambda fd: fcntl.flock(fd, fcntl.LOCK_UN), None, b"farnear"),
], ids=["read", "size", "pwrite", "truncate", "unlock"])
def test_buffered_appends_get_their_place_before_a_call_that_needs_it(rig, call, result, wanted):
    appender = os.open(rig.near / "f", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    fd = os.open(rig.near / "f", os.O_RDWR)
    fcntl.flock(fd, fcntl.LOCK_EX)
    commit = rig.proxy.hold_request(CHANGE, containing='"commit"')
    os.write(appender, b"near")
    caller = Background(call, fd)
    commit.wait()
    append(rig.far / "f", b"far")
    assert not caller.done()
    commit.release()
    assert caller.result() == result
    os.close(fd)
    os.close(appender)
    assert (rig.far / "f").read_bytes() == wanted


def test_a_file_that_is_renamed_before_it_is_closed_has_its_bytes(rig):
    with open(rig.near / "new", "wb", buffering=0) as file:
        file.write(b"whole")
        os.rename(rig.near / "new", rig.near / "f")
        assert (rig.far / "f").read_bytes() == b"whole"


def test_a_time_that_shares_a_refused_commit_is_set_again(rig):
    def write_and_stamp():
        with open(rig.near / "f", "wb", buffering=0) as file:
            file.write(b"bytes")
            os.utime(file.fileno(), (7, 7))

    commit = rig.proxy.hold_request(CHANGE, containing='"commit"')
    writer = Background(write_and_stamp)
    rig.cluster.seal_ahead_of(commit.wait())
    commit.release()
    writer.result()
    assert ((rig.far / "f").read_bytes(), (rig.far / "f").stat().st_mtime) == (b"bytes", 7)


@pytest.mark.parametrize("call", ["fsync", "rename"])
def test_a_call_that_waits_for_anothers_writes_reports_their_loss(rig, call):
    (rig.near / "f").write_text("kept")
    writer = os.open(rig.near / "new", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    reader = os.open(rig.near / "new", os.O_RDONLY)
    commit = rig.proxy.hold_request(CHANGE, containing='"commit"')
    os.write(writer, b"no room")
    commit.wait()
    os.truncate(rig.far / "new", 1 << 62)
    caller = (Background(errno_of, os.fsync, reader) if call == "fsync" else
              Background(errno_of, os.rename, rig.near / "new", rig.near / "f"))
    assert not caller.done(0.3)
    commit.release()
    failure = caller.result()
    assert errno_of(os.close, writer) == errno.EFBIG
    os.close(reader)
    assert failure == errno.EFBIG and (rig.far / "f").read_text() == "kept"


def test_a_mount_that_is_cut_off_stops_serving_the_pages_of_open_files(start_cluster):
    rig = Rig(start_cluster(session_timeout=PAST_A_STALL))
    (rig.far / "f").write_text("old")
    with open(rig.near / "f", "rb", buffering=0) as file:
        assert file.read() == b"old"
        cut = rig.proxy.cut()
        (rig.far / "f").write_text("new")
        seen = len(rig.proxy.seen)
        reader = Background(wait_until, lambda: os.pread(file.fileno(), 3, 0) == b"new")
        wait_until(lambda: any(route == "/v1/getattr" and "wait" not in body
                               for route, body in rig.proxy.seen[seen:]))
        cut.release()
        reader.result()


def test_a_lock_that_was_granted_after_its_caller_gave_up_is_released(cluster):
    rig = Rig(cluster, "soft", f"timeout={PAST_A_STALL}")
    (rig.far / "f").touch()
    with open(rig.near / "f") as near, open(rig.far / "f") as far:
        grant = rig.proxy.hold_reply(CHANGE, containing='"lock"')
        assert errno_of(fcntl.flock, near, fcntl.LOCK_EX) == errno.EIO
        grant.wait()
        wait_until(lambda: errno_of(fcntl.flock, far, fcntl.LOCK_EX | fcntl.LOCK_NB) is None)


def test_a_late_lookup_does_not_cache_an_old_name_under_the_lease_of_the_new(rig):
    for name in "from", "from/old", "to":  # the kernel looks up one name at a time in each
        (rig.far / name).mkdir()
    lookup = rig.proxy.hold_reply("/v1/lookup", containing='"old"')
    looker = Background((rig.near / "from/old").exists)
    lookup.wait()
    (rig.far / "from/old").rename(rig.far / "to/new")
    assert (rig.near / "to/new").exists()
    lookup.release()
    looker.result()
    assert not (rig.near / "from/old").exists()


@pytest.mark.parametrize("call", ["mkdir", "mknod", "link"])
def test_a_late_reply_does_not_cache_a_new_name_that_has_moved_on(rig, call):
    near, far = rig.near / call, rig.far / call
    for name in "", "from", "to":
        (far / name).mkdir()
    (far / "file").touch()

    def make_and_look():
        getattr(os, call)(*([near / "file"] if call == "link" else []), near / "from/old")
        return (near / "from/old").exists()

    reply = rig.proxy.hold_reply(CHANGE, containing='"old"')
    maker = Background(make_and_look)
    reply.wait()
    (far / "from/old").rename(far / "to/new")
    assert (near / "to/new").exists() and (near / "from").stat()  # both are leased again
    reply.release()
    assert not maker.result()


def test_buffered_writes_survive_a_master_that_returns_with_smaller_chunks(rig):
    data = os.urandom(6 << 20)
    allocate = rig.proxy.hold_request(CHANGE, containing='"allocate"', times=1000)
    writer = Background((rig.near / "f").write_bytes, data)
    allocate.wait()
    rig.cluster.master.restart(chunk_size="1MiB")
    allocate.drop()
    writer.result()
    assert (rig.far / "f").read_bytes() == data
