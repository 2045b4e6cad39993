"""A mount whose supervisor stays in the foreground, so that its end can be checked."""
import contextlib
import errno
import fcntl
import os
import signal
import stat
import struct
from pathlib import Path
from typing import NamedTuple, Sequence, Union

import pytest

from . import mount_table
from .process import Process, Result, program, run
from .tls import is_loopback, wiring
from .waiting import PATIENCE, errno_of, wait_until


class Counters(NamedTuple):
    """struct control_counters of fuse/mount/control.h."""
    session: int
    master_requests: int
    chunk_reads: int
    chunk_appends: int
    cached_inodes: int
    cached_bytes: int


COUNTERS_LAYOUT = struct.Struct(f"{len(Counters._fields)}Q")
CONTROL_COUNTERS = 2 << 30 | COUNTERS_LAYOUT.size << 16 | ord("g") << 8 | 0x42


def require_fuse() -> None:
    if os.geteuid() != 0:
        pytest.fail("the cluster tests mount filesystems, so they must run as root", pytrace=False)
    try:
        with open("/dev/fuse", "rb") as device:
            if not stat.S_ISCHR(os.fstat(device.fileno()).st_mode):
                raise OSError(errno.ENODEV, "not a device")
    except OSError as error:
        pytest.fail(f"the cluster tests need /dev/fuse ({error.strerror}): run `modprobe fuse`, or "
                    "start the container with --device /dev/fuse --cap-add SYS_ADMIN",
                    pytrace=False)


def daemons_below(pid: int) -> list[int]:
    """The living daemons among its descendants, oldest first."""
    found = []
    with contextlib.suppress(OSError):
        for child in map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split()):
            with contextlib.suppress(OSError):
                is_daemon = Path(f"/proc/{child}/cmdline").read_bytes().startswith(b"gfsfs\0daemon")
                found += [child] if is_daemon else daemons_below(child)
    return found


class Mount(Process):
    """Stands for its path too: `mount / "file"`, `os.listdir(mount)`."""

    def __init__(self, path: Path, source: str, options: Sequence[str]) -> None:
        super().__init__(path.name, path.with_suffix(".log"))
        self.path = path
        self.source = source
        self.options = list(options)
        self.prefix: list[object] = []  # a command to run the daemon under
        needs_loopback = is_loopback(source.partition(":/")[0]) or "metrics=" in "".join(options)
        self._host = None if needs_loopback else wiring.next_host()

    def __truediv__(self, name: Union[str, Path]) -> Path:
        return self.path / name

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @property
    def host_prefix(self) -> list[object]:
        """Runs a command on the mount's host."""
        return list(self._host.prefix) if self._host else []

    @property
    def pid(self) -> int:
        """The daemon's. A mount of release 0.1.0 is one process."""
        return next(iter(daemons_below(self.launched)), self.launched)

    def send(self, number: int) -> None:
        """A pause or a kill hits the whole mount. Other signals go to the supervisor."""
        daemons = daemons_below(self.launched) if self.running else []

        def send_to_daemons(number: int) -> None:
            for pid in daemons:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, number)

        if number == signal.SIGKILL:
            send_to_daemons(signal.SIGSTOP)  # or it would see its supervisor go, and end in order
        super().send(number)
        if number in (signal.SIGKILL, signal.SIGSTOP, signal.SIGCONT):
            send_to_daemons(number)

    def crash(self) -> None:
        """Kills the daemon alone, and returns once the supervisor has started another."""
        old = wait_until(lambda: daemons_below(self.launched), f"a daemon of {self.name}")[0]
        os.kill(old, signal.SIGKILL)
        wait_until(lambda: set(daemons_below(self.launched)) - {old}, "the next daemon")

    def restart(self, *arguments: object, status: int = 0) -> Result:
        """`gfsfs restart`, on the mount's own host."""
        return run(*self.host_prefix, program("gfsfs"), "restart",
                   self.path, *arguments, status=status)

    @property
    def mounted(self) -> bool:
        return any(entry.target == self.path for entry in mount_table.entries())

    def start(self) -> None:
        require_fuse()
        mount_table.abort_below(self.path)
        self.path.mkdir(exist_ok=True)
        self.launch([*self.host_prefix, *self.prefix,
                     program("gfsfs"), "mount", self.source, self.path,
                     "-o", ",".join(["foreground", *self.options])])
        wait_until(lambda: self.mounted or not self.running, f"{self.name} to be mounted")
        assert self.running, f"{self.name} did not mount:\n{self.log()}"
        if "soft" in ",".join(self.options).split(","):  # its timeout may be shorter than a stall
            wait_until(lambda: errno_of(os.stat, self.path) is None, f"{self.name} to answer")
        else:
            os.stat(self.path)

    def unmount(self, status: int = 0, timeout: float = PATIENCE) -> None:
        """An ordinary unmount, after which the daemon must exit with `status`."""
        wait_until(lambda: errno_of(mount_table.unmount, self.path) != errno.EBUSY,
                   f"the files in {self.name} to be closed", timeout)
        ended = self.wait(timeout)
        assert ended == status, f"{self.name} exited with status {ended}:\n{self.log()[-4000:]}"

    def remount(self) -> None:
        """Unmounts and mounts again, which empties every cache."""
        self.unmount()
        self.start()

    def kill(self) -> None:
        """SIGKILL. The dead mount is detached, and its open files fail from now on."""
        self._note_end()
        if self._expected:
            self.send(signal.SIGKILL)
        mount_table.abort_below(self.path)
        if self._expected:
            self.wait()

    def counters(self) -> Counters:
        fd = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            raw = fcntl.ioctl(fd, CONTROL_COUNTERS, bytes(COUNTERS_LAYOUT.size))
        finally:
            os.close(fd)
        return Counters(*COUNTERS_LAYOUT.unpack(raw))
