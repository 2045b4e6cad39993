"""For the cluster that is stored in format1/, and the script that made it."""
import base64
import hashlib
import json
import os
import stat
import urllib.request
from pathlib import Path
from typing import Any

from harness import wait_until
from harness.replicated import EtcdMember

FORMAT1 = Path(__file__).parent / "format1"
CHUNKSERVERS = 5
# Whatever the date, nothing leaves the trash; and however slow the machine, no copy moves.
SETTINGS = {"trash_time": "52000w", "repair_delay": "1h", "compaction": "false",
            "rebalance_percent": 0, "chunk_size": "1MiB", "heartbeat_interval": "100ms",
            "session_timeout": "1h"}
END = 1 << 21  # a file of more than twice this is a hole but for its two ends


def digest_of(path: Path, size: int) -> str:
    with open(path, "rb") as file:
        data = file.read(END)
        file.seek(max(len(data), size - END))
        return hashlib.sha256(data + file.read()).hexdigest()


def describe(root: Path) -> dict[str, dict[str, Any]]:
    """By path, what any filesystem must show after the same calls."""
    found: dict[str, dict[str, Any]] = {}
    first_names: dict[int, str] = {}

    def visit(name: str) -> None:
        path = root / name
        info = os.lstat(path)
        row = found[name] = {
            "mode": f"{info.st_mode:o}", "uid": info.st_uid, "gid": info.st_gid,
            "nlink": info.st_nlink, "mtime": info.st_mtime_ns, "rdev": info.st_rdev,
            "first_name": first_names.setdefault(info.st_ino, name),
            "xattrs": {key: os.getxattr(path, key, follow_symlinks=False).hex()
                       for key in sorted(os.listxattr(path, follow_symlinks=False))}}
        if stat.S_ISREG(info.st_mode):
            row.update(size=info.st_size, sha256=digest_of(path, info.st_size))
        elif stat.S_ISLNK(info.st_mode):
            row.update(size=info.st_size, target=os.readlink(path))
        for child in sorted(os.listdir(path)) if stat.S_ISDIR(info.st_mode) else []:
            visit(os.path.join(name, child))

    visit(".")
    return found


def describe_fully(root: Path) -> dict[str, dict[str, Any]]:
    """With what each filesystem chooses for itself, and must then keep."""
    found = describe(root)
    for name, row in found.items():
        info = os.lstat(root / name)
        row.update(ino=info.st_ino, atime=info.st_atime_ns, ctime=info.st_ctime_ns,
                   blocks=info.st_blocks)
    return found


def call_etcd(member: EtcdMember, route: str, **fields: bytes) -> Any:
    """Waits until it answers."""
    body = json.dumps({key: base64.b64encode(value).decode() for key, value in fields.items()})
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def answer() -> Any:
        try:
            with direct.open(f"{member.url}/v3/kv/{route}", body.encode(), timeout=30) as reply:
                return json.load(reply)
        except OSError:
            return None
    return wait_until(answer, "etcd to answer")
