"""What programs see while servers are away, and when disks are full."""
import contextlib
import errno
import fcntl
import itertools
import os
import random
import resource
import shutil
import signal
import sys
import threading
from pathlib import Path

import pytest

from faults.disks import MemoryDisk
from harness import Background, Process, errno_of, gfsfs, wait_until
from healing import MIB, QUICK, start_quick
from stalling import STEADY

DATA = random.Random(1).randbytes(300_000)


def waits_in_a_mount(task):
    """`task` is a folder in /proc. A kernel without symbols gives no name of where it sleeps."""
    return (task / "wchan").read_text() in ("request_wait_answer", "folio_wait_bit_common", "0")


def store_and_forget(mount, *names):
    for name in names:
        (mount / name).write_bytes(DATA)
    mount.remount()


def write_and_sync(fd, data):
    os.write(fd, data)
    os.fsync(fd)


@pytest.mark.parametrize("options", ["", "writebehind"])
@pytest.mark.parametrize("outage", ["kill", "pause"])
def test_calls_wait_for_the_cluster_and_resume_on_open_descriptors(start_cluster, outage, options):
    cluster = start_cluster(**QUICK)
    mount = cluster.mount(options)
    store_and_forget(mount, "read", "locked")
    with open(mount / "read", "rb") as read, open(mount / "locked", "r+b") as locked, \
            open(mount / "written", "wb") as written, open(mount / "log", "ab") as log:
        fcntl.flock(locked, fcntl.LOCK_EX)
        write_and_sync(log.fileno(), b"before\n")
        for server in cluster.servers:
            getattr(server, outage)()
        calls = [Background(read.read), Background(write_and_sync, written.fileno(), DATA),
                 Background(write_and_sync, log.fileno(), b"during\n"),
                 Background(os.rename, mount / "read", mount / "renamed"),
                 Background(os.statvfs, mount)]
        assert not calls[0].done(0.3) and not calls[1].done() and not calls[2].done()
        for server in reversed(cluster.servers):
            server.start() if outage == "kill" else server.resume()
        assert [call.result() for call in calls][0] == DATA

        other = cluster.mount()
        with open(other / "locked", "rb") as rival:
            assert errno_of(fcntl.flock, rival, fcntl.LOCK_EX | fcntl.LOCK_NB) == errno.EAGAIN
        write_and_sync(locked.fileno(), b"still mine")
    assert (other / "written").read_bytes() == (other / "renamed").read_bytes() == DATA
    assert (other / "log").read_bytes() == b"before\nduring\n"


@pytest.mark.parametrize("outage", ["kill", "pause"])
def test_a_soft_mount_gives_eio_and_works_again_afterwards(start_cluster, outage):
    cluster = start_cluster(**QUICK)
    patient = cluster.mount()
    store_and_forget(patient, "read", "written")
    mount = cluster.mount("soft", "timeout=500ms")

    def retried(function, *arguments):  # a loaded machine is an outage too
        for _ in range(100):
            with contextlib.suppress(OSError):
                return function(*arguments)
        return function(*arguments)

    read = retried(os.open, mount / "read", os.O_RDONLY)
    written = retried(os.open, mount / "written", os.O_WRONLY)
    for server in cluster.servers:
        getattr(server, outage)()
    calls = [Background(errno_of, os.read, read, 100),
             Background(errno_of, write_and_sync, written, b"new"),
             Background(errno_of, os.mkdir, mount / "directory")]
    assert [call.result() for call in calls] == [errno.EIO] * 3
    assert errno_of(os.close, written) == errno.EIO
    for server in cluster.servers:
        server.start() if outage == "kill" else server.resume()
    assert retried(os.pread, read, 100, 0) == DATA[:100]
    os.close(read)
    retried((mount / "after").write_bytes, DATA)
    assert (patient / "after").read_bytes() == DATA


# It prepares, stops itself so that the test can take the cluster away, and then makes the call.
CALLER = """
import ctypes, fcntl, os, signal, sys
libc = ctypes.CDLL(None)  # unlike os, it does not repeat a call that a signal made fail
signal.signal(signal.SIGINT, signal.SIG_DFL)
signal.signal(signal.SIGUSR1, lambda *_: None)
folder, buffer = os.fsencode(sys.argv[1]), ctypes.create_string_buffer(100)
fd = os.open(folder + b"/file", os.O_RDWR)
def write():
    return os.write(fd, b"new") and os.write(1, b"written")
os.kill(os.getpid(), signal.SIGSTOP)
assert {}
"""
CALLS = {
    "mkdir": "libc.mkdir(folder + b'/new', 0o755) == 0",
    "read": "libc.read(fd, buffer, 100) == 100",
    "fsync": "write() and libc.fsync(fd) == 0",
    "close": "write() and libc.close(fd) == 0",
    "exit": "write() and os._exit(0)",
    "flock": "libc.flock(fd, fcntl.LOCK_EX) == 0",
}


