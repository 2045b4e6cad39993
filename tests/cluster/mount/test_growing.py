"""Reads that race with a file growing, of which the kernel has the last page."""
import mmap
import os
import random

import pytest

from harness import Forked
from harness.waiting import PATIENCE

RECORD = b"x" * 50


def append(path, records):
    for _ in range(records):
        with open(path, "ab") as file:
            file.write(RECORD)


def follow(path, size):
    with open(path, "rb", buffering=0) as file:
        while file.tell() < size:
            assert b"\0" not in file.read(1 << 20)


def read_anew(path, size):
    while len(data := path.read_bytes()) < size:
        assert b"\0" not in data


def watch(path, size):
    while path.stat().st_size < size:
        os.listdir(path.parent)


@pytest.mark.parametrize("readers", [[follow] * 4, [follow, follow, read_anew, read_anew, watch]],
                         ids=["followers", "mixed"])
@pytest.mark.parametrize("also_here", [False, True], ids=["elsewhere", "everywhere"])
def test_readers_find_no_zeros(a, b, soak, readers, also_here):
    records = 5000 if soak else 100
    writers = [a, b if also_here else a]
    (a / "log").touch()
    processes = [Forked(read, b / "log", len(writers) * records * len(RECORD)) for read in readers]
    processes += [Forked(append, root / "log", records) for root in writers]
    for process in processes:
        process.result(30 * PATIENCE if soak else PATIENCE)


@pytest.mark.parametrize("look", [
    lambda path, fd: os.fstat(fd).st_size,
    lambda path, fd: os.stat(path).st_size,
    lambda path, fd: next(os.scandir(path.parent)).stat().st_size,
    lambda path, fd: os.lseek(fd, 0, os.SEEK_END),
    lambda path, fd: len(os.pread(fd, 1 << 20, 0)),
    lambda path, fd: len(path.read_bytes()),
], ids=["fstat", "stat", "listing", "seek", "read", "reopen"])
def test_the_next_call_sees_the_growth_of_an_open_file(a, b, look):
    size, lengths = 0, random.Random(1)
    (a / "log").touch()
    with open(b / "log", "rb", buffering=0) as held:
        for _ in range(20):
            with open(a / "log", "ab") as file:
                size += file.write(b"x" * lengths.randrange(1, 3000))
            assert look(b / "log", held.fileno()) == size
            assert os.pread(held.fileno(), 1 << 20, 0) == b"x" * size


def test_a_new_mode_that_comes_with_growth_counts_at_once(a, b):
    (a / "log").touch()
    with open(b / "log", "rb", buffering=0) as held, open(a / "log", "ab", buffering=0) as writer:
        for mode in [0o755, 0o644] * 10:
            os.pread(held.fileno(), 1 << 20, 0)
            os.stat(b / "log")
            writer.write(RECORD)
            os.fchmod(writer.fileno(), mode)
            assert os.access(b / "log", os.X_OK) == (mode == 0o755)


def test_truncations_and_a_mappings_writes_get_past_the_growth(a, b):
    def truncate(fd):
        for i in range(100):
            os.ftruncate(fd, 100 + i % 2)

    def dirty(fd):
        with mmap.mmap(fd, 10) as mapping:
            mapping[:5] = b"dirty"
            while not (a / "stop").exists():
                os.fstat(fd)
                mapping[:5] = b"dirty"

    (a / "log").write_bytes(RECORD)
    with open(b / "log", "r+b") as file:
        dirtier = Forked(dirty, file.fileno())
        for process in [Forked(truncate, file.fileno()), Forked(append, a / "log", 100)]:
            process.result()
        (a / "stop").touch()
        dirtier.result()
    assert (b / "log").read_bytes()[:10] == b"dirtyxxxxx"
