"""A mount outlives its daemon: `gfsfs restart`, and crashes."""
import errno
import fcntl
import json
import mmap
import os
import random
import shutil
import signal
import socket
import threading
import time
from pathlib import Path

import pytest

from harness import Background, errno_of, gfsfs, mount_table, run, wait_until
from harness.cluster import reserve_port
from harness.mount import daemons_below
from harness.process import program

BOTH = pytest.mark.parametrize("how", ["restart", "crash"])


def replace_daemon(mount, how):
    old = mount.pid
    getattr(mount, how)()
    assert mount.pid != old


def is_locked(path):
    with open(path, "r+") as file:
        return errno_of(fcntl.flock, file, fcntl.LOCK_EX | fcntl.LOCK_NB) == errno.EAGAIN


def has_range_locked(path, start):
    with open(path, "r+") as file:
        return errno_of(fcntl.lockf, file, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, start) is not None


@pytest.fixture
def pair(shared_cluster, a):
    """Makes a mount of the test's own, and gives its view of `a` too."""
    def make(*options, **more):
        mount = shared_cluster.mount(*options, **more)
        return mount, mount / a.name
    return make


@BOTH
@pytest.mark.parametrize("options", ["", "writebehind,old_kernel"])
def test_descriptors_locks_mappings_and_directories_carry_on(pair, a, how, options):
    mount, here = pair(options)
    (here / "folder").mkdir()
    for name in ("flocked", "ranged", "mapped", "orphan", "folder/1", "folder/2"):
        (here / name).write_bytes(name.encode().ljust(8192, b"."))
    folder = os.open(here / "folder", os.O_RDONLY)
    listing = os.scandir(here / "folder")
    with open(here / "flocked") as flocked, open(here / "ranged", "r+") as ranged, \
            open(here / "mapped", "r+b") as mapped, mmap.mmap(mapped.fileno(), 0) as memory, \
            open(here / "orphan", "r+b", 0) as orphan, open(here / "log", "ab", 0) as log:
        fcntl.flock(flocked, fcntl.LOCK_EX)
        fcntl.lockf(ranged, fcntl.LOCK_EX, 10, 100)
        (here / "orphan").unlink()
        log.write(b"one\n")
        gfsfs("sync", here)
        memory[:5] = b"dirty"
        session = mount.counters().session

        replace_daemon(mount, how)

        assert is_locked(a / "flocked")
        assert has_range_locked(a / "ranged", 105) and not has_range_locked(a / "ranged", 99)
        assert sorted(entry.name for entry in listing) == ["1", "2"]
        assert os.stat("1", dir_fd=folder).st_size == 8192
        assert mount.counters().session == session
        memory[4096:4100] = bytes(4)
        memory.flush()
        assert (a / "mapped").read_bytes() == b"dirtyd".ljust(4096, b".") + bytes(4) + b"." * 4092
        with open(a / "mapped", "r+b") as other:
            other.write(b"other")
        assert memory[:5] == b"other"
        orphan.write(b"O")
        assert os.pread(orphan.fileno(), 6, 0) == b"Orphan"
        log.write(b"two\n")
    os.close(folder)
    assert (a / "log").read_text() == "one\ntwo\n"
    assert not has_range_locked(a / "ranged", 105)
    wait_until(lambda: not is_locked(a / "flocked"), "the close to unlock")
    mount.unmount()


@BOTH
def test_what_the_kernel_has_cached_stays_coherent(pair, a, how):
    mount, here = pair()
    (a / "f").write_text("old")
    (a / "gone").write_text("")
    assert (here / "f").read_text() == "old" and (here / "gone").exists()
    replace_daemon(mount, how)
    (a / "f").write_text("new")
    (a / "f").chmod(0o600)
    (a / "gone").unlink()
    assert (here / "f").stat().st_mode & 0o777 == 0o600 and not (here / "gone").exists()
    assert (here / "f").read_text() == "new"


