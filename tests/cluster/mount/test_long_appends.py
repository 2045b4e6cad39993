"""Appends at and past the 256 pages that the kernel passes in one request."""
import collections
import itertools
import mmap
import os

import pytest

from harness import Forked

PAGE = mmap.PAGESIZE
RECORDS = 6


def append_records(path, first, pieces, length, skew):
    """A record repeats one byte. Its pieces start `skew` bytes into a page."""
    fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_SYNC)
    stride = (length // PAGE + 2) * PAGE
    memory = memoryview(mmap.mmap(-1, pieces * stride))
    for byte in range(first, first + RECORDS):
        memory[:] = bytes([byte]) * len(memory)
        parts = [memory[i * stride + skew:][:length] for i in range(pieces)]
        assert os.writev(fd, parts) == pieces * length


def race(a, b, *shape):
    """The runs of equal bytes in the log, as (byte, length)."""
    (a / "log").touch()
    writers = [Forked(append_records, a / "log", 1, *shape),
               Forked(append_records, b / "log", 101, *shape)]
    for writer in writers:
        writer.result()
    data, length = (a / "log").read_bytes(), shape[1]
    step = PAGE if length % PAGE == 0 else length
    return [(byte, len(list(run)) * step) for byte, run in itertools.groupby(data[::step])]


@pytest.mark.parametrize("pieces, length, skew", [
    (1, 255 * PAGE, 100), (128, PAGE, 100), (256, PAGE, 0), (256, 10, 100)])
def test_an_append_of_256_pages_lands_whole(a, b, pieces, length, skew):
    runs = race(a, b, pieces, length, skew)
    assert [size for _, size in runs] == [pieces * length] * 2 * RECORDS


def test_a_longer_append_may_be_split_but_loses_nothing(a, b):
    totals = collections.Counter()
    for byte, size in race(a, b, 200, PAGE, 100):
        totals[byte] += size
    assert list(totals.values()) == [200 * PAGE] * 2 * RECORDS
