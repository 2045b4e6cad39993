"""A filesystem of its own for each server."""
import contextlib
import fcntl
import os
import struct
from pathlib import Path
from typing import Iterator

from harness import mount_table, run

SIZE = 1 << 30
EXT4_IOC_SHUTDOWN = 0x8004587D
WITHOUT_FLUSHING = struct.pack("I", 2)


class Disk:
    def __init__(self, path: Path) -> None:
        self.path = path
        path.mkdir(parents=True)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            mount_table.unmount(self.path, mount_table.MNT_DETACH)


class MemoryDisk(Disk):
    """Quick, and can be filled in an instant."""

    def __init__(self, path: Path, size: int = SIZE) -> None:
        super().__init__(path)
        self._size = size
        run("mount", "-t", "tmpfs", "-o", f"size={size},mode=755", "none", path)

    @contextlib.contextmanager
    def filled(self) -> Iterator[None]:
        """Shrinks it to what is in use. What is freed meanwhile can be used again."""
        while True:  # the kernel refuses a size that the server has just outgrown
            usage = os.statvfs(self.path)
            if self._resize(max(usage.f_blocks - usage.f_bfree, 1) * usage.f_frsize):
                break
            assert os.path.ismount(self.path)
        try:
            yield
        finally:
            assert self._resize(self._size)

    def _resize(self, size: int) -> bool:
        return run("mount", "-o", f"remount,size={size}", self.path, status=None).returncode == 0


class LoopDisk(Disk):
    """ext4 on a loop device. Its image has only what the kernel has written out."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._image = path.with_suffix(".image")
        with open(self._image, "wb") as image:
            image.truncate(SIZE // 2)
        run("mkfs.ext4", "-q", "-b", "4096", "-E", "nodiscard,lazy_journal_init", self._image)
        self._mount()

    def lose_power(self) -> None:
        """Stops all writing to the image, so that its copy is of one instant."""
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            assert os.fstat(fd).st_dev != self.path.parent.stat().st_dev, "it is not mounted"
            fcntl.ioctl(fd, EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING)
        finally:
            os.close(fd)

    def regain_power(self) -> None:
        copy = self._image.with_suffix(".copy")
        run("cp", "--sparse=always", self._image, copy)
        self.close()
        copy.replace(self._image)
        self._mount()

    def _mount(self) -> None:
        # Nothing is to reach the image by a timer, or by ext4's kindness to careless programs.
        run("mount", "-o", "loop,commit=600,data=writeback,noauto_da_alloc,noinit_itable",
            self._image, self.path)
