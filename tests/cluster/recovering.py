"""For tests of snapshots, the trash, quotas and search."""
import json
import os
import shutil
import stat
from pathlib import Path
from typing import Any, Optional

from harness import Cluster, Result, gfsfs, program, run

ALICE, BOB = 1001, 1002


def picture(root: Path) -> dict[str, Any]:
    """All that a snapshot must keep of a tree. A hard link is given by the first of its names."""
    found: dict[str, Any] = {}
    first_names: dict[int, str] = {}

    def visit(name: str) -> None:
        path = root / name
        info = os.lstat(path)
        contents: Any = None
        if stat.S_ISREG(info.st_mode):
            contents = path.read_bytes()
        elif stat.S_ISLNK(info.st_mode):
            contents = os.readlink(path)
        xattrs = {key: os.getxattr(path, key, follow_symlinks=False)
                  for key in os.listxattr(path, follow_symlinks=False)}
        found[name] = (info.st_mode, info.st_uid, info.st_gid, info.st_mtime_ns, contents, xattrs,
                       first_names.setdefault(info.st_ino, name))
        for child in sorted(os.listdir(path)) if stat.S_ISDIR(info.st_mode) else []:
            visit(os.path.join(name, child))

    visit(".")
    return found


def plant(root: Path) -> Path:
    """A small tree with one of everything."""
    (root / "sub/deep").mkdir(parents=True)
    (root / "empty").mkdir(mode=0o710)
    (root / "text").write_text("first")
    (root / "sub/deep/large").write_bytes(bytes(range(256)) * 1200)
    (root / ("n" * 255)).write_text("long")
    with open(root / "sparse", "wb") as file:
        file.seek(100_000)
        file.write(b"end")
    (root / "sub/one").write_text("linked")
    os.link(root / "sub/one", root / "two")
    os.symlink("text", root / "pointer")
    os.mkfifo(root / "pipe")
    os.setxattr(root / "text", "user.colour", b"red")
    os.setxattr(root / "sub", "user.kind", b"folder")
    os.chown(root / "sub/deep/large", ALICE, BOB)
    return root


def report(*arguments: object) -> Any:
    return json.loads(gfsfs(*arguments, "--json").stdout)


def as_user(uid: int, scratch: Path, *arguments: object, status: Optional[int] = 0) -> Result:
    """Runs a copy of gfsfs, because other users may not be able to reach the build."""
    copy = scratch / "gfsfs"
    if not copy.exists():
        shutil.copy(program("gfsfs"), copy)
    return run_as(uid, copy, *arguments, status=status)


def run_as(uid: int, *command: object, status: Optional[int] = 0) -> Result:
    return run("setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *command,
               status=status)


def assert_sound(cluster: Cluster) -> None:
    problems = cluster.call("/v1/metadata/check")["problems"]
    assert problems == [], problems


def live_bytes(cluster: Cluster) -> int:
    return cluster.status()["chunks"]["live_bytes"]
