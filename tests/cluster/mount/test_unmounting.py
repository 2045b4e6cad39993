"""umount succeeds only when everything is stored, and does not need the master for an idle mount.

The mount reaches the master through a proxy, which holds its changes back.
"""
import contextlib
import errno
import fcntl
import os
import re
import signal
from pathlib import Path

import pytest

from harness import Background, Forked, daemons, errno_of, run, wait_until
from harness.mount import Mount
from harness.mount import daemons_below
from harness.namespace import UMOUNT_HELPERS, Machine
from harness.proxy import FOREVER
from harness.waiting import PATIENCE
from stalling import PAST_A_STALL

NOBODY = 65534
LEFT = r"\d+ changes with 10 B of data are not stored yet"


class Rig:
    def __init__(self, cluster, folder):
        self.cluster = cluster
        self.proxy = cluster.proxy()
        self.machine = Machine(folder / "machine")
        self.source = f"{self.proxy.address}:/"
        self.point = folder / "mount point"
        self.point.mkdir()
        self.inside = Path(f"/proc/{self.machine.pid}/root{self.point}")
        self.run = self.machine.run
        self.observer = cluster.mount()
        (self.observer / "d").mkdir()
        os.chown(self.observer / "d", NOBODY, NOBODY)
        self.uid = 0
        self.supervisor = 0

    def mount(self, options="writebehind", uid=0):
        self.uid = uid
        if uid:
            credentials = self.cluster.token()
            for path in credentials, self.point:
                os.chown(path, uid, uid)
            options += f",user,credentials={credentials}"
        point = str(self.point).replace(" ", r"\040")
        self.machine.fstab.write_text(f"{self.source} {point} gfsfs {options} 0 0\n")
        self.run("mount", self.point, uid=uid)
        [self.supervisor] = daemons()
        self.shell("mkdir d/new; echo first >d/new/first; sync d/new")

    def shell(self, script):
        self.run("env", "-C", self.point, "sh", "-ec", script, uid=self.uid)

    def hold(self):
        return self.proxy.hold_request("/v1/change", times=FOREVER)

    def write(self):
        self.shell("for n in 1 2 3 4 5; do echo $n >d/new/$n; done")

    def queue(self):
        held = self.hold()
        self.write()
        held.wait()
        return held

    def umount(self, *words, status=0, uid=None):
        return self.run("umount", *words, self.point, status=status,
                        uid=self.uid if uid is None else uid).stderr

    @property
    def mounted(self):
        return bool(self.machine.mounts_at(self.point))

    def assert_waits_for(self, held, waiting):
        """Then cuts the daemon off, as a power cut would."""
        assert not waiting.done(0.5)
        held.release()
        waiting.result()
        self.proxy.cut()
        self.assert_stored()

    def assert_stored(self):
        found = {path.name: path.read_text() for path in (self.observer / "d/new").iterdir()}
        assert found == {"first": "first\n", **{name: f"{name}\n" for name in "12345"}}

    def replace_umount(self, before):
        """Runs a script between the helper's first question and the unmount."""
        folder = self.machine.sbin.parent
        run("cp", "/bin/umount", folder / "umount")
        (folder / "wrapper").write_text(
            f'#!/bin/sh\n[ "$1" != --internal-only ] || ({before})\nexec "{folder}/umount" "$@"\n')
        (folder / "wrapper").chmod(0o755)
        self.run("mount", "--bind", folder / "wrapper", "/bin/umount")

    def close(self):
        self.proxy.release_all()
        for pid in daemons():
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        self.machine.kill()


@pytest.fixture
def rig(start_cluster, scratch):
    rig = Rig(start_cluster(chunkservers=1, copies=1, session_timeout=PAST_A_STALL), scratch)
    yield rig
    rig.close()


def await_exit():
    wait_until(lambda: not daemons(), "the daemon to exit")


@pytest.mark.parametrize("command", [
    'umount "$0"',
    'umount "$0" -c',
    'cd "$0/.." && umount "mount point/"',
    'umount -R "$0"',
    'umount "$1"',
    'umount -a -t fuse.gfsfs',
])
def test_umount_waits_for_the_queue(rig, command):
    rig.mount()
    held = rig.queue()
    rig.assert_waits_for(held, Background(rig.run, "sh", "-c", command, rig.point, rig.source))
    assert not rig.mounted


