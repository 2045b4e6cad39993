"""For tests of snapshot differences and mirrors: random histories, and exact pictures of trees."""
import contextlib
import ctypes
import errno
import fcntl
import os
import random
import shutil
import stat
import struct
from pathlib import Path
from typing import Any, Iterator

from recovering import picture

GET_FLAGS, SET_FLAGS = 0x80086601, 0x40086602
IMMUTABLE, APPEND_ONLY, NO_DUMP = 0x10, 0x20, 0x40
NAMES = ["a", "b", "c", "d", "e", "x y", "new\nline", "100%", "-", "n" * 255,
         os.fsdecode(b"\xff\xfe")]
# A history may try what the state of the tree does not allow.
REFUSALS = {errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR, errno.ENOTDIR, errno.EINVAL, errno.EPERM,
            errno.ENAMETOOLONG}


@contextlib.contextmanager
def descriptor(path: Path, flags: int = os.O_RDONLY) -> Iterator[int]:
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        os.close(fd)


def set_flags(path: Path, flags: int) -> None:
    with descriptor(path) as fd:
        fcntl.ioctl(fd, SET_FLAGS, struct.pack("l", flags))


def punch_hole(fd: int, offset: int, length: int) -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.fallocate(fd, 3, ctypes.c_int64(offset), ctypes.c_int64(length)) < 0:
        raise OSError(ctypes.get_errno(), "fallocate")


def data_ranges(fd: int) -> list[tuple[int, int]]:
    ranges, end = [], 0
    with contextlib.suppress(OSError):
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
            ranges.append((start, end))
    return ranges


def exact_picture(root: Path) -> dict[str, Any]:
    """As `picture`, with holes, flags and device numbers."""
    found = picture(root)
    for name, (mode, *_) in found.items():
        if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
            with descriptor(root / name) as fd:
                found[name] += (fcntl.ioctl(fd, GET_FLAGS, bytes(8)),
                                stat.S_ISREG(mode) and data_ranges(fd))
        else:
            found[name] += (os.lstat(root / name).st_rdev,)
    return found


def acl(user: int, bits: int) -> bytes:
    entries = [(1, 7, -1), (2, bits, user), (4, 5, -1), (0x10, 7, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


class History:
    """Random changes to `tree`. Things also move and link between it and `outside`."""

    def __init__(self, seed: int, tree: Path, outside: Path) -> None:
        self.dice = random.Random(seed)
        self.tree, self.outside = tree, outside
        self._directories: list[Path] = []
        self._others: list[Path] = []

    def advance(self, steps: int) -> None:
        actions = [self.create] * 4 + [self.make_directory, self.rename, self.write] * 3 + [
            self.link, self.link, self.remove, self.swap, self.truncate, self.punch, self.special,
            self.attributes, self.xattr, self.flags, self.turn_over, self.clone]
        for _ in range(steps):
            self._look()
            try:
                self.dice.choice(actions)()
            except IndexError:  # there is nothing of the kind yet
                pass
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise

    def _look(self) -> None:
        self._directories, self._others = [], []
        for top in self.tree, self.outside:
            for folder, _, _ in sorted(os.walk(top)):
                self._directories.append(Path(folder))
                self._others += sorted(Path(entry) for entry in os.scandir(folder)
                                       if not entry.is_dir(follow_symlinks=False))

    def _new_name(self) -> Path:
        return self.dice.choice([self.tree, *self._directories]) / self.dice.choice(NAMES)

    def _inner_directories(self) -> list[Path]:
        return [each for each in self._directories if each not in (self.tree, self.outside)]

    def _any(self) -> Path:
        return self.dice.choice(self._others + self._inner_directories())

    def _file(self) -> Path:
        return self.dice.choice([each for each in self._others if each.is_file()])

    def _file_or_directory(self) -> Path:
        return self._file() if self.dice.random() < 0.6 else self.dice.choice(self._directories)

    def _amount(self) -> int:
        return self.dice.choice([0, 1, 4096, 8192, *(self.dice.randrange(most)
                                                     for most in (100, 20_000, 150_000))])

    def create(self) -> None:
        with open(self._new_name(), "xb") as file:
            file.write(self.dice.randbytes(self._amount()))

    def make_directory(self) -> None:
        self._new_name().mkdir()

    def special(self) -> None:
        if self.dice.random() < 0.5:
            os.symlink("nowhere/" + self.dice.choice(NAMES), self._new_name())
        else:
            os.mknod(self._new_name(), self.dice.choice([stat.S_IFIFO, stat.S_IFSOCK]) | 0o640)

    def rename(self) -> None:
        os.rename(self._any(), self._new_name())

    def swap(self) -> None:
        first, second, spare = self._any(), self._any(), self.outside / f"{self.dice.random()}"
        if first not in (second, *second.parents) and second not in first.parents:
            for source, target in (first, spare), (second, first), (spare, second):
                os.rename(source, target)

    def turn_over(self) -> None:
        """Puts a directory below its own child."""
        child = self.dice.choice([each for each in self._inner_directories()
                                  if each.parent not in (self.tree, self.outside)])
        risen = child.parent.parent / "risen"
        os.rename(child, risen)
        os.rename(child.parent, risen / "sunk")

    def link(self) -> None:
        os.link(self.dice.choice(self._others), self._new_name(), follow_symlinks=False)

    def remove(self) -> None:
        path = self._any()
        (shutil.rmtree if path in self._directories else os.unlink)(path)

    def write(self) -> None:
        with descriptor(self._file(), os.O_WRONLY) as fd:
            os.pwrite(fd, self.dice.randbytes(self._amount()), self._amount())

    def clone(self) -> None:
        with descriptor(self._file()) as source, descriptor(self._file(), os.O_WRONLY) as target:
            os.copy_file_range(source, target, self._amount(), self._amount(), self._amount())

    def truncate(self) -> None:
        os.truncate(self._file(), self._amount())

    def punch(self) -> None:
        with descriptor(self._file(), os.O_WRONLY) as fd:
            punch_hole(fd, self._amount(), self._amount() + 1)

    def attributes(self) -> None:
        path = self._file_or_directory()
        os.chown(path, self.dice.randrange(1000, 1003), self.dice.randrange(1000, 1003))
        os.chmod(path, self.dice.randrange(0o10000))
        os.utime(path, ns=(self.dice.randrange(1 << 60), self.dice.randrange(-1 << 50, 1 << 60)))

    def xattr(self) -> None:
        path = self._file_or_directory()
        name = self.dice.choice(["user.a", "trusted.b", "system.posix_acl_access",
                                 *["system.posix_acl_default"] * path.is_dir()])
        if name in os.listxattr(path) and self.dice.random() < 0.5:
            os.removexattr(path, name)
        else:
            os.setxattr(path, name, acl(self.dice.randrange(1000, 1003), self.dice.randrange(8)))

    def flags(self) -> None:
        path = self._file_or_directory()
        choices = [0, NO_DUMP] + [IMMUTABLE, APPEND_ONLY] * path.is_file()
        if path.is_relative_to(self.tree):
            set_flags(path, self.dice.choice(choices))
