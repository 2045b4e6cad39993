"""For tests of the commands that need no mount."""
import contextlib
import os
import random
import stat
from pathlib import Path
from typing import Any, BinaryIO, Iterator

from harness import Cluster, Process, program
from recovering import report


def noise(size: int, seed: object = 0) -> bytes:
    return random.Random(f"{size} {seed}").randbytes(size)


def local_file(path: Path, contents: bytes) -> Path:
    path.write_bytes(contents)
    return path


def likeness(root: Path) -> dict[str, Any]:
    """What put and get keep of a tree."""
    found = {}
    for path in [root, *root.rglob("*")]:
        info = path.lstat()
        contents: Any = None
        if stat.S_ISREG(info.st_mode):
            contents = path.read_bytes()
        elif stat.S_ISLNK(info.st_mode):
            contents = os.readlink(path)
        found[str(path.relative_to(root))] = (info.st_mode, info.st_mtime_ns, contents)
    return found


def names_in(target: object) -> list[str]:
    return [entry["name"] for entry in report("ls", target)["entries"]]


def start(scratch: Path, *arguments: object, redirection: str = "") -> Process:
    """gfsfs, while the test goes on. In `redirection`, $0 is a FIFO: see `other_end`."""
    process = Process("gfsfs", scratch / f"log{len(list(scratch.glob('log*')))}")
    with contextlib.suppress(FileExistsError):
        os.mkfifo(scratch / "fifo")
    process.launch(["env", "--default-signal", "sh", "-c", f'exec "$@" {redirection}',
                    scratch / "fifo", program("gfsfs"), *arguments])
    return process


@contextlib.contextmanager
def other_end(scratch: Path, mode: str) -> Iterator[BinaryIO]:
    with open(scratch / "fifo", mode, buffering=0) as pipe:
        yield pipe


def inode_count(cluster: Cluster) -> int:
    return cluster.status()["space"]["inodes"]