@pytest.mark.parametrize("uid", [0, NOBODY])
def test_umount_waits_for_the_queue_of_a_users_mount(rig, uid):
    rig.mount(uid=NOBODY)
    rig.assert_waits_for(rig.queue(), Background(lambda: rig.umount(uid=uid)))
    assert not rig.mounted


def test_umount_waits_even_if_no_helper_is_installed(rig):
    for name in UMOUNT_HELPERS:
        (rig.machine.sbin / name).unlink()
    rig.mount()
    rig.assert_waits_for(rig.queue(), Background(rig.umount))


def test_umount_waits_from_another_namespace(rig):
    rig.mount()
    helper = rig.machine.sbin.parent / "umount.gfsfs"
    helper.symlink_to(rig.machine.sbin.parent / "bin/gfsfs")
    rig.assert_waits_for(rig.queue(), Background(
        run, "unshare", "--net", helper, rig.point, "-N", f"/proc/{rig.machine.pid}/ns/mnt"))
    assert not rig.mounted


def test_umount_of_a_bind_mount_waits_and_leaves_the_other_serving(rig, scratch):
    rig.mount()
    (scratch / "bound").mkdir()
    rig.run("mount", "--bind", rig.point / "d", scratch / "bound")
    held = rig.queue()
    waiting = Background(rig.run, "umount", scratch / "bound")
    assert not waiting.done(0.5)
    held.release()
    waiting.result()
    rig.shell("echo more >d/more")
    rig.umount()
    rig.assert_stored()


@pytest.mark.parametrize("uid", [0, NOBODY])
def test_umount_waits_for_writes_that_race_with_it(rig, scratch, uid):
    rig.mount(uid=uid)
    (scratch / "gate").mkdir()
    (scratch / "gate").chmod(0o777)
    rig.replace_umount(f'cd "{scratch}/gate"; touch asked; until [ -e go ]; do sleep 0.02; done')
    if uid:  # a script cannot be setuid, so the copy is
        (rig.machine.sbin.parent / "umount").chmod(0o4755)
    waiting = Background(rig.umount)
    wait_until((scratch / "gate/asked").exists)
    held = rig.queue()
    (scratch / "gate/go").touch()
    wait_until(lambda: not rig.mounted, "the unmount")
    rig.assert_waits_for(held, waiting)


@pytest.mark.parametrize("options", ["writebehind", "writebehind,soft"])
def test_a_failed_umount_says_what_is_left_and_keeps_the_mount(rig, options):
    rig.mount(f"{options},timeout=1s")
    held = rig.queue()
    assert re.search(f"stays mounted: after 1s, {LEFT}; .*gfsfs status", rig.umount(status=32))
    assert rig.mounted
    held.release()
    wait_until(lambda: rig.run("umount", rig.point, status=None).returncode == 0)
    rig.assert_stored()


def write_and_die(rig):
    def writer():
        os.write(os.open(rig.inside / "d/new/first", os.O_WRONLY), b"again\n")
        os.kill(os.getpid(), signal.SIGKILL)

    assert Forked(writer).done(PATIENCE)


def test_umount_waits_for_the_buffered_writes_of_a_killed_program(rig):
    rig.mount("timeout=1s")
    held = rig.hold()
    write_and_die(rig)
    assert "1 change with 6 B of data is not stored yet" in rig.umount(status=32)
    held.release()
    wait_until(lambda: rig.run("umount", rig.point, status=None).returncode == 0)
    assert (rig.observer / "d/new/first").read_text() == "again\n"


@pytest.mark.parametrize("flag", ["-l", "-f"])
def test_lazy_and_force_detach_and_say_what_is_left(rig, flag):
    rig.mount()
    held = rig.queue()
    assert re.search(f"is unmounted, but {LEFT}", rig.umount(flag, status=32))
    assert not rig.mounted
    held.release()
    await_exit()
    rig.assert_stored()


@pytest.mark.parametrize("how", ["fusermount3", "SIGTERM"])
def test_without_umount_the_daemon_stores_the_queue_before_it_exits(rig, how):
    rig.mount(uid=NOBODY)
    held = rig.queue()
    if how == "SIGTERM":
        os.kill(rig.supervisor, signal.SIGTERM)
    else:
        rig.run("fusermount3", "-u", rig.point, uid=NOBODY)
    wait_until(lambda: not rig.mounted, "the unmount")
    rig.assert_waits_for(held, Background(await_exit))


