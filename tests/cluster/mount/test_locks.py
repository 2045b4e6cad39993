"""flock, fcntl locks and `gfsfs lease`, between mounts."""
import errno
import fcntl
import os
import signal
import struct

import pytest

from harness import Background, Forked, errno_of, gfsfs, wait_until
from stalling import PAST_A_STALL

FLOCK = struct.Struct("hhqqi")
NOW = fcntl.LOCK_EX | fcntl.LOCK_NB


def ofd(fd, kind, start=0, length=0, command=fcntl.F_OFD_SETLK):
    return FLOCK.unpack(fcntl.fcntl(fd, command, FLOCK.pack(kind, os.SEEK_SET, start, length, 0)))


def open_both(a, b):
    (a / "f").write_text("0")
    return os.open(a / "f", os.O_RDWR), os.open(b / "f", os.O_RDWR)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_shared_locks_go_together_and_an_exclusive_one_goes_alone(a, b, lock):
    here, there = open_both(a, b)
    lock(here, fcntl.LOCK_SH)
    lock(there, fcntl.LOCK_SH | fcntl.LOCK_NB)
    lock(there, fcntl.LOCK_UN)
    assert errno_of(lock, there, NOW) == errno.EAGAIN
    os.close(here)
    if lock is fcntl.flock:  # the kernel tells the mount of this close only after it has returned
        wait_until(lambda: errno_of(lock, there, NOW) is None, "the lock to be free")
    lock(there, NOW)
    os.close(there)


def test_byte_ranges_split_and_are_reported(a, b):
    here, there = open_both(a, b)
    ofd(here, fcntl.F_WRLCK, 0, 100)
    ofd(here, fcntl.F_UNLCK, 40, 20)
    ofd(there, fcntl.F_WRLCK, 40, 20)
    assert errno_of(ofd, there, fcntl.F_RDLCK, 59, 2) == errno.EAGAIN
    assert ofd(there, fcntl.F_RDLCK, 50, 0, fcntl.F_OFD_GETLK)[:4] == (fcntl.F_WRLCK, 0, 60, 40)
    fcntl.flock(there, NOW)
    os.close(here)
    ofd(there, fcntl.F_WRLCK, command=fcntl.F_OFD_SETLKW)
    os.close(there)


def test_closing_any_descriptor_drops_the_processs_fcntl_locks(a, b):
    here, there = open_both(a, b)
    fcntl.lockf(here, NOW)
    os.close(os.open(a / "f", os.O_RDONLY))
    fcntl.lockf(there, NOW)
    os.close(here)
    os.close(there)


def test_waiting_for_a_lock_holds_no_thread(a, b, mounts):
    here, there = open_both(a, b)
    fcntl.flock(here, fcntl.LOCK_EX)

    def wait_for_it():
        with open(b / "f") as file:
            fcntl.flock(file, fcntl.LOCK_SH)

    waiters = [Background(wait_for_it) for _ in range(100)]
    (b / "other").write_text("served")
    assert (a / "other").read_text() == "served"
    wait_until(lambda: len(os.listdir(f"/proc/{mounts[1].pid}/task")) < 70)
    assert not any(waiter.done() for waiter in waiters)
    fcntl.flock(here, fcntl.LOCK_UN)
    for waiter in waiters:
        waiter.result()
    os.close(here)
    os.close(there)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_signal_ends_a_wait_and_leaves_no_lock(a, b, lock):
    def wait_with_alarm():
        def ring(*_):
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            raise TimeoutError
        signal.signal(signal.SIGALRM, ring)
        with open(b / "f", "r+") as file, pytest.raises(TimeoutError):
            signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
            lock(file, fcntl.LOCK_EX)

    here, there = open_both(a, b)
    lock(here, fcntl.LOCK_EX)
    Forked(wait_with_alarm).result()
    lock(here, fcntl.LOCK_UN)
    lock(there, NOW)
    os.close(here)
    os.close(there)


