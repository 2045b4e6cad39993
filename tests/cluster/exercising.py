"""Programs that keep a file busy, and end with an error at the first failed call or wrong byte.

Run as `exercising.py PROGRAM FILE FOLDER`. Each round adds a byte to FOLDER/rounds, and the program
stops once FOLDER/stop exists. They are processes of their own, since a failed fault is a SIGBUS.
"""
import ctypes
import itertools
import mmap
import os
import random
import subprocess
import sys
import time
from pathlib import Path

SIZE = 1 << 20
PUNCH_HOLE = 3  # with KEEP_SIZE


def exercise(path):
    """In the manner of fsx: random calls of every kind on one open file, held against a model."""
    dice, model = random.Random(1), bytearray()
    fd = os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR)
    libc = ctypes.CDLL(None, use_errno=True)
    while True:
        call = dice.choice(["read", "map read", "write", "map write", "truncate", "punch", "copy",
                            "sync"])
        start, length = dice.randrange(SIZE), dice.randint(1, 65536)
        end = min(start + length, len(model))
        if call == "write":
            model[len(model):] = bytes(max(start - len(model), 0))
            model[start:start + length] = data = dice.randbytes(length)
            assert os.pwrite(fd, data, start) == length
        elif call == "truncate":
            model[:] = model[:start].ljust(start, b"\0")
            os.ftruncate(fd, start)
        elif call == "sync":
            os.fsync(fd)
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        elif call == "read" or start >= end:
            assert os.pread(fd, length, start) == model[start:end]
        elif call == "punch":
            model[start:end] = bytes(end - start)
            assert libc.fallocate(fd, PUNCH_HOLE, ctypes.c_int64(start),
                                  ctypes.c_int64(end - start)) == 0, ctypes.get_errno()
        elif call == "copy":
            copied = os.copy_file_range(fd, fd, end - start, start, len(model))
            model += model[start:start + copied]
        else:
            with mmap.mmap(fd, 0) as memory:
                if call == "map write":
                    memory[start:end] = model[start:end] = dice.randbytes(end - start)
                    memory.flush()
                assert memory[start:end] == model[start:end]
        assert os.fstat(fd).st_size == len(model)
        yield


def fsx(path):
    """The real one, from xfstests, which TEST_FSX names."""
    for seed in itertools.count(1):
        subprocess.run([os.environ["TEST_FSX"], "-q", "-N", "20", "-S", str(seed), "-P", ".", path],
                       check=True)
        yield


def read_mapped(path):
    """Through one mapping, whose pages are dropped again and again."""
    expected, dice = Path(path).read_bytes(), random.Random(2)
    fd = os.open(path, os.O_RDONLY)
    memory = mmap.mmap(fd, 0, prot=mmap.PROT_READ)
    while True:
        memory.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        start = dice.randrange(len(expected))
        assert memory[start:start + 20000] == expected[start:start + 20000]
        yield


def main(program, path, folder):
    os.chdir(folder)
    with open("rounds", "ab", 0) as rounds:
        for _ in globals()[program](path):
            rounds.write(b".")
            if os.path.exists("stop"):
                return
            time.sleep(0.02)  # leaves the machine to others


if __name__ == "__main__":
    main(*sys.argv[1:])
