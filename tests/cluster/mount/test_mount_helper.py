"""Mounting as mount(8) and fstab do it, in a private mount namespace."""
import os
import signal
import socket
from pathlib import Path

import pytest

from harness import daemons, gfsfs, run, wait_until
from harness.namespace import HELPERS, Machine
from harness.process import BIN

NOBODY = 65534


@pytest.fixture
def machine(scratch):
    machine = Machine(scratch / "machine")
    yield machine
    machine.kill()


@pytest.fixture
def point(scratch):
    path = scratch / "mount point"
    path.mkdir()
    return path


@pytest.fixture
def source(shared_cluster, a):
    """A directory of the shared cluster that holds the file `hello`."""
    (a / "hello").write_text("world")
    return shared_cluster.target(f"/{a.name}")


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]


def write_fstab(machine, source, point, options, kind="fuse.gfsfs"):
    escaped = str(point).replace(" ", r"\040")
    machine.fstab.write_text(f"{source} {escaped} {kind} {options} 0 0\n")


def assert_serves_until_unmounted(machine, point, uid=0):
    assert machine.run("cat", point / "hello", uid=uid).stdout == "world"
    wait_until(lambda: len(daemons()) == 1, "any daemon that was refused to exit")
    machine.run("umount", point, uid=uid)
    wait_until(lambda: not daemons(), "the daemon to exit")
    assert not machine.mounts_at(point)


@pytest.mark.parametrize("kind", ["fuse.gfsfs", "gfsfs"])
def test_mount_a_twice_mounts_once(machine, source, point, kind):
    write_fstab(machine, source, point, "defaults,_netdev,nofail,x-systemd.automount", kind)
    for _ in range(2):
        assert machine.run("mount", "-a").stderr == ""
    [entry] = machine.mounts_at(point)
    assert (entry.source, entry.type) == (source, "fuse.gfsfs")
    assert "already mounted" in machine.run("mount", point, status=32).stderr
    assert_serves_until_unmounted(machine, point)


def test_mount_fuse3_finds_gfsfs_without_a_helper(machine, source, point):
    for name in HELPERS:
        (machine.sbin / name).unlink()
    machine.run("mount", "-t", "fuse.gfsfs", "-o", "noatime", source, point)
    assert_serves_until_unmounted(machine, point)


def test_a_list_of_masters_and_a_host_name_stay_as_written(machine, source, point, closed_port):
    source = f"127.0.0.1:{closed_port},{source.replace('127.0.0.1', 'localhost')}"
    machine.run("mount", "-t", "gfsfs", source, point)
    assert machine.mounts_at(point)[0].source == source
    assert "hello" in machine.run("gfsfs", "where", point / "hello").stdout
    assert_serves_until_unmounted(machine, point)


def test_a_cluster_on_ipv6(machine, start_cluster, point):
    cluster = start_cluster(chunkservers=0, listen="[::1]:0", copies=1)
    cluster.add_chunkserver()
    assert cluster.address.startswith("[::1]:")
    machine.run("mount", "-t", "fuse.gfsfs", cluster.target(), point)
    machine.run("sh", "-c", 'printf world > "$0/hello"', point)
    assert_serves_until_unmounted(machine, point)


def test_standard_options_reach_the_kernel(machine, source, point):
    machine.run("mount", "-t", "fuse.gfsfs", source, point, "-o",
                "ro,nosuid,dev,noexec,noatime,nodiratime,lazytime,allow_other,noauto,soft")
    options = set(machine.mounts_at(point)[0].options)
    assert {"ro", "nosuid", "noexec", "noatime", "allow_other", "default_permissions"} <= options
    assert "nodev" not in options
    assert "Read-only" in machine.run("touch", point / "new", status=1).stderr


def test_a_typo_is_refused_by_name_unless_sloppy(machine, source, point):
    arguments = ["-t", "fuse.gfsfs", source, point, "-o", "noatiem"]
    refused = machine.run("mount", *arguments, status=1)
    assert '"noatiem"; did you mean noatime?' in refused.stderr
    assert not machine.mounts_at(point) and not daemons()
    machine.run("mount", "-s", "-n", *arguments)
    assert_serves_until_unmounted(machine, point)


def test_a_fake_mount_only_says_what_it_would_do(machine, point, closed_port):
    said = machine.run("mount", "-fv", "-t", "gfsfs", f"127.0.0.1:{closed_port}:/", point)
    assert "would mount" in said.stdout
    assert not machine.mounts_at(point) and not daemons()


@pytest.mark.parametrize("in_fstab", [False, True])
def test_remount_changes_the_existing_mount(machine, source, point, in_fstab):
    if in_fstab:
        write_fstab(machine, source, point, "nosuid,_netdev")
    machine.run("mount", "-t", "fuse.gfsfs", "-o", "nosuid", source, point)
    before = daemons()
    assert machine.run("mount", "-o", "remount,ro", point).stderr == ""
    [entry] = machine.mounts_at(point)
    assert {"ro", "nosuid"} <= set(entry.options)
    assert "Read-only" in machine.run("touch", point / "new", status=1).stderr
    machine.run("mount", "-o", "remount,rw", point)
    machine.run("touch", point / "new")

    said = machine.run("gfsfs", "mount", source, point, "-o", "remount,noexec,soft")
    assert "soft stays as it was" in said.stderr
    assert {"rw", "nosuid", "noexec"} <= set(machine.mounts_at(point)[0].options)
    assert daemons() == before