@BOTH
def test_a_wait_for_a_lock_goes_on(pair, a, how):
    mount, here = pair()
    (a / "f").write_text("")
    with open(a / "f") as holder, open(here / "f") as waiter:
        fcntl.flock(holder, fcntl.LOCK_EX)
        asked = mount.counters().master_requests
        waiting = Background(fcntl.flock, waiter, fcntl.LOCK_EX)
        wait_until(lambda: mount.counters().master_requests > asked, "the wait to begin")
        replace_daemon(mount, how)
        replace_daemon(mount, "crash")
        assert os.statvfs(mount).f_blocks > 0 and not waiting.done()
        fcntl.flock(holder, fcntl.LOCK_UN)
        waiting.result()
        assert is_locked(a / "f")


@BOTH
def test_locks_that_the_mount_has_granted_by_itself_are_kept(pair, a, how):
    mount, here = pair()
    with open(here / "f", "w") as file:
        def lock_needs_no_request():
            fcntl.lockf(file, fcntl.LOCK_UN)
            asked = mount.counters().master_requests
            fcntl.lockf(file, fcntl.LOCK_EX, 30, 100)
            return mount.counters().master_requests == asked

        wait_until(lock_needs_no_request, "a delegation")
        fcntl.lockf(file, fcntl.LOCK_UN, 10, 110)
        replace_daemon(mount, how)
        assert [has_range_locked(a / "f", at) for at in (105, 115, 125)] == [True, False, True]
    assert not has_range_locked(a / "f", 105)


def append_synced(here):
    fd = os.open(here / "x", os.O_WRONLY | os.O_APPEND | os.O_SYNC)
    try:
        assert os.write(fd, b"+") == 1
    finally:
        os.close(fd)


CALLS = {
    "mkdir": ('"create"', lambda here: (here / "new").mkdir(), {"x": "x", "new": None}),
    "create": ('"create"', lambda here: open(here / "new", "x").close(), {"x": "x", "new": ""}),
    "link": ('"link"', lambda here: os.link(here / "x", here / "y"), {"x": "x", "y": "x"}),
    "unlink": ('"unlink"', lambda here: (here / "x").unlink(), {}),
    "rename": ('"rename"', lambda here: (here / "x").rename(here / "y"), {"y": "x"}),
    "setxattr": ('"setxattr"', lambda here: os.setxattr(here / "x", "user.a", b"", os.XATTR_CREATE),
                 {"x": "x"}),
    "append": ('"commit"', append_synced, {"x": "x+"}),
}


@pytest.mark.parametrize("held", ["hold_reply", "hold_request"])
def test_a_call_that_is_under_way_at_a_crash_takes_effect_once(shared_cluster, pair, a, held):
    """With hold_request, the predecessor's request arrives after the successor's."""
    proxy = shared_cluster.proxy()
    mount, here = pair(via=proxy)
    for name, (marker, call, expected) in CALLS.items():
        (a / name).mkdir()
        (a / name / "x").write_text("x")
        hold = getattr(proxy, held)("/v1/change", containing=marker)
        under_way = Background(call, here / name)
        hold.wait()
        mount.crash()
        under_way.result()
        hold.release()
        assert {path.name: path.read_text() if path.is_file() else None
                for path in (a / name).iterdir()} == expected, name


def test_a_truncation_is_not_repeated_over_another_mounts_write(shared_cluster, pair, a):
    proxy = shared_cluster.proxy()
    mount, here = pair(via=proxy)
    (a / "f").write_text("old")
    hold = proxy.hold_reply("/v1/change", containing='"setattr"')
    truncation = Background(os.truncate, here / "f", 0)
    hold.wait()
    (a / "f").write_text("new")
    mount.crash()
    truncation.result()
    assert (a / "f").read_text() == "new"


def test_bytes_that_a_crash_loses_are_reported_and_others_are_not(shared_cluster, pair, a):
    proxy = shared_cluster.proxy()
    mount, here = pair(via=proxy)
    names = "idle", "kept", "lost"
    fds = {name: os.open(here / name, os.O_CREAT | os.O_WRONLY) for name in names}
    stored = proxy.hold_reply("/v1/change", containing='"commit"')
    os.write(fds["kept"], b"kept")
    stored.wait()
    unsent = proxy.hold_request("/v1/change", containing='"commit"')
    os.write(fds["lost"], b"lost")
    unsent.wait()
    mount.crash()
    assert errno_of(os.write, fds["lost"], b"more") == errno.EIO
    mount.restart()  # which forgets no loss
    with open(here / "lost") as later:
        assert errno_of(os.fsync, later) == errno.EIO
    assert errno_of(os.close, fds.pop("lost")) == errno.EIO
    for fd in fds.values():
        os.write(fd, b"!")
        os.fsync(fd)
        os.close(fd)
    proxy.release_all()
    assert [(a / name).read_text() for name in names] == ["!", "kept!", ""]