def test_a_busy_mount_stays_mounted_and_working(rig):
    rig.mount()
    with open(rig.inside / "d/open", "w", buffering=1) as file:
        file.write("before\n")
        assert "busy" in rig.umount(status=32)
        rig.write()
        file.write("during\n")
        assert rig.umount("-l") == ""
        file.write("after\n")
    await_exit()
    rig.assert_stored()
    assert (rig.observer / "d/open").read_text() == "before\nduring\nafter\n"


@pytest.mark.parametrize("told", [False, True])
def test_umount_fails_over_a_loss_that_nobody_was_told_of(rig, told):
    rig.mount()
    held = rig.queue()
    rig.cluster.call("/v1/sessions/evict", session=held.wait()["session"])
    held.release()
    if told:
        rig.run("gfsfs", "sync", rig.point, status=1)
    assert ("changes were lost" in rig.umount(status=0 if told else 32)) != told
    assert not rig.mounted


def test_umount_fails_over_lost_writes_that_were_never_synced(rig):
    rig.mount("hard")
    fd = os.open(rig.inside / "d/new/first", os.O_WRONLY)
    fcntl.flock(fd, fcntl.LOCK_EX)  # writes under a lock are lost with the session
    held = rig.hold()
    os.write(fd, b"lost")
    rig.cluster.call("/v1/sessions/evict", session=held.wait()["session"])
    held.release()
    assert errno_of(os.close, fd) == errno.EIO
    assert "changes were lost" in rig.umount(status=32)


def test_a_dead_daemons_mount_is_cleared_away_with_a_warning(rig):
    rig.mount()
    os.kill(rig.supervisor, signal.SIGKILL)
    await_exit()
    assert "its daemon has died" in rig.umount()
    assert not rig.mounted


def test_force_does_not_hang_on_a_stopped_daemon(rig):
    rig.mount()
    os.kill(*daemons_below(rig.supervisor), signal.SIGSTOP)
    assert "did not say whether" in rig.umount("-f")
    assert not rig.mounted


def test_once_umount_has_returned_the_session_is_closed(rig):
    rig.mount()
    held = rig.proxy.hold_request("/v1/sessions/close")
    waiting = Background(rig.umount)
    held.wait()
    assert not waiting.done(0.2)
    held.release()
    waiting.result()


def cut_off(rig, how):
    """Afterwards neither the kernel nor the daemon knows the root's attributes."""
    os.chown(rig.observer, NOBODY - 1, NOBODY - 1)
    os.chmod(rig.observer, 0o755)
    if how == "unreachable":
        rig.proxy.cut()
    else:
        getattr(rig.cluster.master, how)()


@pytest.mark.parametrize("how,ending,options", [
    ("kill", "", "writebehind"), ("pause", "", "soft"), ("unreachable", "/", "hard")])
def test_an_idle_mount_unmounts_while_the_master_is_away(rig, how, ending, options):
    rig.mount(options)
    cut_off(rig, how)
    assert rig.run("umount", f"{rig.point}{ending}").stderr == ""
    assert not rig.mounted
    await_exit()


def test_other_programs_get_no_old_attributes_while_the_master_is_away(rig):
    rig.mount()
    with open(rig.inside / "d/new/first"):
        cut_off(rig, "unreachable")
        assert "busy" in rig.umount(status=32)
        stat = Background(os.stat, rig.inside)
        assert not stat.done(1.5)
        rig.proxy.release_all()
        assert stat.result().st_uid == NOBODY - 1


@pytest.mark.plain  # LeakSanitizer cannot work with the /proc of another pid namespace
def test_umount_from_outside_the_daemons_pid_namespace(rig):
    """The daemon cannot tell it from other programs, and gives up only when its leases run out."""
    mount = Mount(rig.point, rig.source, [])
    mount.prefix = ["unshare", "--pid", "--fork", "--kill-child"]
    rig.cluster.mounts.append(mount)
    mount.start()
    cut_off(rig, "unreachable")
    run("umount", mount)
    assert mount.wait() == 0
