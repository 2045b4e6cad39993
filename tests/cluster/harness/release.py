"""The programs of release 0.1.0, built from its commit."""
import contextlib
import os
from pathlib import Path
from typing import Iterator

from . import process
from .cluster import option_names

COMMIT = "a06b487"


def build(scratch: Path) -> Path:
    """Returns the programs' folder. TEST_RELEASE_BIN names one that is built already."""
    if folder := os.environ.get("TEST_RELEASE_BIN"):
        return Path(folder)
    scratch.mkdir(exist_ok=True)
    process.run("git", "-C", process.REPOSITORY, "archive", "-o", scratch / "source.tar", COMMIT)
    process.run("tar", "-xf", scratch / "source.tar", "-C", scratch)
    process.run("cmake", "-S", scratch, "-B", scratch / "build", "-G", "Ninja")
    process.run("cmake", "--build", scratch / "build", timeout=600)
    return scratch / "build/bin"


@contextlib.contextmanager
def programs_from(folder: Path) -> Iterator[None]:
    """For the programs that are started within it."""
    for name in "gfsfs-master", "gfsfs-chunkd":
        option_names(name)  # which is remembered, and must be of this build
    own, process.BIN = process.BIN, folder
    try:
        yield
    finally:
        process.BIN = own