def test_an_unnamed_file_that_a_crash_has_torn_gets_no_name(shared_cluster, pair, a):
    proxy = shared_cluster.proxy()
    mount, here = pair(via=proxy)
    fd = os.open(here, os.O_TMPFILE | os.O_WRONLY)
    folder = os.open(here, os.O_RDONLY)
    unsent = proxy.hold_request("/v1/change", containing='"commit"')
    os.write(fd, b"lost")
    unsent.wait()
    mount.crash()
    for _ in range(2):
        assert errno_of(lambda: os.link(f"/proc/self/fd/{fd}", "f", dst_dir_fd=folder)) == errno.EIO
        mount.restart()
    assert errno_of(os.close, fd) == errno.EIO
    os.close(folder)
    proxy.release_all()
    assert not os.listdir(a)


def test_a_write_behind_queue_that_a_crash_loses_is_reported(shared_cluster, pair, a):
    proxy = shared_cluster.proxy()
    mount, here = pair("writebehind", via=proxy)
    (here / "kept").mkdir()
    gfsfs("sync", here)
    unsent = proxy.hold_request("/v1/change", containing='"lost"')
    (here / "lost").mkdir()
    unsent.wait()
    mount.crash()
    assert "not every change was stored" in gfsfs("sync", here, status=1).stderr
    gfsfs("sync", here)
    assert os.listdir(a) == os.listdir(here) == ["kept"]


def test_a_recall_that_the_predecessor_has_not_answered_is_sent_again(start_cluster):
    cluster = start_cluster(3, session_timeout="10m")
    proxy = cluster.proxy()
    mount, other = cluster.mount(via=proxy), cluster.mount()
    (other / "f").write_text("")
    (mount / "f").stat()
    releases = [proxy.hold_request("/v1/sessions/poll", containing='"releases"') for _ in range(2)]
    change = Background((other / "f").chmod, 0o600)
    releases[0].wait()
    mount.crash()
    releases[1].release()
    change.result()
    assert (mount / "f").stat().st_mode & 0o777 == 0o600


def test_a_crash_while_the_master_is_away_keeps_the_locks(start_cluster):
    cluster = start_cluster(3)
    mount, other = cluster.mount(), cluster.mount()
    (mount / "f").write_text("x")
    with open(mount / "f") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        cluster.master.kill()
        mount.crash()
        reading = Background(file.read)
        cluster.master.start()
        assert reading.result() == "x" and is_locked(other / "f")


def test_a_successor_whose_session_is_over_opens_another_and_fails_its_locked_files(start_cluster):
    cluster = start_cluster(3)
    mount = cluster.mount()
    with open(mount / "locked", "wb", 0) as locked, open(mount / "plain", "wb", 0) as plain:
        fcntl.flock(locked, fcntl.LOCK_EX)
        session = mount.counters().session
        os.kill(mount.pid, signal.SIGSTOP)
        cluster.call("/v1/sessions/evict", session=f"{session:016x}")
        mount.crash()
        plain.write(b"x")
        os.fsync(plain)
        assert mount.counters().session != session
        assert errno_of(locked.write, b"x") == errno.EIO
        assert errno_of(locked.close) == errno.EIO


