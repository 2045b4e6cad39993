"""Two mounts take turns on one file, under a lock, through descriptors and mappings that stay open.

Each call comes from any of three threads. Most never ask for the size, so the kernel's lags behind.
"""
import contextlib
import ctypes
import fcntl
import mmap
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import ways
from harness import Background

LONGEST = 40000
ways.libc.mmap.restype = ctypes.c_void_p


class Side:
    """The mapping is made without Python's mmap, which would call fstat."""

    def __init__(self, path):
        self.fd = os.open(path, os.O_RDWR)
        self.base = ways.libc.mmap(
            None, ctypes.c_size_t(ways.MOST), mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED,
            self.fd, ctypes.c_long(0))
        self.mapping = ctypes.c_void_p(self.base), ctypes.c_size_t(ways.MOST)

    def store(self, offset, data):
        ctypes.memmove(self.base + offset, data, len(data))
        assert ways.libc.msync(*self.mapping, 4) == 0  # MS_SYNC

    @contextlib.contextmanager
    def locked(self):
        fcntl.flock(self.fd, fcntl.LOCK_EX)
        yield
        fcntl.flock(self.fd, fcntl.LOCK_UN)

    def close(self):
        ways.libc.munmap(*self.mapping)
        os.close(self.fd)


def draw_call(random, size):
    """A function of a Side, which gives the same result on any filesystem."""
    offset = random.choice([random.randrange(LONGEST), max(size + random.randrange(-200, 200), 0)])
    offset = min(offset, LONGEST)
    data = bytes([random.randrange(1, 256)]) * random.choice([10, ways.PAGE, 9000])
    inside = data[:max(size - offset, 0)]
    return random.choice([
        lambda side: os.pwrite(side.fd, data, offset),
        lambda side: ways.write_beside(side.fd, offset, data),
        lambda side: os.ftruncate(side.fd, offset),
        lambda side: os.ftruncate(side.fd, offset // 2),
        lambda side: os.posix_fallocate(side.fd, offset, len(data)),
        lambda side: ways.punch(side.fd, offset, len(data)),
        lambda side: side.store(offset, inside),
        lambda side: ctypes.string_at(side.base + offset, len(inside)),
        lambda side: os.pread(side.fd, len(data), offset),
        lambda side: os.pread(side.fd, 100, max(size - 50, 0)),
        lambda side: ways.by_sendfile(side.fd),
    ])


@pytest.mark.parametrize("mount_options", ["", "old_kernel"])
def test_every_call_gives_what_a_local_file_would(a, b, scratch, soak, request):
    threads = [ThreadPoolExecutor(1) for _ in range(3)]
    for number in range(200 if soak else 4):
        seed = f"{request.config.getoption('--seed')}-{number}"
        draw = random.Random(seed)
        for folder in a, scratch:
            (folder / seed).write_bytes(b"O" * LONGEST)
        model, *sides = (Side(folder / seed) for folder in (scratch, a, b))
        for turn in range(14):
            side = draw.choice(sides)
            with side.locked():
                for _ in range(draw.randint(1, 3)):
                    call = draw_call(draw, os.fstat(model.fd).st_size)
                    got = draw.choice(threads).submit(call, side).result()
                    assert got == call(model), f"seed {seed}, turn {turn}"
        for side in model, *sides:
            side.close()
        assert (a / seed).read_bytes() == (b / seed).read_bytes() == (scratch / seed).read_bytes()


@pytest.mark.parametrize("mount_options", ["", "old_kernel"])
def test_one_thread_needs_no_lock_after_a_cut(a, b, scratch, soak, request):
    """The pauses move its calls across what the mount does about the cut in the background."""
    for number in range(3000 if soak else 60):
        seed = f"{request.config.getoption('--seed')}-{number}"
        draw = random.Random(seed)
        size = draw.choice([9000, LONGEST])
        for folder in a, scratch:
            (folder / seed).write_bytes(b"O" * size)
        model, here = Side(scratch / seed), Side(a / seed)
        os.pread(here.fd, draw.choice([0, LONGEST]), 0)
        cut = draw.choice([0, 100, draw.randrange(size)])
        for folder in scratch, b:
            os.truncate(folder / seed, cut)
        for turn in range(4):
            offset = draw.randrange(size)
            call = draw.choice([
                lambda side: os.pread(side.fd, 8, offset),
                lambda side: os.pread(side.fd, 8, offset),
                lambda side: os.pwrite(side.fd, b"N" * 100, offset),
                lambda side: ways.by_splice(side.fd),
                lambda side: os.posix_fadvise(side.fd, offset, 8, os.POSIX_FADV_WILLNEED),
                draw_call(draw, os.fstat(model.fd).st_size)])
            right = call(model)
            time.sleep(draw.choice([0, draw.random() / 2000]))
            assert call(here) == right, f"seed {seed}, turn {turn}"
        for side in model, here:
            side.close()
        assert (b / seed).read_bytes() == (scratch / seed).read_bytes(), f"seed {seed}"


@pytest.mark.parametrize("size", [5 * ways.PAGE + 1, LONGEST], ids=["one page", "many pages"])
def test_read_ahead_past_a_cut_leaves_no_padding_in_a_page_that_was_written(a, b, size):
    for number in range(20):
        (a / str(number)).write_bytes(b"O" * size)
        with open(a / str(number), "r+b", buffering=0) as file:
            os.truncate(b / str(number), 100)
            os.pwrite(file.fileno(), b"N", 20000)
            assert ways.by_splice(file.fileno()) == b"O" * 100 + bytes(19900) + b"N"


@pytest.mark.parametrize("hints", [[13832, 0], [36419], [30000, 20000, 10000]])
def test_hints_past_a_cut_leave_no_padding(a, b, hints):
    for number in range(10):
        (a / str(number)).write_bytes(b"O" * LONGEST)
        with open(a / str(number), "rb", buffering=0) as file:
            os.truncate(b / str(number), 100)
            for offset in hints:
                os.posix_fadvise(file.fileno(), offset, 8, os.POSIX_FADV_WILLNEED)
            assert os.pread(file.fileno(), 200, 0) == b"O" * 100


def test_another_thread_sees_a_cut_after_a_read_that_was_far_past_it(a, b):
    (a / "f").write_bytes(b"O" * LONGEST)
    with open(a / "f", "rb", buffering=0) as file:
        os.truncate(b / "f", 100)
        assert os.pread(file.fileno(), 8, 30000) == b""
        time.sleep(0.3)  # the limit in docs/reference/semantics.md
        assert Background(os.pread, file.fileno(), 8, 10000).result() == b""


@pytest.mark.parametrize("elsewhere", [False, True], ids=["same thread", "other thread"])
def test_bytes_that_were_cut_off_stay_away_after_a_write_here(a, b, elsewhere):
    def call(function, *arguments):
        if not elsewhere:
            return function(*arguments)
        return ThreadPoolExecutor(1).submit(function, *arguments).result()

    (a / "f").write_bytes(b"O" * LONGEST)
    here = Side(a / "f")
    os.pread(here.fd, 10, 0)
    os.truncate(b / "f", 100)
    with here.locked():
        os.pwrite(here.fd, b"N" * 10, 8192)
        assert call(os.pread, here.fd, 4096, 8192) == b"N" * 10
        call(here.store, 8192, b"M")
    here.close()
    assert (b / "f").read_bytes() == b"O" * 100 + bytes(8092) + b"M" + b"N" * 9
