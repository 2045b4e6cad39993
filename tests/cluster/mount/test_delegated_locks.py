"""Locks that a mount grants by itself, while no other wants any on the file."""
import errno
import fcntl
import os
import signal

import pytest

from harness import Background, Forked, errno_of, wait_until
from mount.test_locks import NOW, ofd, open_both
from stalling import PAST_A_STALL


def delegate(mount, fd, lock=fcntl.flock):
    def costs_nothing():
        before = mount.counters().master_requests
        for _ in range(20):
            lock(fd, fcntl.LOCK_EX)
            lock(fd, fcntl.LOCK_UN)
        return mount.counters().master_requests == before
    wait_until(costs_nothing)


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_they_cost_no_request_and_exclude_other_mounts(mounts, a, b, lock):
    here, there = open_both(a, b)
    delegate(mounts[0], here, lock)
    lock(here, NOW)
    os.pwrite(here, b"1", 0)
    assert errno_of(lock, there, NOW) == errno.EAGAIN
    waiter = Background(lock, there, fcntl.LOCK_EX)
    lock(here, fcntl.LOCK_UN)
    waiter.result()
    assert os.pread(there, 1, 0) == b"1"
    os.close(here)
    os.close(there)


def test_a_signal_ends_a_wait_for_a_mount_that_does_not_return_them(cluster):
    proxy = cluster.proxy()
    silent = cluster.mount(via=proxy)
    here, there = open_both(silent, cluster.mount())
    delegate(silent, here)
    fcntl.flock(here, NOW)

    def wait_with_alarm():
        def ring(*_):
            signal.signal(signal.SIGALRM, signal.SIG_IGN)
            raise TimeoutError
        signal.signal(signal.SIGALRM, ring)
        with pytest.raises(TimeoutError):
            signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
            fcntl.flock(there, fcntl.LOCK_EX)

    held = proxy.hold_request("/v1/change", containing="return_locks", times=99)
    Forked(wait_with_alarm).result()
    held.release()
    assert errno_of(fcntl.flock, there, NOW) == errno.EAGAIN  # so the holder has not lapsed
    os.close(here)
    os.close(there)


def test_ranges_look_the_same_from_both_mounts(mounts, a, b):
    here, there = open_both(a, b)
    beside = os.open(a / "f", os.O_RDWR)
    delegate(mounts[0], here, fcntl.lockf)
    ofd(here, fcntl.F_WRLCK, 0, 100)
    ofd(here, fcntl.F_UNLCK, 40, 20)
    for fd in beside, there:
        assert ofd(fd, fcntl.F_RDLCK, 50, 0, fcntl.F_OFD_GETLK)[:4] == (fcntl.F_WRLCK, 0, 60, 40)
        assert errno_of(ofd, fd, fcntl.F_RDLCK, 59, 2) == errno.EAGAIN
        ofd(fd, fcntl.F_RDLCK, 40, 20)
    for fd in here, beside, there:
        os.close(fd)


def test_a_second_process_on_the_mount_waits_its_turn(mounts, a, b):
    here, beside = open_both(a, a)
    delegate(mounts[0], here)
    fcntl.flock(here, NOW)
    waiter = Background(fcntl.flock, beside, fcntl.LOCK_EX)
    assert not waiter.done(0.1)
    os.close(here)
    waiter.result()
    os.close(beside)


def test_one_that_is_held_for_long_shows_at_the_master(cluster):
    mount = cluster.mount()
    with open(mount / "f", "w") as file:
        delegate(mount, file)
        fcntl.flock(file, fcntl.LOCK_SH)
        wait_until(lambda: [(lock["kind"], lock["type"]) for session in cluster.call(
            "/v1/sessions")["sessions"] for lock in session["locks"]] == [("flock", "shared")])


def test_they_survive_a_lapse_and_a_restart_unless_another_mount_locks_the_file(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    cut_off, other = cluster.mount(via=proxy), cluster.mount()
    kept, lost = (os.open(cut_off / name, os.O_RDWR | os.O_CREAT) for name in ("kept", "lost"))
    for fd in kept, lost:
        delegate(cut_off, fd)
        fcntl.flock(fd, NOW)
        os.write(fd, b"early")
    cut = proxy.cut()
    cluster.master.restart()
    with open(other / "lost") as file:
        fcntl.flock(file, NOW)
    cut.release()

    os.write(kept, b" late")
    os.fsync(kept)
    with open(other / "kept") as file:
        assert errno_of(fcntl.flock, file, NOW) == errno.EAGAIN
        assert file.read() == "early late"
    os.close(kept)
    assert errno_of(os.fsync, lost) == errno_of(os.close, lost) == errno.EIO