class Load:
    """Programs that check every result. With `synced`, they never leave bytes in a buffer."""

    def __init__(self, here, synced):
        self.here, self.sync = here, os.O_SYNC if synced else 0
        self.rounds = dict.fromkeys(("append", "names", "pages", "locks"), 0)
        self.stop = threading.Event()
        self.workers = [Background(getattr(self, name)) for name in self.rounds]

    def each_round(self, name):
        while not self.stop.is_set():
            yield self.rounds[name]
            self.rounds[name] += 1
            time.sleep(0.002)  # leaves the machine to others

    def append(self):
        fd = os.open(self.here / "log", os.O_CREAT | os.O_WRONLY | os.O_APPEND | self.sync)
        for number in self.each_round("append"):
            os.write(fd, b"%07d\n" % number)
        os.close(fd)

    def names(self):
        for number in self.each_round("names"):
            folder = self.here / f"d{number}"
            folder.mkdir()
            open(folder / "a", "x").close()
            os.link(folder / "a", folder / "b")
            (folder / "a").rename(folder / "c")
            assert sorted(os.listdir(folder)) == ["b", "c"]
            shutil.rmtree(folder)

    def pages(self):
        fd = os.open(self.here / "image", os.O_CREAT | os.O_RDWR | self.sync)
        model, dice = bytearray(1 << 20), random.Random(1)
        os.write(fd, model)
        with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as memory:
            for _ in self.each_round("pages"):
                at, data = dice.randrange(800_000), dice.randbytes(dice.randrange(1, 200_000))
                model[at:at + len(data)] = data
                # The kernel fails a request whose copying into fresh memory a kill interrupts. If
                # bytes had been lost, the descriptor would fail again.
                if not self.sync or errno_of(os.pwrite, fd, data, at) == errno.EIO:
                    assert os.pwrite(fd, data, at) == len(data)
                assert memory[:] == model
        os.close(fd)
        self.image = model

    def locks(self):
        with open(self.here / "lock", "w") as file:
            for _ in self.each_round("locks"):
                fcntl.lockf(file, fcntl.LOCK_EX)
                fcntl.lockf(file, fcntl.LOCK_UN)

    def advance(self):
        before = dict(self.rounds)
        wait_until(lambda: any(worker.done() for worker in self.workers) or
                   all(self.rounds[name] > count for name, count in before.items()), "progress")
        for worker in self.workers:
            assert not worker.done(), worker.result()

    def finish(self, there):
        self.stop.set()
        for worker in self.workers:
            worker.result()
        assert (there / "log").read_bytes() == b"".join(
            b"%07d\n" % number for number in range(self.rounds["append"]))
        assert (there / "image").read_bytes() == self.image
        assert sorted(os.listdir(there)) == ["image", "lock", "log"]
        assert not has_range_locked(there / "lock", 0)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("how, options",
                         [("restart", ""), ("restart", "writebehind"), ("crash", "")])
def test_no_call_fails_under_load(pair, a, soak, how, options):
    mount, here = pair(options)
    load = Load(here, synced=how == "crash")
    try:
        for _ in range(100 if soak else 4):
            load.advance()
            time.sleep(random.random() / 50)
            replace_daemon(mount, how)
        load.advance()
    finally:
        load.stop.set()
    load.finish(a)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("options", ["", "writebehind"])
def test_kills_lose_nothing_that_was_synced_and_hang_no_reader(pair, a, soak, options):
    """Another mount rewrites the reader's file, so the daemon is often killed in a notification."""
    mount, here = pair(options)
    stop, synced = threading.Event(), {}
    (a / "shared").write_bytes(bytes(500_000))

    def rewrite():
        with open(a / "shared", "r+b", 0) as file:
            while not stop.wait(0.005):
                os.pwrite(file.fileno(), bytes(500_000), 0)
                os.fsync(file)

    def read(fd):
        while not stop.wait(0.0005):
            assert os.pread(fd, 500_000, 0) == bytes(500_000)

    def log_until_a_loss(name):
        with open(here / name, "ab", 0) as file:
            for number in range(1, 1 << 30):
                file.write(b"%07d\n" % number)
                if number % 7 == 0:
                    os.fsync(file)
                    synced[name] = number
                if stop.wait(0.001):
                    return

    def log():
        while not stop.is_set():
            assert errno_of(log_until_a_loss, f"log{len(synced)}-{time.time_ns()}") in (
                None, errno.EIO)

    reader = os.open(here / "shared", os.O_RDONLY)
    workers = [Background(rewrite), Background(read, reader), Background(log)]
    try:
        for _ in range(100 if soak else 3):
            before = dict(synced)
            wait_until(lambda: synced != before or workers[2].done(), "an fsync to succeed")
            time.sleep(random.random() / 50)
            mount.crash()
    finally:
        stop.set()
    for worker in workers:
        worker.result()
    os.close(reader)
    errno_of(os.fsync, folder := os.open(here, os.O_RDONLY))  # a loss that nobody has been told of
    os.close(folder)
    for name, count in synced.items():
        lines = (a / name).read_text().split()
        assert len(lines) >= count and list(map(int, lines)) == list(range(1, len(lines) + 1))