@pytest.mark.parametrize("unlock_overtakes", [False, True])
def test_a_signal_after_the_grant_leaves_the_locks_that_were_held_before(start_cluster,
                                                                         unlock_overtakes):
    cluster = start_cluster(1, copies=1)
    proxy = cluster.proxy()
    here, there = open_both(cluster.mount(via=proxy), cluster.mount())
    ofd(here, fcntl.F_RDLCK, 10, 10)
    ofd(here, fcntl.F_WRLCK, 30, 10)
    ofd(there, fcntl.F_WRLCK, 0, 10)

    def widen():
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            ofd(here, fcntl.F_WRLCK, 0, 50, fcntl.F_OFD_SETLKW)

    def kinds():
        return [ofd(there, fcntl.F_WRLCK, at, 10, fcntl.F_OFD_GETLK)[0] for at in range(0, 50, 10)]

    def hold(refused):
        return proxy.hold_reply(
            "/v1/change", containing='"lock"', times=99,
            reply_where=lambda reply: bool(reply["results"][0].get("error")) == refused)

    refusal, grant, waiter = hold(True), hold(False), Forked(widen)
    refusal.wait()
    if unlock_overtakes:
        event = proxy.hold_reply("/v1/sessions/poll", reply_where=lambda reply: reply.get("events"))
        ofd(there, fcntl.F_UNLCK, 0, 10)
        event.wait()
        polls = len(proxy.seen)
        event.release()
        wait_until(lambda: len(proxy.seen) > polls, "the next poll")
    refusal.release()
    ofd(there, fcntl.F_UNLCK, 0, 10)
    grant.wait()
    os.kill(waiter.process.pid, signal.SIGUSR1)
    waiter.result()
    grant.release()
    before = [fcntl.F_UNLCK, fcntl.F_RDLCK, fcntl.F_UNLCK, fcntl.F_WRLCK, fcntl.F_UNLCK]
    wait_until(lambda: kinds() == before, "the locks from before the call")
    os.close(here)
    os.close(there)


def test_a_deadlock_between_mounts_is_refused(a, b):
    here, there = open_both(a, b)
    fcntl.lockf(here, NOW, 1, 0)
    fcntl.lockf(there, NOW, 1, 1)

    def cross(fd, wanted):
        code = errno_of(fcntl.lockf, fd, fcntl.LOCK_EX, 1, wanted)
        fcntl.lockf(fd, fcntl.LOCK_UN)
        return code

    crossings = [Background(cross, here, 1), Background(cross, there, 0)]
    assert errno.EDEADLK in [crossing.result() for crossing in crossings]
    os.close(here)
    os.close(there)


def test_locks_survive_a_restart_of_the_master(cluster):
    here, there = open_both(cluster.mount().path, cluster.mount().path)
    fcntl.flock(here, NOW)
    cluster.master.restart()
    assert errno_of(fcntl.flock, there, NOW) == errno.EAGAIN
    waiter = Background(fcntl.flock, there, fcntl.LOCK_EX)
    os.pwrite(here, b"1", 0)
    os.close(here)
    waiter.result()
    assert os.pread(there, 1, 0) == b"1"
    os.close(there)


