"""Each way to read and to write, against each change from another mount.
See docs/internals/kernel-cache.md.

test_changing_files.py has the same as races.
"""
import errno
import fcntl
import itertools
import mmap
import os
import random
import sqlite3

import pytest

import ways
from harness import Background, errno_of, run, wait_until

START = random.Random(1).randbytes(9000).replace(b"\0", b"\1")
pytestmark = pytest.mark.parametrize("mount_options", [
    "", "old_kernel", pytest.param("direct_io", marks=pytest.mark.plain),
    pytest.param("writebehind", marks=pytest.mark.plain),
    pytest.param("writebehind,old_kernel", marks=pytest.mark.soak)])


def change_with(path, function, *arguments):
    with open(path, "r+b", buffering=0) as file:
        function(file.fileno(), *arguments)


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


# Each is applied to a file on the other mount, and to one on a local disk for the right result.
CHANGES = {
    "append within the page": lambda path: append(path, b"B" * 100),
    "append pages": lambda path: append(path, b"B" * 7000),
    "overwrite": lambda path: change_with(path, ways.pwrite, 4000, b"B" * 4900),
    "write past the end": lambda path: change_with(path, ways.pwrite, 9200, b"B" * 100),
    "cut within the page": lambda path: os.truncate(path, 8500),
    "cut pages": lambda path: os.truncate(path, 100),
    "empty": lambda path: os.truncate(path, 0),
    "extend": lambda path: os.truncate(path, 15000),
    "rewrite shorter": lambda path: path.write_bytes(b"B" * 5000),
    "rewrite longer": lambda path: path.write_bytes(b"B" * 13000),
    "punch": lambda path: change_with(path, ways.punch, 3000, 5500),
}
OPENINGS = ["before", "before, locked", "after", "after, locked"]


class Case:
    """A file that one mount has read, another has changed, and the first has open."""

    serials = itertools.count()

    def __init__(self, a, b, scratch, change, opening):
        name = str(next(self.serials))
        self.here, self.there, self.model = a / name, b / name, scratch / name
        self.what = f"{change}; opened {opening}"
        self.fd = os.open(self.here, os.O_RDWR | os.O_CREAT)
        for fd in self.fd, os.open(self.model, os.O_RDWR | os.O_CREAT):
            os.write(fd, START)
            os.close(fd)
        self.fd = os.open(self.here, os.O_RDWR)
        assert ways.by_private_mapping(self.fd) == START
        if opening.startswith("after"):
            os.close(self.fd)
        CHANGES[change](self.there)
        CHANGES[change](self.model)
        if opening.startswith("after"):
            self.fd = os.open(self.here, os.O_RDWR)
        if opening.endswith("locked"):
            fcntl.flock(self.fd, fcntl.LOCK_EX)
        self.asks_first = opening != "before"

    def check(self, read):
        right = self.model.read_bytes()
        if read in ways.UNASKING and not self.asks_first:
            wait_until(lambda: self.is_whole(read(self.fd), right), self.what)
        else:
            assert read(self.fd) == right, f"{read.__name__}; {self.what}"

    def is_whole(self, data, right):
        assert right.startswith(data), self.what
        return data == right


