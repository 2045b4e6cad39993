"""What containers need: unnamed files, whiteouts, overlayfs and user namespaces."""
import contextlib
import errno
import os
import stat
import struct
from pathlib import Path

import pytest
from syscalls import RENAME_NOREPLACE, RENAME_WHITEOUT, give_name, rename

from harness import Process, errno_of, gfsfs, run, wait_until
from harness.namespace import Machine
from recovering import ALICE, BOB, assert_sound, live_bytes, picture, plant, run_as

both_kinds = pytest.mark.parametrize("mount_options", ["", "writebehind"])


def unnamed(folder, flags=0):
    return open(os.open(folder, os.O_TMPFILE | os.O_RDWR | flags, 0o666), "r+b", buffering=0)


@both_kinds
def test_an_unnamed_file_appears_whole_in_any_directory(shared_cluster, a, b):
    (a / "d").mkdir()
    with unnamed(a) as file, unnamed(a, os.O_EXCL) as nameless:
        file.write(b"whole")
        os.setxattr(file.fileno(), "user.x", b"y")
        assert os.listdir(b) == ["d"] and os.fstat(file.fileno()).st_nlink == 0
        assert errno_of(give_name, nameless.fileno(), a / "never") == errno.ENOENT
        assert errno_of(give_name, file.fileno(), a / "d") == errno.EEXIST
        give_name(file.fileno(), a / "d/f")
        assert (b / "d/f").read_bytes() == b"whole"
        file.write(b", and more")
    assert (b / "d/f").read_bytes() == b"whole, and more"
    info = (b / "d/f").stat()
    assert (info.st_nlink, info.st_mode & 0o777) == (1, 0o644)
    assert os.getxattr(b / "d/f", "user.x") == b"y"
    assert_sound(shared_cluster)


def test_an_unnamed_file_outlives_the_master_and_goes_with_its_last_close(start_cluster):
    cluster = start_cluster(trash_time="1h")
    mount = cluster.mount()
    with unnamed(mount) as kept:
        kept.write(b"k" * 1000)
        with unnamed(mount) as dropped:
            dropped.write(b"d" * 50_000)
            os.fsync(dropped.fileno())
            cluster.master.restart()
            assert os.pread(dropped.fileno(), 1, 0) == b"d"
        os.fsync(kept.fileno())
        wait_until(lambda: live_bytes(cluster) == 1000, "the closed file to be destroyed")
        give_name(kept.fileno(), mount / "f")
    assert (cluster.mount() / "f").read_bytes() == b"k" * 1000
    assert_sound(cluster)


def test_an_unnamed_file_gets_no_name_that_passes_a_quota(a):
    gfsfs("quota", a, "--bytes", "10KiB")
    with unnamed(a) as file:
        file.write(bytes(20_000))
        os.fsync(file.fileno())
        assert errno_of(give_name, file.fileno(), a / "f") == errno.EDQUOT
        file.truncate(5000)
        give_name(file.fileno(), a / "f")


@both_kinds
def test_a_rename_can_leave_a_whiteout(shared_cluster, a, b):
    (a / "d").mkdir()
    for name in "f", "d/taken":
        (a / name).write_text(name)
    assert errno_of(rename, a / "f", a / "d/taken",
                    RENAME_WHITEOUT | RENAME_NOREPLACE) == errno.EEXIST
    rename(a / "f", a / "d/taken", RENAME_WHITEOUT)
    rename(a / "d", a / "e", RENAME_WHITEOUT)
    for side in a, b:
        assert sorted(os.listdir(side)) == ["d", "e", "f"] and (side / "e/taken").read_text() == "f"
        for name in "d", "f":
            info = (side / name).lstat()
            assert (info.st_mode, info.st_rdev) == (stat.S_IFCHR, 0)
    assert_sound(shared_cluster)


@contextlib.contextmanager
def overlay(lower, side, point):
    point.mkdir(exist_ok=True)
    run("mount", "-t", "overlay", "overlay", point, "-o",
        f"lowerdir={lower},upperdir={side}/upper,workdir={side}/work")
    try:
        yield point
    finally:
        run("umount", "--lazy", point)


def rearrange(root):
    with open(root / "text", "a") as file:
        file.write(" and second")
    os.rename(root / "sparse", root / "sub/moved")
    os.unlink(root / "sub/deep/large")
    os.rmdir(root / "sub/deep")
    (root / "sub/deep").mkdir()
    (root / "sub/deep/new").write_text("new")
    os.chmod(root / "empty", 0o700)


def without_times(root):
    return {name: row[:3] + row[4:] for name, row in picture(root).items()}


@both_kinds
def test_an_overlay_keeps_its_upper_layer_on_a_mount(a, b, scratch):
    lower, model = plant(scratch / "lower"), plant(scratch / "model")
    rearrange(model)
    for name in "upper", "work":
        (a / name).mkdir()
    with overlay(lower, a, scratch / "merged") as merged:
        rearrange(merged)
        assert without_times(merged) == without_times(model)
        # A name is cached for a tenth of a second, and a directory's for one.
        run("sleep", "1.2")
        assert without_times(merged) == without_times(model)
    with overlay(lower, b, scratch / "merged") as merged:
        assert without_times(merged) == without_times(model)


