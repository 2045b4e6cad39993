"""The kernel keeps names of files for seconds, and another mount's change shows all the same."""
import contextlib
import errno
import itertools
import os
import platform
import time

import pytest

from harness import Background, errno_of, run, wait_until
from harness.cluster import reserve_port
from scraping import Exporter, scrape

NAMES_LAST = [*map(int, platform.release().split(".")[:2])] >= [6, 18]
PAST_A_BRIEF_NAME, BEFORE_A_LASTING_ONE = 0.25, 3  # seconds
ACL = "system.posix_acl_access"


def count_calls(cluster, names, *options):
    """Returns a new mount, and what counts those calls of its kernel."""
    with reserve_port() as port:
        exporter = Exporter(port.getsockname()[1])
        mount = cluster.mount(f"metrics={exporter.address}", *options)

    def calls():
        now = scrape(exporter)
        return sum(now.get(f'gfsfs_mount_call_duration_seconds_count{{call="{name}"}}', 0)
                   for name in names)

    return mount, calls


def test_a_new_file_comes_with_its_attributes_and_they_can_be_recalled(shared_cluster, a):
    mount, calls = count_calls(shared_cluster, ["getattr"])
    numbers = itertools.count()

    def create():
        return os.open(mount / a.name / str(next(numbers)), os.O_CREAT | os.O_WRONLY, 0o600)

    def cost():
        before = calls()
        for _ in range(10):
            os.close(create())
        return calls() - before

    for i in range(5):
        fd = create()
        (a / str(i)).chmod(0o400)
        assert os.fstat(fd).st_mode & 0o777 == 0o400
        os.close(fd)
    wait_until(lambda: cost() < 5, "a round without a stall")


@pytest.mark.parametrize("options", ["", "old_kernel"])
def test_a_second_look_asks_for_no_name_and_no_acl(shared_cluster, a, options):
    mount, calls = count_calls(shared_cluster, ["lookup", "getxattr"], *options.split())
    numbers = itertools.count()

    def cost_of_second_look():
        folder = a / str(next(numbers))
        folder.mkdir()
        for i in range(20):
            os.mknod(folder / str(i))
        for _ in range(2):
            before = calls()
            for path in (mount / a.name / folder.name).iterdir():
                assert errno_of(os.getxattr, path, ACL) and path.stat().st_nlink == 1
            time.sleep(PAST_A_BRIEF_NAME)
        return calls() - before

    if NAMES_LAST and not options:
        wait_until(lambda: cost_of_second_look() < 10, "a round without a stall")
    else:
        assert cost_of_second_look() >= 10


def test_changes_show_at_once_after_a_listing_has_left_the_attributes_out(a, b):
    for name in "removed", "moved", "replaced", "guarded", "new":
        (a / name).write_text(name)
    os.symlink("old", a / "link")
    for _ in range(2):
        run("ls", "-l", b)
    run("setfacl", "-m", "u:9:r", a / "guarded")
    assert os.getxattr(b / "guarded", ACL) == os.getxattr(a / "guarded", ACL)
    (a / "removed").unlink()
    (a / "moved").rename(a / "there")
    (a / "new").rename(a / "replaced")
    (a / "link").unlink()
    os.symlink("there", a / "link")
    assert not any((b / name).exists() for name in ("removed", "moved", "new"))
    assert [(b / name).read_text() for name in ("replaced", "link")] == ["new", "moved"]


def test_a_name_is_recalled_where_this_mount_has_moved_it(a, b):
    for name in "from", "to":
        (a / name).mkdir()
    (a / "from/f").touch()
    with open(b / "from/f"):
        (b / "from/f").rename(b / "to/g")
        (a / "to/g").unlink()
        assert not (b / "to/g").exists()


class Rig:
    """`near` goes through the proxy, and `far` straight to the master."""

    def __init__(self, cluster):
        self.proxy = cluster.proxy()
        self.mount, self.other = cluster.mount(via=self.proxy), cluster.mount()
        self.numbers = itertools.count()

    def next_directory(self):
        name = str(next(self.numbers))
        self.near, self.far = self.mount / name, self.other / name
        for folder in self.far, self.far / "sub":
            folder.mkdir()
        for name in "f", "new":
            (self.far / name).write_text(name)

    def hold(self, kind, function, *arguments):
        """Returns what lets the call go on, which has the directory's lock until then."""
        request = self.proxy.hold_request("/v1/change", containing=f'"{kind}"')
        call = Background(errno_of, function, *arguments)
        request.wait()
        return lambda: (request.release(), call.result())[1]


@pytest.fixture
def rig(cluster):
    return Rig(cluster)


def look_early(path):
    """Gives a stale name its chance to be found, while the directory is still locked."""
    looker = Background(path.exists)
    looker.done(0.1)
    return looker


@pytest.mark.parametrize("in_use", [False, True], ids=["pruned", "barred"])
def test_a_removal_waits_neither_for_a_call_in_the_directory_nor_for_the_expiry(rig, in_use):
    def is_prompt():
        rig.next_directory()
        began = time.monotonic()
        with open(rig.near / "f") if in_use else contextlib.nullcontext((rig.near / "f").stat()):
            finish = rig.hold("create", os.mkdir, rig.near / "first")
            queued = Background(os.mkdir, rig.near / "second") if not in_use else None
            (rig.far / "f").unlink()
            looker = look_early(rig.near / "f")
            assert finish() is None and not looker.result()
            if queued:
                queued.result()
        return time.monotonic() - began < BEFORE_A_LASTING_ONE

    wait_until(is_prompt, "a round without a stall")


def test_a_barred_name_stays_barred_when_a_rename_takes_it_along(rig):
    rig.next_directory()
    with open(rig.near / "f"):
        finish = rig.hold("rename", os.rename, rig.near / "f", rig.near / "sub/g")
        (rig.far / "new").rename(rig.far / "f")
        assert finish() is None
        assert (rig.near / "sub/g").read_text() == "new" and not (rig.near / "f").exists()


def test_a_successor_keeps_a_name_barred(rig):
    rig.next_directory()
    with open(rig.near / "f"):
        request = rig.proxy.hold_request("/v1/change", containing='"create"', times=1000)
        maker = Background(os.mkdir, rig.near / "d")
        request.wait()
        (rig.far / "f").unlink()
        rig.mount.crash()
        looker = look_early(rig.near / "f")
        request.release()
    assert not looker.result()
    maker.result()


def test_a_new_master_takes_the_names_back_and_leaves_open_files_their_paths(cluster, rig):
    rig.next_directory()
    with open(rig.near / "f") as file:
        (rig.near / "new").stat()
        cluster.leader().restart()
        (rig.far / "sub").rmdir()
        assert os.readlink(f"/proc/self/fd/{file.fileno()}") == str(rig.near / "f")
        for name in "f", "new":
            (rig.far / name).unlink()
            assert not (rig.near / name).exists()


def test_two_mounts_that_remove_the_same_files_each_see_them_gone(a, b):
    def remove(folder, names):
        for name in names:
            code = errno_of(os.unlink, folder / name)
            assert code in (None, errno.ENOENT)
            # After ENOENT, the other mount's own unlink may not have returned yet.
            assert not any((each / name).exists() for each in ([folder] if code else [a, b]))

    names = [str(i) for i in range(12)]
    for name in names:
        os.mknod(a / name)
    for folder in a, b:
        run("ls", "-l", folder)
    for remover in [Background(remove, folder, part) for folder in (a, b)
                    for part in (names, names[::-1])]:
        remover.result()
    assert not any((folder / name).exists() for folder in (a, b) for name in names)
