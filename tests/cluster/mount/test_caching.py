"""What is unchanged costs no request, and what another mount changes shows at once."""
import itertools
import mmap
import os
import random
import signal
import time

import pytest

from harness import Forked, wait_until


@pytest.fixture
def fresh(shared_cluster):
    """A mount to count requests on. A shared one has chores left from earlier tests."""
    return shared_cluster.mount()


def requests(mount):
    counters = mount.counters()
    return counters.master_requests + counters.chunk_reads


@pytest.mark.parametrize("look", [
    lambda d: (d / "f").stat(),
    lambda d: (d / "absent").exists(),
    lambda d: [entry.stat(follow_symlinks=False) for entry in os.scandir(d)],
    lambda d: (d / "f").read_bytes(),
    lambda d: os.readlink(d / "link"),
    lambda d: os.getxattr(d / "f", "user.k"),
], ids=["stat", "failed-lookup", "listing", "read", "readlink", "xattr"])
def test_looking_again_costs_no_request(a, fresh, look):
    (a / "f").write_bytes(os.urandom(100_000))
    os.setxattr(a / "f", "user.k", b"v")
    os.symlink("f", a / "link")
    b = fresh / a.name
    first = look(b)
    before = requests(fresh)
    assert [look(b) for _ in range(5)] == [first] * 5
    assert requests(fresh) == before


def test_a_mounts_own_changes_keep_its_cache(a, fresh):
    a = fresh / a.name
    (a / "d").mkdir()
    for name in "xyz":
        (a / "d" / name).write_text(name)
    (a / "d" / "x").rename(a / "d" / "w")
    (a / "d" / "y").unlink()
    before = fresh.counters().master_requests
    assert {path.name: path.read_text() for path in (a / "d").iterdir()} == {"w": "x", "z": "z"}
    assert fresh.counters().master_requests == before


def test_a_listing_brings_what_reading_small_files_needs(a, fresh):
    for i in range(200):
        (a / str(i)).write_text(str(i))
    b = fresh / a.name
    b.stat()
    before = fresh.counters()
    assert all(path.read_text() == path.name for path in b.iterdir())
    after = fresh.counters()
    assert after.master_requests - before.master_requests <= 3
    assert after.chunk_reads - before.chunk_reads <= 50


def test_a_renamed_directory_is_gone_at_once(a, b):
    (a / "0" / "sub").mkdir(parents=True)
    for i in range(40):
        assert (b / str(i) / "sub").is_dir()
        (a / str(i)).rename(a / str(i + 1))
        assert not (b / str(i) / "sub").exists()


def test_two_mounts_that_remove_each_others_cached_names_do_not_deadlock(a, b):
    def churn(root, mine, theirs):
        for _ in range(15):
            (root / mine).mkdir()
            (root / theirs).exists()
            (root / mine).rmdir()

    for process in [Forked(churn, a, "x", "y"), Forked(churn, b, "y", "x")]:
        process.result()
    assert os.listdir(a) == os.listdir(b) == []


def test_new_bytes_show_even_if_size_and_mtime_are_the_same(a, b):
    for i in range(20):
        (a / "f").write_text(f"{i:04}")
        os.utime(a / "f", ns=(1, 1))
        assert (b / "f").read_text() == f"{i:04}"


def test_open_descriptors_and_mappings_follow_another_mounts_writes(a, b):
    (a / "f").write_bytes(b"0000")
    with open(b / "f", "rb") as file, mmap.mmap(file.fileno(), 4, prot=mmap.PROT_READ) as mapping:
        for i in range(10):
            with open(a / "f", "r+b") as writer:
                writer.write(b"%04d" % i)
            wait_until(lambda: mapping[:] == b"%04d" % i == os.pread(file.fileno(), 4, 0))


def test_a_file_that_is_rewritten_elsewhere_never_reads_as_zeros(a, b, soak):
    def rewrite():
        for i in range(3000 if soak else 200):
            (a / "f").write_bytes(b"x" * (i * 997 % 20_000))

    (a / "f").touch()
    writer = Forked(rewrite)
    with open(b / "f", "rb") as held:
        while not writer.done():
            assert b"\0" not in (b / "f").read_bytes()
            assert b"\0" not in os.pread(held.fileno(), 30_000, 0)
    writer.result()


@pytest.mark.plain
def test_the_cache_stays_within_its_limit(shared_cluster, a, b):
    for i in range(1500):
        os.mknod(a / str(i))
    small = shared_cluster.mount("metadata_cache=64KiB")
    assert sum(entry.stat().st_nlink for entry in os.scandir(small / a.name)) == 1500
    assert small.counters().cached_bytes <= 64 << 10
    for i in range(0, 1500, 50):
        (a / str(i)).chmod(0o400)
        assert (small / a.name / str(i)).stat().st_mode & 0o777 == 0o400


def test_forgotten_inodes_are_freed(a, mounts):
    before = mounts[0].counters().cached_inodes
    for i in range(100):
        (a / str(i)).write_text("x")
        (a / str(i)).unlink()
    wait_until(lambda: mounts[0].counters().cached_inodes <= before)


def test_removing_a_directorys_files_recalls_them_together(cluster):
    proxy = cluster.proxy()
    remover, looker = cluster.mount(), cluster.mount(via=proxy)
    for i in range(20):
        (remover / str(i)).touch()
    inodes = {entry.stat().st_ino for entry in os.scandir(looker)}
    (remover / "0").unlink()

    def released():
        os.listdir(remover)
        (remover / "prod").touch()
        (looker / "prod").stat()
        (remover / "prod").chmod(0o600)  # a recall, whose answer brings the waiting releases
        return {release["ino"] for _, body in list(proxy.seen)
                for release in body.get("releases", [])}

    wait_until(lambda: inodes <= released())


@pytest.mark.soak
def test_pauses_of_a_mount_bring_no_error_or_zeros_from_a_shrinking_file(cluster):
    writing, reading = cluster.mount(), cluster.mount()
    stop = writing / "stop"

    def resize():
        with open(writing / "f", "r+b", buffering=0) as file:
            for i in itertools.takewhile(lambda _: not stop.exists(), itertools.count()):
                os.pwrite(file.fileno(), b"x" * 2_500_000, 0)
                os.fsync(file.fileno())
                time.sleep(0.005)
                file.truncate(i * 99_991 % 900_000)

    def read():
        fd = os.open(reading / "f", os.O_RDONLY)
        while not stop.exists():
            for at in range(0, 3 << 20, 1 << 20):
                assert b"\0" not in os.pread(fd, 1 << 20, at)

    (writing / "f").touch()
    programs = [Forked(resize), Forked(read)]
    for _ in range(100):
        time.sleep(random.uniform(0.02, 0.1))
        reading.send(signal.SIGSTOP)
        time.sleep(0.6)
        reading.resume()
    stop.touch()
    for program in programs:
        program.result()