def options_of(mount):
    listed = run(*mount.host_prefix, program("gfsfs"), "mounts", mount.path, "--json")
    found, = json.loads(listed.stdout)["mounts"]
    assert found["pid"] == mount.pid and found["source"] == mount.source
    return dict(option.split("=", 1) for option in found["options"])


@pytest.mark.plain  # it copies the program
def test_a_restart_changes_options_and_the_build_for_good(pair, a, scratch):
    mount, here = pair("read_cache=8MiB")
    newer = shutil.copy(program("gfsfs"), scratch / "gfsfs")
    said = run(*mount.host_prefix, newer, "restart", mount.path, "-o", "writebehind,timeout=7s")
    assert f"{mount.path} is restarted" in said.stdout
    os.unlink(newer)
    mount.crash()
    (here / "f").write_text("x")
    assert os.readlink(f"/proc/{mount.pid}/exe") == f"{newer} (deleted)"
    assert (a / "f").read_text() == "x"
    mount.restart()
    assert options_of(mount).items() >= {
        "read_cache": "8MiB", "writebehind": "true", "timeout": "7s"}.items()


def test_a_restart_that_cannot_work_changes_nothing(pair):
    mount, here = pair()
    daemon = mount.pid
    for options, why in {"read_cach=1MiB": "did you mean read_cache", "ro": "mount -o remount",
                         "exec": "mount -o remount", "old_kernel": "cannot change old_kernel",
                         "metrics=192.0.2.1:1": "without TLS",
                         "log_file=/missing/log": "cannot open the log"}.items():
        assert why in mount.restart("-o", options, status=1).stderr
    assert "gfsfs is not mounted at" in gfsfs("restart", here, status=1).stderr
    gfsfs("restart", status=2)
    (here / "f").write_text("x")
    assert daemons_below(mount.launched) == [daemon]


def test_a_restart_refuses_a_busy_port_other_than_the_daemons_own(pair):
    with reserve_port() as own, socket.create_server(("127.0.0.1", 0)) as busy:
        mount, _ = pair(f"metrics=127.0.0.1:{own.getsockname()[1]}")
        daemon = mount.pid
        refused = mount.restart("-o", f"metrics=127.0.0.1:{busy.getsockname()[1]}", status=1)
        assert "already in use" in refused.stderr and mount.pid == daemon
        mount.restart("-o", f"metrics=http://127.0.0.1:{own.getsockname()[1]}")
        mount.restart()


def test_a_restart_takes_relative_paths_from_the_folder_of_the_command(pair, scratch):
    mount, _ = pair()

    def restart_in(folder, status):
        folder.mkdir()
        return run("env", "-C", folder, *mount.host_prefix, program("gfsfs"), "restart", mount.path,
                   "-o", "log_file=log", status=status)

    assert "has a comma" in restart_in(scratch / "a,b", 1).stderr
    restart_in(scratch / "logs", 0)
    mount.restart()
    assert options_of(mount)["log_file"] == str(scratch / "logs/log")
    assert "taking" in (scratch / "logs/log").read_text()


@BOTH
def test_a_successor_keeps_the_credentials_whatever_their_file_holds(shared_cluster, pair, a,
                                                                     scratch, how):
    file = Path(shutil.copy(shared_cluster.token(), scratch / "credentials"))
    mount, here = pair(f"credentials={file}")
    with open(here / "f", "wb", 0) as locked:
        fcntl.flock(locked, fcntl.LOCK_EX)
        session = mount.counters().session

        def carries_on():
            replace_daemon(mount, how)
            locked.write(b"x")
            os.fsync(locked)
            assert mount.counters().session == session and is_locked(a / "f")

        for rights in (["admin"], ["read"], ["write", f"/{a.name}"]):
            shared_cluster.token(*rights).path.rename(file)
            carries_on()
        file.write_text("nonsense")
        carries_on()
        file.unlink()
        carries_on()

        heir = shared_cluster.token()
        assert "cannot change credentials" in mount.restart(
            "-o", f"credentials={heir}", status=1).stderr
        heir.path.rename(file)
        carries_on()
        wait_until(lambda: f"goes on with token {heir.id}" in mount.log(), "the change of tokens")
        file.unlink()
        carries_on()


