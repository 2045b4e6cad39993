"""Reads that race with a file growing, of which the kernel has the last page."""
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
