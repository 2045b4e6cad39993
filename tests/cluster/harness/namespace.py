"""A private mount namespace that looks like a machine with gfsfs installed."""
import os
import shutil
from pathlib import Path
from typing import Optional, Sequence

from . import mount_table
from .mount import require_fuse
from .process import Process, Result, program, run
from .waiting import wait_until

UMOUNT_HELPERS = ("umount.fuse.gfsfs", "umount.gfsfs")
HELPERS = ("mount.fuse.gfsfs", "mount.gfsfs", *UMOUNT_HELPERS)

# The copies of others' FUSE mounts go first, because they would keep those daemons from exiting.
# /dev is laid out as udev does it on Debian, with a /dev/fuse that every user may open.
SET_UP = r"""
    for point in $(findmnt --raw --noheadings --types fuse.gfsfs --output TARGET); do
        umount --internal-only --no-canonicalize --lazy "$(printf %b "$point")" || true
    done
    mount --bind $FOLDER/sbin /sbin
    mount --bind $FOLDER/bin /usr/local/bin
    mount --bind $FOLDER/fstab /etc/fstab
    mount -t tmpfs -o mode=755 none /run
    mount -t tmpfs -o mode=755 none /dev
    mknod -m 666 /dev/null c 1 3
    mknod -m 666 /dev/urandom c 1 9
    mknod -m 666 /dev/fuse c 10 229
    ln -s $FOLDER/syslog /dev/log
    touch $FOLDER/ready
    exec sleep infinity
"""


class Machine(Process):
    """Its /sbin, /usr/local/bin, /etc/fstab, /run and /dev are its own. The rest is shared.

    `prefix` is a command that gives it another network or host name.
    """

    def __init__(self, folder: Path, prefix: Sequence[object] = ()) -> None:
        super().__init__("namespace", folder / "log")
        require_fuse()
        self.sbin = folder / "sbin"
        self.fstab = folder / "fstab"
        self.syslog = folder / "syslog"  # where /dev/log leads; a test may listen there
        self.sbin.mkdir(parents=True)
        (folder / "bin").mkdir()
        self.fstab.touch()
        shutil.copy(program("gfsfs"), folder / "bin")
        for name in ("mount.fuse", "mount.fuse3"):
            shutil.copy("/sbin/mount.fuse3", self.sbin / name)
        for name in HELPERS:
            (self.sbin / name).symlink_to("/usr/local/bin/gfsfs")
        self._namespaces = ["--mount", *["--net", "--uts"] * bool(prefix)]
        self.launch([*prefix, "unshare", "--mount", "--propagation", "private", "bash", "-euc",
                     SET_UP], {"FOLDER": str(folder)})
        wait_until(lambda: (folder / "ready").exists() or not self.running, "the namespace")
        assert self.running, self.log()

    def run(self, *argv: object, status: Optional[int] = 0, uid: int = 0) -> Result:
        __tracebackhide__ = True
        user = ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"] if uid else []
        return run("nsenter", f"--target={self.pid}", *self._namespaces, *user, *argv,
                   status=status, env={"PATH": "/usr/local/bin:/usr/bin:/bin:/sbin", "LC_ALL": "C"})

    def mounts_at(self, path: os.PathLike[str]) -> list[mount_table.Entry]:
        return [entry for entry in mount_table.entries(self.pid) if entry.target == Path(path)]
