"""For the clusters that are stored in format1/ and format2/, and the recipes that made them."""
import base64
import fcntl
import functools
import hashlib
import json
import os
import stat
import urllib.request
from pathlib import Path
from typing import Any

from harness import Cluster, gfsfs, run, wait_until
from harness.replicated import EtcdMember
from mirroring import GET_FLAGS, descriptor


class Stored:
    def __init__(self, name: str, release: str) -> None:
        self.folder = Path(__file__).parent / name
        self.archive = self.folder / "cluster.tar.xz"
        self.release = release  # that has made it

    @functools.cached_property
    def manifest(self) -> Any:
        return json.loads((self.folder / "manifest.json").read_text())


FORMAT1, FORMAT2 = Stored("format1", "0.1.0"), Stored("format2", "0.2.0")
CHUNKSERVERS = 5
# Whatever the date, nothing leaves the trash; and however slow the machine, no copy moves.
SETTINGS = {"trash_time": "52000w", "repair_delay": "1h", "compaction": "false",
            "rebalance_percent": 0, "chunk_size": "1MiB", "heartbeat_interval": "100ms",
            "session_timeout": "1h"}
# A roster of disks has absolute paths. Each chunkserver runs in its folder, wherever that is.
OWN_FOLDER = "/proc/self/cwd"
END = 1 << 21  # a file of more than twice this is a hole but for its two ends


def this_release() -> str:
    return gfsfs("--version").stdout.split()[-1]


def inode(cluster: Cluster, path: str) -> int:
    return cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]


def add_chunkservers(stored: Stored, cluster: Cluster, credentials: object,
                     ports: bool = False) -> None:
    """Starts them as they were when the cluster was stored. Release 0.1.0 had only racks.

    A recipe asks for fixed `ports`, which no server of a test can come to have."""
    for number in range(1, CHUNKSERVERS + 1):
        name = f"chunkd{number}"
        places = {} if stored is FORMAT1 else {"zone": "east" if number <= 3 else "west",
                                               "label": "hdd" if number > 1 else None}
        places.update({"listen": f"127.0.0.1:{7700 + number}"} if ports else {})
        cluster.add_chunkserver(wait=False, prefix=["env", "-C", cluster.folder / name],
                                rack=f"rack{number}", credentials=credentials, **places)
    for server in cluster.servers:
        server.wait_listening()
    cluster.wait_live()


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


def describe_with_flags(root: Path) -> dict[str, dict[str, Any]]:
    """With what format 2 has added to an inode. The tree has only files and directories."""
    found = describe_fully(root)
    births = run("stat", "-c", "%.9W", *(root / name for name in found)).stdout.split()
    for (name, row), birth in zip(found.items(), births, strict=True):
        with descriptor(root / name) as fd:
            row.update(flags=fcntl.ioctl(fd, GET_FLAGS, bytes(8)).hex(), birth=birth)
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