def test_a_mount_by_root_serves_all_users_with_permissions_enforced(machine, source, point, a):
    (a / "secret").touch(0o600)
    machine.run("mount", "-t", "fuse.gfsfs", source, point)
    assert machine.run("cat", point / "hello", uid=NOBODY).stdout == "world"
    for command in ("cat", point / "secret"), ("touch", point / "new"):
        assert "Permission denied" in machine.run(*command, uid=NOBODY, status=1).stderr


@pytest.fixture
def own(shared_cluster):
    """The option that names credentials of the user NOBODY."""
    credentials = shared_cluster.token()
    os.chown(credentials, NOBODY, NOBODY)
    return f"credentials={credentials}"


def test_an_ordinary_user_can_mount_on_a_folder_of_their_own(machine, source, point, own):
    refused = machine.run("gfsfs", "mount", source, point, "-o", own, uid=NOBODY, status=1)
    assert "no write access to mountpoint" in refused.stderr
    os.chown(point, NOBODY, NOBODY)
    machine.run("gfsfs", "mount", source, point, "-o", own, uid=NOBODY)
    options = machine.mounts_at(point)[0].options
    assert "nosuid" in options and "allow_other" not in options
    assert_serves_until_unmounted(machine, point, uid=NOBODY)


def test_an_fstab_entry_with_user_lets_a_user_mount(machine, source, point, own):
    os.chown(point, NOBODY, NOBODY)
    write_fstab(machine, source, point, f"noauto,user,{own}")
    machine.run("mount", point, uid=NOBODY)
    assert "noexec" in machine.mounts_at(point)[0].options
    assert_serves_until_unmounted(machine, point, uid=NOBODY)


def test_each_failure_names_its_cause_and_leaves_nothing(machine, source, point, closed_port):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for what, where, cause in [
            (f"127.0.0.1:{closed_port}:/", point, "refused"),
            (f"127.0.0.1:{silent.getsockname()[1]}:/", point, "check that gfsfs-master listens"),
            (f"{source}/missing", point, "missing"),
            (f"{source}/hello", point, "ot a directory"),
            (source, point / "missing", "create the mount point"),
            (source, machine.fstab, "is not a directory"),
        ]:
            patience = "1m" if what.startswith(source) else "1s"
            failed = machine.run("mount", "-t", "fuse.gfsfs", "-o", f"connect_timeout={patience}",
                                 what, where, status=32)
            assert cause in failed.stderr.replace(f"{what} on {where}", "")
            assert not machine.mounts_at(where)
            wait_until(lambda: not daemons(), "the daemon to exit")


def test_a_missing_fuse_device_is_named(machine, point, closed_port):
    machine.run("rm", "/dev/fuse")
    failed = machine.run("mount", "-t", "gfsfs", f"127.0.0.1:{closed_port}:/", point, status=32)
    assert "modprobe fuse" in failed.stderr


def test_bg_keeps_trying_behind_the_boot_and_mounts_once(machine, start_cluster, point):
    cluster = start_cluster(chunkservers=1, copies=1)
    cluster.master.stop()
    write_fstab(machine, cluster.target(), point, "bg,_netdev,connect_timeout=100ms")
    for _ in range(2):
        assert "in the background" in machine.run("mount", "-a").stderr
    assert not machine.mounts_at(point)
    cluster.master.start()
    wait_until(lambda: machine.mounts_at(point) and len(daemons()) == 1, "one mount")
    assert len(machine.mounts_at(point)) == 1
    machine.run("sh", "-c", 'printf world > "$0/hello"', point)
    assert_serves_until_unmounted(machine, point)


def test_bg_with_the_master_up_is_an_ordinary_mount(machine, source, point):
    machine.run("mount", "-t", "gfsfs", "-o", "bg", f"{source}/missing", point, status=32)
    wait_until(lambda: not daemons(), "the daemon to exit")
    assert machine.run("mount", "-t", "gfsfs", "-o", "bg", source, point).stderr == ""
    assert_serves_until_unmounted(machine, point)


def test_the_daemon_keeps_nothing_of_its_caller(machine, source, point):
    machine.run("bash", "-c", 'cd /usr; said=$(gfsfs mount "$0" "$1" 2>&1 7>&1)', source, point)
    [pid] = daemons()
    assert os.getsid(pid) == pid
    assert os.readlink(f"/proc/{pid}/cwd") == "/"
    os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not daemons(), "the daemon to exit")
    assert not machine.mounts_at(point)


def test_the_daemon_logs_to_syslog_or_to_a_file(machine, point, closed_port, scratch):
    mount = ["mount", "-t", "gfsfs", f"127.0.0.1:{closed_port}:/", point, "-o"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(machine.syslog))
        machine.run(*mount, "bg")
        assert b"is waiting for its master" in syslog.recv(4096)
    machine.run(*mount, f"bg,log_file={scratch}/mount.log")
    assert "is waiting for its master" in (scratch / "mount.log").read_text()
    point.rmdir()
    wait_until(lambda: not daemons(), "the daemons to give up on a mount point that is gone")


def test_install_honours_destdir_and_puts_the_helpers_where_mount_looks(scratch):
    run("cmake", "--install", BIN.parent, "--prefix", "/opt/gfsfs", env={"DESTDIR": str(scratch)})
    programs = scratch / "opt/gfsfs/bin"
    assert sorted(os.listdir(programs)) == ["gfsfs", "gfsfs-chunkd", "gfsfs-master"]
    for name in HELPERS:
        helper = scratch / Path("/sbin").resolve().relative_to("/") / name
        assert helper.resolve() == programs / "gfsfs"
        assert run(helper, "--version").stdout.split()[1] == gfsfs("--version").stdout.split()[1]
