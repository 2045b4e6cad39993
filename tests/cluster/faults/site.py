"""A cluster whose every process has a host of its own, and every server a disk of its own."""
import contextlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Callable, Iterator

from harness import Cluster, Mount, Process, Result, Server, program, run
from harness.cluster import option_names

from .disks import Disk, MemoryDisk
from .network import Network

SESSION_TIMEOUT = 1.5  # seconds
SERVER_PORTS = {"gfsfs-master": 7700, "gfsfs-chunkd": 7701, "etcd": 2379}

# Short enough for repair, compaction, the scrub and clean-up to run between and during faults.
HURRIED = {"session_timeout": f"{SESSION_TIMEOUT}s", "heartbeat_interval": "100ms",
           "suspect_time": "400ms", "dead_time": "800ms", "repair_delay": "1s", "gc_delay": "500ms",
           "seal_time": "2s", "scrub_interval": "4s",
           "chunk_size": "1MiB", "reserve": "8MiB"}


@dataclass
class Shape:
    chunkservers: int = 4
    mounts: int = 2
    mount_options: tuple[str, ...] = ()
    settings: dict[str, Any] = field(default_factory=dict)  # on top of HURRIED
    timers: dict[str, Any] = field(default_factory=HURRIED.copy)
    disk: Callable[[Path], Disk] = MemoryDisk


class Site:
    """For another kind of cluster, override `start_masters`, and `prepare` if need be."""

    def __init__(self, folder: Path, shape: Shape) -> None:
        folder.mkdir()
        self.folder = folder
        self.shape = shape
        self.cluster = self.make_cluster(folder, shape)
        self.masters: list[Server] = []
        self.others: list[Process] = []  # further servers that faults may hit
        self.disks: dict[str, Disk] = {}  # by the server's name
        self.harmed: set[str] = set()  # chunks of which a copy was damaged
        self._stack = contextlib.ExitStack()

    @property
    def chunkservers(self) -> list[Server]:
        return self.cluster.chunkservers

    @property
    def mounts(self) -> list[Mount]:
        return self.cluster.mounts

    @property
    def servers(self) -> list[Any]:
        return [*self.others, *self.masters, *self.chunkservers]

    @property
    def processes(self) -> list[Any]:
        return [*self.servers, *self.mounts]

    @property
    def address(self) -> str:
        return ",".join(master.address for master in self.masters)

    @contextlib.contextmanager
    def running(self) -> Iterator["Site"]:
        with self._stack:
            self.network = Network(self.folder)
            self._stack.callback(self.network.close)
            self._stack.enter_context(self.network.joined())
            try:
                self._start()
                yield self
            except BaseException:
                for process in reversed(self.processes):
                    process.kill()
                raise
            finally:
                problems = self.cluster.close()
                assert not problems, "\n".join(problems)

    def make_cluster(self, folder: Path, shape: Shape) -> Cluster:
        return Cluster(folder, **{**shape.timers, **shape.settings})

    def check_healed(self) -> None:
        """Called last, when all faults are over and the cluster is healthy."""

    def start_masters(self) -> None:
        self.masters.append(self.cluster.master)
        self.house(self.cluster.master)
        self.cluster.master.start()

    def prepare(self, work: Path) -> None:
        """Called with the workloads' directory while it is still empty, to set its policy."""

    def house(self, server: Server) -> None:
        """Gives a server that has not started yet its host and its disk."""
        host = self.network.add(server.name)
        disk = self.disks[server.name] = self.shape.disk(server.folder / "disk")
        self._stack.callback(disk.close)
        server.prefix = host.prefix
        server.data = disk.path / "data"
        server.settings.update(data=server.data,
                               listen=f"{host.address}:{SERVER_PORTS[server.program_name]}")

    def add_chunkserver(self) -> None:
        name = f"chunkd{len(self.chunkservers) + 1}"
        known = {key: value for key, value in self.cluster.settings.items()
                 if key in option_names("gfsfs-chunkd")}
        server = Server("gfsfs-chunkd", self.folder / name, master=self.address, host=name, **known)
        self.chunkservers.append(server)
        self.house(server)
        server.start()

    def add_mount(self) -> Mount:
        mount = Mount(self.folder / f"mount{len(self.mounts) + 1}", f"{self.address}:/",
                      ["connect_timeout=0", *self.shape.mount_options])
        mount.prefix = self.network.add(mount.name).prefix
        self.mounts.append(mount)
        mount.start()
        return mount

    def gfsfs(self, command: str, *arguments: object) -> Result:
        """Runs a command on the whole cluster. It may fail."""
        return run(*self.network.router.prefix, program("gfsfs"), command, f"{self.address}:/",
                   *arguments, status=None)

    def _start(self) -> None:
        self.start_masters()
        for _ in range(self.shape.chunkservers):
            self.add_chunkserver()
        self.cluster.wait_live()
        self.cluster.wait_writable()
        for _ in range(self.shape.mounts):
            self.add_mount()