def stick_callers(cluster, mount, scratch, names):
    """Starts a process for each name, which begins with one of CALLS, and stops the cluster."""
    for name in names:
        (mount / name).mkdir()
    store_and_forget(mount, *(f"{name}/file" for name in names))
    callers = [Process(name, scratch / f"{name}.log") for name in names]
    for caller in callers:
        script = CALLER.format(CALLS[caller.name.partition("-")[0]])
        caller.launch([sys.executable, "-S", "-c", script, mount / caller.name])
    for caller in callers:
        wait_until(lambda: "\nState:\tT" in Path(f"/proc/{caller.pid}/status").read_text())
    for server in cluster.servers:
        server.pause()
    for caller in callers:
        caller.resume()
    for caller in callers:
        task = Path(f"/proc/{caller.pid}")
        if "write()" in CALLS[caller.name.partition("-")[0]]:
            wait_until(caller.log, f"{caller.name} to write")
        wait_until(lambda: "\nState:\tR" not in (task / "status").read_text()
                   and waits_in_a_mount(task), f"{caller.name} to wait")
    return callers


def test_a_fatal_signal_frees_a_caller_that_waits_for_the_cluster(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    names = [f"{call}-{name}" for call in CALLS for name in ("SIGKILL", "SIGTERM", "SIGINT")
             if call != "exit"]
    callers = stick_callers(cluster, mount, scratch, names)
    for caller in callers:
        caller.send(signal.Signals[caller.name.partition("-")[2]])
    for caller in callers:
        assert caller.wait() == -signal.Signals[caller.name.partition("-")[2]]
    for server in cluster.servers:
        server.resume()
    assert (mount / "close-SIGKILL/file").read_bytes() == b"new" + DATA[3:]
    with open(cluster.mount() / "flock-SIGKILL/file") as file:
        Background(fcntl.flock, file, fcntl.LOCK_EX).result()


@pytest.mark.soak
def test_an_exit_which_no_signal_can_reach_does_not_wait_for_ever(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    caller, = stick_callers(cluster, mount, scratch, ["exit"])
    caller.send(signal.SIGKILL)
    caller.wait()
    for server in cluster.servers:
        server.resume()
    other = cluster.mount()
    wait_until(lambda: (other / "exit/file").read_bytes() == b"new" + DATA[3:], "the commit")


def test_a_harmless_signal_fails_no_call(start_cluster, scratch):
    cluster, mount = start_quick(start_cluster, 3)
    callers = stick_callers(cluster, mount, scratch, list(CALLS))
    for number in signal.SIGUSR1, signal.SIGWINCH, signal.SIGSTOP, signal.SIGCONT, signal.SIGPIPE:
        for caller in callers:
            caller.send(number)
    assert not Background(wait_until, lambda: not callers[0].running).done(0.5)
    assert all(caller.running for caller in callers)
    for server in cluster.servers:
        server.resume()
    assert [caller.wait() for caller in callers] == [0] * len(callers)
    assert (cluster.mount() / "exit/file").read_bytes() == b"new" + DATA[3:]


@pytest.mark.parametrize("outage", ["kill", "pause"])
def test_losing_one_of_four_chunkservers_under_load_causes_no_error(start_cluster, outage):
    cluster = start_cluster(4, **{**QUICK, "repair_delay": "1s"})
    writer, reader = cluster.mount(), cluster.mount()
    stop, rounds = threading.Event(), [0, 0]

    def load(index, size):
        for number in itertools.count():
            data = random.Random(number).randbytes(size)
            (writer / f"{index}.{number % 8}").write_bytes(data)
            assert (reader / f"{index}.{number % 8}").read_bytes() == data
            rounds[index] += 1
            if stop.is_set():
                return

    def wait_rounds(count):
        goal = [done + count for done in rounds]
        wait_until(lambda: any(each.done() for each in loads)
                   or all(done >= wanted for done, wanted in zip(rounds, goal)), "progress")

    loads = [Background(load, 0, 5000), Background(load, 1, 2 * MIB)]
    wait_rounds(3)
    victim = max(cluster.chunkservers, key=lambda each: len(os.listdir(each.data / "chunks")))
    getattr(victim, outage)()
    wait_rounds(8)
    stop.set()
    for each in loads:
        each.result()
    victim.kill()


@pytest.fixture
def memory_disk(scratch):
    with contextlib.ExitStack() as stack:
        yield lambda name, size: stack.enter_context(
            contextlib.closing(MemoryDisk(scratch / name, size)))


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_full_chunkservers_give_enospc_and_deleting_frees_space(memory_disk, start_cluster,
                                                                options):
    cluster = start_cluster(0, **{**QUICK, **STEADY})
    for number in range(3):
        cluster.add_chunkserver(data=memory_disk(f"disk{number}", 24 * MIB).path / "data")
    cluster.wait_writable()
    mount = cluster.mount(options)
    store_and_forget(mount, "kept")

    fd = os.open(mount / "big", os.O_WRONLY | os.O_CREAT)
    failure = next(filter(None, (errno_of(os.write, fd, DATA) for _ in range(1000))), None)
    assert failure == errno.ENOSPC
    accepted = os.lseek(fd, 0, os.SEEK_CUR)
    os.fsync(fd)
    os.close(fd)
    assert (cluster.mount() / "big").stat().st_size == accepted > 15 * MIB

    def store(name, mode="wb"):
        with open(mount / name, mode, buffering=0) as file:
            for _ in range(10):
                file.write(DATA)
            if options:
                os.fsync(file.fileno())

    def is_full():
        failure = errno_of(store, "refused", "ab")
        assert failure in (None, errno.ENOSPC)
        return failure and any("full" in problem for problem in cluster.status()["problems"])

    wait_until(is_full, "a refusal that status explains")
    assert (mount / "kept").read_bytes() == DATA
    (mount / "big").unlink()
    (mount / "refused").unlink(missing_ok=True)
    wait_until(lambda: shutil.disk_usage(mount).free > 15 * MIB, "space to come back")
    wait_until(lambda: errno_of(store, "accepted") is None, "a write to succeed")
    assert (cluster.mount() / "accepted").read_bytes() == DATA * 10
    gfsfs("sync", mount)
    cluster.wait_healthy()


def test_one_full_chunkserver_of_four_causes_no_error(memory_disk, start_cluster):
    disk = memory_disk("disk", 1024 * MIB)
    cluster, mount = start_quick(start_cluster, 3)
    cluster.add_chunkserver(data=disk.path / "data")
    (mount / "before").write_bytes(DATA * 10)
    with disk.filled():
        (mount / "during").write_bytes(DATA * 30)
        assert (cluster.mount() / "during").read_bytes() == DATA * 30


def test_a_master_on_a_full_disk_refuses_growth_and_still_deletes(memory_disk, start_cluster):
    disk = memory_disk("disk", 64 * MIB)
    cluster = start_cluster(0, **QUICK)
    cluster.master.restart(data=disk.path / "data", store_reserve="1MiB")
    for _ in range(3):
        cluster.add_chunkserver()
    mount = cluster.mount()
    store_and_forget(mount, "kept", "deleted")

    def grow(number):
        (mount / f"d{number}").mkdir()
        os.setxattr(mount / f"d{number}", "user.bulk", bytes(60000))

    with disk.filled():
        assert next(filter(None, (errno_of(grow, n) for n in range(1000))), None) == errno.ENOSPC
        assert "nearly full" in gfsfs("status", mount, status=1).stdout
        assert errno_of((mount / "kept").write_bytes, DATA) == errno.ENOSPC
        other = cluster.mount()
        assert (other / "deleted").read_bytes() == DATA
        (other / "deleted").unlink()
    wait_until(lambda: errno_of(grow, random.random()) is None, "changes to work again")
    cluster.wait_healthy()
    assert not (mount / "deleted").exists()


def test_a_master_that_cannot_write_refuses_changes_and_says_so(start_cluster):
    cluster, mount = start_quick(start_cluster, 3)
    store_and_forget(mount, "kept")
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(cluster.master.pid, resource.RLIMIT_FSIZE, (8192, unlimited))
    assert Background(errno_of, os.mkdir, mount / "refused").result() in (errno.ENOSPC, errno.EIO)
    assert "cannot write its store" in gfsfs("status", mount, status=1).stdout
    assert Background((mount / "kept").read_bytes).result() == DATA
    resource.prlimit(cluster.master.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    cluster.wait_healthy()
    (mount / "accepted").mkdir()
    assert sorted(os.listdir(mount)) == ["accepted", "kept"]
