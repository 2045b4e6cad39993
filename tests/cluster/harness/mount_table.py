"""The kernel's table of mounts, which can be read and changed without entering any mount."""
import ctypes
import os
import re
from pathlib import Path
from typing import NamedTuple, Union

MNT_FORCE = 1
MNT_DETACH = 2


class Entry(NamedTuple):
    target: Path
    type: str
    source: str
    options: list[str]


def entries(pid: Union[int, str] = "self") -> list[Entry]:
    found = []
    for line in Path(f"/proc/{pid}/mountinfo").read_bytes().splitlines():
        fields = [os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), field))
                  for field in line.split(b" ")]
        kind, source, options = fields[fields.index("-") + 1:]
        found.append(Entry(Path(fields[4]), kind, source, f"{fields[5]},{options}".split(",")))
    return found


def unmount(path: Path, flags: int = 0) -> None:
    if ctypes.CDLL(None, use_errno=True).umount2(os.fsencode(path), flags) != 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code), str(path))


def abort_below(folder: Path, kind: str = "fuse") -> None:
    """Detaches every such mount at or below `folder`, and fails the calls that wait in them."""
    for entry in reversed(entries()):
        if entry.type.startswith(kind) and entry.target.is_relative_to(folder):
            try:
                unmount(entry.target, MNT_FORCE | MNT_DETACH)
            except OSError:
                pass  # its daemon was quicker