def test_a_crash_in_a_change_of_tokens_keeps_the_session(shared_cluster, pair, a, scratch):
    first, second, proxy = shared_cluster.token(), shared_cluster.token(), shared_cluster.proxy()
    file = Path(shutil.copy(first, scratch / "credentials"))
    mount, here = pair(f"credentials={file}", via=proxy)
    with open(here / "f", "wb", 0) as locked:
        fcntl.flock(locked, fcntl.LOCK_EX)
        passed = proxy.hold_reply("/v1/sessions/pass")
        second.path.rename(file)
        mount.restart()  # so that the file is read at once
        passed.wait()
        mount.crash()
        wait_until(lambda: f"goes on with token {second.id}" in mount.log(), "the change of tokens")
        shared_cluster.revoke(first)
        file.unlink()
        mount.crash()
        locked.write(b"x")
        os.fsync(locked)
        assert is_locked(a / "f")


def test_a_restart_that_cannot_store_the_buffers_leaves_the_daemon_running(shared_cluster, pair, a):
    proxy = shared_cluster.proxy()
    mount, here = pair(via=proxy)
    daemon = mount.pid
    with open(here / "f", "wb", 0) as file:
        hold = proxy.hold_request("/v1/change", containing='"commit"')
        file.write(b"x")
        hold.wait()
        assert "not stored yet" in mount.restart("--timeout", "100ms", status=1).stderr
        hold.release()
    assert mount.pid == daemon and (a / "f").read_text() == "x"


def test_a_daemon_whose_supervisor_is_killed_stores_its_changes_and_ends(pair, a):
    mount, here = pair("writebehind")
    daemon = Path(f"/proc/{mount.pid}/cmdline")
    (here / "f").write_text("x")
    reader = os.open(here / "f", os.O_RDONLY)
    assert os.pread(reader, 1, 0) == b"x"
    os.kill(mount.launched, signal.SIGKILL)
    mount.wait()
    wait_until(lambda: errno_of(daemon.read_bytes) or not daemon.read_bytes(), "the daemon to end")
    assert errno_of(os.pread, reader, 1, 0) and errno_of(os.statvfs, mount) == errno.ENOTCONN
    errno_of(os.close, reader)
    assert "it is dead" in mount.restart(status=1).stderr
    mount_table.unmount(mount.path)
    mount.start()
    assert (here / "f").read_text() == "x"


def test_an_old_mount_that_is_stopped_leaves_the_new_one_in_its_place(shared_cluster):
    old = shared_cluster.mount()
    holder = os.open(old, os.O_RDONLY)
    try:
        mount_table.unmount(old.path, mount_table.MNT_DETACH)
        new = type(old)(old.path, old.source, old.options)
        shared_cluster.mounts.append(new)
        new.start()
        old.stop()
    finally:
        os.close(holder)
    assert new.mounted and os.statvfs(new).f_blocks > 0


def test_sighup_reopens_the_log_and_reloads(shared_cluster, scratch):
    log, config = scratch / "log", scratch / "mount.yaml"
    config.write_text("log_level: info\n")
    mount = shared_cluster.mount()
    mount.unmount()
    mount.options.append(f"log_file={log}")
    mount.prefix = ["env", f"GFSFS_CONFIG={config}"]
    mount.start()

    def reload(text, said):
        config.write_text(text)
        log.rename(scratch / "log.1")
        mount.send(signal.SIGHUP)
        wait_until(lambda: log.exists() and said in log.read_text(), said)

    reload("log_level: debug\nread_cache: 2MiB\n", "only at a restart: read_cache")
    wait_until(lambda: options_of(mount)["log_level"] == "debug", "the new level")
    reload("read_cache: much\n", "nothing has changed")
    mount.crash()  # its successor does not need the file
    assert os.statvfs(mount).f_blocks > 0 and options_of(mount)["read_cache"] == "64MiB"
    config.write_text("read_cache: 2MiB\n")
    mount.restart()
    assert options_of(mount)["read_cache"] == "2MiB"