def cases(soak, mount_options, *more):
    """All of them with --soak. Otherwise a third, which is another third in each mode."""
    every = list(itertools.product(CHANGES, OPENINGS, *more))
    return every if soak else random.Random(mount_options).sample(every, len(every) // 3)


def test_every_read_sees_every_change(a, b, scratch, soak, mount_options):
    for change, opening, read in cases(soak, mount_options, ways.READS):
        case = Case(a, b, scratch, change, opening)
        case.check(read)
        os.close(case.fd)


def test_every_write_keeps_every_change(a, b, scratch, soak, mount_options):
    reads = random.Random(1)
    for change, opening, write in cases(soak, mount_options, ways.WRITES):
        # In the old last page, past it, and inside the file.
        for offset in [9500, 17000, 8000] if soak else [reads.choice([9500, 9500, 17000, 8000])]:
            case = Case(a, b, scratch, change, opening)
            case.what += f"; {write.__name__} at {offset}"
            os.pread(case.fd, 8, 8192)  # the last page, with no question about the size
            write(case.fd, offset, b"C" * 100)
            change_with(case.model, ways.pwrite, offset, b"C" * 100)
            for read in reads.sample(ways.READS, 2):
                case.check(read)
            os.close(case.fd)
            assert case.there.read_bytes() == case.model.read_bytes(), case.what


@pytest.mark.parametrize("extend", [
    lambda fd: os.ftruncate(fd, 20000),
    lambda fd: os.posix_fallocate(fd, 0, 20000),
    lambda fd: os.pwrite(fd, b"C", 19999),
    lambda fd: ways.write_beside(fd, 19999, b"C"),
    os.fstat,
], ids=["ftruncate", "fallocate", "pwrite", "beside", "fstat"])
def test_the_padding_of_a_dirty_page_is_never_stored(a, b, extend):
    for i in range(5):
        (b / str(i)).write_bytes(b"A" * 100)
        with open(a / str(i), "r+b", buffering=0) as file, mmap.mmap(file.fileno(), 100) as mapping:
            mapping[0] = ord("m")
            append(b / str(i), b"B" * 100)
            mapping[1] = ord("m")
            extend(file.fileno())
            mapping.flush()
        assert (b / str(i)).read_bytes()[:200] == b"mm" + b"A" * 98 + b"B" * 100


def test_an_append_here_follows_one_from_elsewhere(a, b):
    (a / "f").write_bytes(b"A" * 100)
    with open(a / "f", "rb", buffering=0) as reader, open(a / "f", "ab", buffering=0) as writer:
        right = reader.read()
        for read in ways.READS:
            append(b / "f", b"B" * 100)
            writer.write(b"C" * 100)
            os.fsync(writer.fileno())
            right += b"B" * 100 + b"C" * 100
            fcntl.flock(reader, fcntl.LOCK_SH)
            assert read(reader.fileno()) == right, read.__name__


@pytest.mark.parametrize("read", [ways.by_private_mapping, ways.by_sendfile])
def test_pages_that_a_direct_descriptor_brought_in_go_stale_too(a, b, read):
    (b / "f").write_bytes(b"A" * 8192)
    with open(a / "f", "a+b") as file:
        assert read(file.fileno()) == b"A" * 8192
    change_with(b / "f", ways.pwrite, 0, b"B" * 8192)
    with open(a / "f", "rb") as file:
        assert read(file.fileno()) == b"B" * 8192


@pytest.mark.parametrize("flags", [os.O_RDWR, os.O_WRONLY])
def test_a_failed_direct_write_cuts_off_nothing_that_another_mount_added(a, b, flags):
    (b / "f").write_bytes(b"A" * 4096)
    fd = os.open(a / "f", flags | os.O_DIRECT)
    append(b / "f", b"B" * 50000)
    assert errno_of(os.pwrite, fd, mmap.mmap(-1, 4096), (1 << 62) + 4096) == errno.EFBIG
    assert (b / "f").stat().st_size == 54096
    os.ftruncate(fd, 100)
    assert (b / "f").stat().st_size == 100


@pytest.mark.parametrize("copy", ["cp f out", "cp --reflink=never f out",
                                  "tar -Scf t f || [ $? = 1 ] && tar -xOf t > out"])
@pytest.mark.parametrize("stored", [0, 5000])
def test_copies_have_the_dirty_pages_of_a_mapping(a, copy, stored):
    (a / "f").write_bytes(b"A" * stored)
    os.truncate(a / "f", 1 << 20)
    os.stat(a / "f")
    with open(a / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        for offset in stored, 8192, 500_000, (1 << 20) - 5:
            mapping[offset:offset + 5] = b"dirty"
        run("sh", "-c", f"cd {a} && {copy}")
        assert (a / "out").read_bytes() == mapping[:]


def test_a_second_mount_gets_a_wal_database_only_after_the_first(a, b):
    def insert(path, value):
        database = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=60)
        database.execute("pragma journal_mode=wal")
        database.execute("create table if not exists t(x)")
        database.execute("insert into t values(?)", [value])
        return database

    first = insert(a / "db", 1)
    run("sqlite3", a / "db", "insert into t values(2)")
    with open(b / "db-shm", "r+b") as memory:
        assert errno_of(fcntl.lockf, memory, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, 128) == errno.EAGAIN
    second = Background(run, "sqlite3", "-cmd", ".timeout 60000", b / "db",
                        "insert into t values(4)")
    first.execute("insert into t values(3)")
    assert not second.done(0.2)
    first.close()
    second.result()
    assert run("sqlite3", a / "db", "select x from t").stdout.split() == ["1", "2", "3", "4"]


def test_only_the_locks_of_shared_memory_are_kept_to_one_mount(a, b):
    def share(name, byte):
        with open(a / name, "w+b") as here, open(b / name, "r+b") as there:
            fcntl.lockf(here, fcntl.LOCK_SH, 1, byte)
            return errno_of(fcntl.lockf, there, fcntl.LOCK_SH, 1, byte)

    assert share("lock.mdb", 0) == errno.EAGAIN
    assert share("x-shm", 127) is None
    assert share("other", 128) is None