class Container(Process):
    """A user namespace with these id ranges, in which `folder` of the cluster is mounted."""

    def __init__(self, cluster, folder, scratch, ranges, options=""):
        super().__init__("container", scratch / "container.log")
        self.machine = Machine(scratch / "machine")
        self.point = scratch / "point"
        self.point.mkdir()
        self.launch(["nsenter", f"--target={self.machine.pid}", "--mount",
                     "unshare", "--user", "--mount", "sleep", "infinity"])
        wait_until(lambda: Path(f"/proc/{self.pid}/comm").read_text() == "sleep\n", "its start")
        for name in "uid_map", "gid_map":
            Path(f"/proc/{self.pid}/{name}").write_text(ranges)
        credentials = cluster.token().path
        for path in credentials, self.point:
            os.chown(path, ALICE, ALICE)
        self.shell(f"gfsfs mount {cluster.target('/' + folder.name)} {self.point} "
                   f"-o credentials={credentials},{options}")

    def shell(self, script, uid=0, status=0):
        return run("nsenter", f"--target={self.pid}", "--user", "--mount", f"--setuid={uid}",
                   f"--setgid={uid}", "sh", "-ec", f"cd {self.point}; {script}", status=status,
                   env={"PATH": "/usr/local/bin:/usr/bin:/bin"}).stdout

    def close(self):
        try:
            self.shell(f"cd /; umount {self.point}")
        finally:
            self.kill()
            self.machine.kill()


@pytest.fixture
def outside(start_cluster):
    """The master is Alice's, since on loopback no token goes to a port whose owner is unmapped."""
    cluster = start_cluster(0)
    cluster.master.kill()
    run("chown", "-R", ALICE, cluster.master.folder)
    cluster.master.prefix = ["setpriv", f"--reuid={ALICE}", "--inh-caps=+dac_override",
                             "--ambient-caps=+dac_override"]  # to reach the build
    cluster.master.start()
    folder = cluster.mount(credentials=cluster.token()) / "shared"
    folder.mkdir()
    return cluster, folder


@pytest.fixture
def container(outside, scratch):
    cluster, a = outside
    for name, owner, mode in ("home", ALICE, 0o755), ("open", 0, 0o1777), ("bobs", BOB, 0o770):
        (a / name).mkdir()
        os.chown(a / name, owner, owner)
        os.chmod(a / name, mode)
    run_as(BOB, "touch", a / "open/bobs")
    with contextlib.ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(
            contextlib.closing(Container(cluster, a, scratch, *arguments)))


def owner_of(path):
    return path.stat().st_uid, path.stat().st_gid


@pytest.mark.parametrize("ranges", [f"0 {ALICE} 1", f"0 {ALICE} 1\n1 100001 65535"])
def test_the_root_of_a_user_namespace_is_its_user_outside(container, outside, ranges):
    _, a = outside
    inside = container(ranges)
    assert inside.shell("touch home/f open/f; stat -c %u:%g home open/f open/bobs").split() == [
        "0:0", "0:0", "65534:65534"]
    assert owner_of(a / "home/f") == owner_of(a / "open/f") == (ALICE, ALICE)
    for forbidden in "touch f", "touch bobs/f", "ls bobs", "chmod 700 open", "rm -f open/bobs":
        inside.shell(f"! {forbidden}")


def test_other_ids_of_a_user_namespace_are_translated_too(container, outside):
    _, a = outside
    inside = container(f"0 {ALICE} 1\n1 100001 65535")
    inside.shell("mkdir -m 700 home/d; chown 7:8 home/d; touch home/d/roots; "
                 "setfacl -m u:9:rx,g:10:r home/d")
    inside.shell("touch home/d/own", uid=7)
    inside.shell("ls home/d; ! touch home/d/other", uid=9)
    assert [owner_of(a / "home" / name) for name in ("d", "d/roots", "d/own")] == [
        (100007, 100008), (ALICE, ALICE), (100007, 100007)]
    run("setfacl", "-m", f"u:{BOB}:r", a / "home/d")
    assert {"user:100009:r-x", "group:100010:r--"} < {*run("getfacl", a / "home/d").stdout.split()}
    assert "user:9:r-x\ngroup::" in inside.shell("getfacl -n home/d")

    capability = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
    inside.shell(f"setfattr -n security.capability -v 0x{capability.hex()} home/d/roots")
    assert os.getxattr(a / "home/d/roots", "security.capability") == struct.pack(
        "<6I", 0x03000001, 1 << 13, 0, 0, 0, ALICE)


def test_inner_ids_are_stored_as_they_are_on_request(container, outside):
    _, a = outside
    container(f"0 {ALICE} 1", "inner_ids").shell("touch f")
    assert owner_of(a / "f") == (0, 0)