def test_a_mount_that_was_cut_off_cannot_write_on_under_its_lapsed_lock(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    cut_off, other = cluster.mount(via=proxy), cluster.mount()
    here, there = open_both(cut_off.path, other.path)
    bystander = os.open(cut_off / "unlocked", os.O_WRONLY | os.O_CREAT)
    fcntl.flock(here, NOW)
    cut = proxy.cut()
    os.pwrite(here, b"late", 0)
    os.write(bystander, b"kept")
    fcntl.flock(there, fcntl.LOCK_EX)
    os.pwrite(there, b"next", 0)
    os.close(there)
    cut.release()

    assert errno_of(os.fsync, here) == errno.EIO
    assert errno_of(os.pwrite, here, b"more", 0) == errno.EIO
    assert errno_of(os.close, here) == errno.EIO
    os.close(bystander)
    for mount in (cut_off, other):
        assert (mount / "f").read_text() == "next" and (mount / "unlocked").read_text() == "kept"


def test_a_mount_that_was_cut_off_goes_on_with_what_nobody_else_has_used(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL, trash_time="0", gc_delay="1h")
    proxy = cluster.proxy()
    cut_off, other = cluster.mount(via=proxy), cluster.mount()
    names = "idle", "taken", "changed", "deleted"
    fds = {name: os.open(cut_off / name, os.O_RDWR | os.O_CREAT) for name in names}
    for name, fd in fds.items():
        os.write(fd, b"before")
        os.fsync(fd)
        if name != "deleted":
            fcntl.lockf(fd, NOW, 1, 100)
    os.unlink(cut_off / "deleted")
    cut = proxy.cut()
    for fd in fds.values():
        os.write(fd, b" buffered")
    with open(other / "taken", "r+") as file:
        fcntl.lockf(file, fcntl.LOCK_EX)
    (other / "changed").write_text("theirs")
    cluster.master.restart()
    cut.release()

    for name in "idle", "deleted":
        os.write(fds[name], b" after")
        os.fsync(fds[name])
        assert os.pread(fds[name], 100, 0) == b"before buffered after"
    with open(other / "idle", "r+") as file:
        assert errno_of(fcntl.lockf, file, NOW) == errno.EAGAIN
        os.close(fds["idle"])
        fcntl.lockf(file, NOW)
    os.close(fds["deleted"])
    for name, left in ("taken", "before"), ("changed", "theirs"):
        assert errno_of(os.fsync, fds[name]) == errno_of(os.close, fds[name]) == errno.EIO
        assert (other / name).read_text() == left


def test_waiters_get_a_lock_in_the_order_in_which_they_came(start_cluster):
    cluster = start_cluster(chunkservers=0, session_timeout="30m")
    proxy = cluster.proxy()
    mounts = [cluster.mount(via=proxy) for _ in range(2)]
    holder = os.open(mounts[0] / "f", os.O_RDWR | os.O_CREAT)
    fcntl.flock(holder, NOW)
    order, waiters = [], []

    def take(number):
        with open(mounts[number % 2] / "f") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            order.append(number)

    for number in range(8):
        refusal = proxy.hold_reply("/v1/change", containing='"waiter"')
        waiters.append(Background(take, number))
        refusal.wait()
        refusal.release()
    before = sum(mount.counters().master_requests for mount in mounts)
    os.close(holder)
    for waiter in waiters:
        waiter.result()
    assert order == list(range(8))
    assert sum(mount.counters().master_requests for mount in mounts) - before <= 4 * 8


def test_a_waiting_mount_hears_nothing_of_overwrites_but_learns_of_growth(cluster):
    proxy = cluster.proxy()
    holding, waiting = cluster.mount(), cluster.mount(via=proxy)
    here, there = open_both(holding.path, waiting.path)
    fcntl.flock(here, NOW)
    refusal = proxy.hold_reply("/v1/change", containing='"waiter"')
    waiter = Background(fcntl.flock, there, fcntl.LOCK_EX)
    refusal.wait()
    refusal.release()

    def overwrites_cost_nothing():
        before = waiting.counters().master_requests
        for _ in range(10):
            os.pwrite(here, b"1", 0)
            os.fsync(here)
        return waiting.counters().master_requests == before

    wait_until(overwrites_cost_nothing)
    os.pwrite(here, b"grown", 1)
    os.fsync(here)
    with open(os.devnull, "wb") as sink:  # sendfile stops at the size that the kernel knows
        wait_until(lambda: os.sendfile(sink.fileno(), there, 1, 100) == 5)
    os.close(here)
    waiter.result()
    os.close(there)


def test_a_paused_waiter_does_not_keep_the_lock_from_the_next(start_cluster):
    cluster = start_cluster(chunkservers=0)
    proxy = cluster.proxy()
    stalled, other = cluster.mount(via=proxy), cluster.mount()
    (other / "f").touch()
    with open(stalled / "f") as first, open(other / "f") as holder, open(other / "f") as second:
        fcntl.flock(holder, NOW)
        refusal = proxy.hold_reply("/v1/change", containing='"waiter"')
        waiter = Background(fcntl.flock, first, fcntl.LOCK_EX)
        refusal.wait()  # its session lives on, but it does not come for the lock
        silence = proxy.drop_request("/v1/change", times=10000)
        fcntl.flock(holder, fcntl.LOCK_UN)
        fcntl.flock(second, fcntl.LOCK_EX)
        silence.release()
        refusal.release()
        fcntl.flock(second, fcntl.LOCK_UN)
        waiter.result()


def test_evicting_a_session_frees_its_locks_and_the_mount_goes_on(cluster):
    evicted, other = cluster.mount(), cluster.mount()
    here, there = open_both(evicted.path, other.path)
    fcntl.flock(here, NOW)
    session = f"{evicted.counters().session:016x}"
    listing = gfsfs("sessions", other).stdout
    assert session in listing and "/f" in listing
    gfsfs("sessions", other, "--evict", session, "--timeout=1m")
    fcntl.flock(there, fcntl.LOCK_EX)
    os.close(there)
    (evicted / "after").write_text("works")
    assert errno_of(os.pwrite, here, b"x", 0) == errno.EIO
    assert errno_of(os.close, here) == errno.EIO


def test_a_leased_file_opens_elsewhere_only_once_it_is_released(a, b):
    (a / "f").write_text("old")
    assert (b / "f").read_text() == "old"
    gfsfs("lease", a / "f", "--for", "60s")
    reader = Background((b / "f").read_text)
    (a / "f").write_text("new")
    assert not reader.done(0.3)
    gfsfs("lease", a / "f", "--release")
    assert reader.result() == "new"


def test_a_lease_runs_out(a, b):
    (a / "f").write_text("x")
    gfsfs("lease", a / "f", "--for", "300ms")
    wait_until(lambda: errno_of((b / "f").read_text) is None)


@pytest.mark.plain
def test_an_open_of_a_leased_file_gives_up_with_ebusy(a, b):
    (a / "f").touch()
    gfsfs("lease", a / "f", "--for", "10m")
    assert errno_of(os.open, b / "f", os.O_RDONLY) == errno.EBUSY
    gfsfs("lease", a / "f", "--release")


def test_a_lock_on_a_directory_holds_within_its_mount_only(a, b):
    """A limit in docs/reference/semantics.md. The kernel never tells us of such a lock."""
    holder, here, there = (os.open(path, os.O_RDONLY) for path in (a, a, b))
    fcntl.flock(holder, NOW)
    assert errno_of(fcntl.flock, here, NOW) == errno.EAGAIN
    assert errno_of(fcntl.flock, there, NOW) is None
