"""Two sites in a private network, with a slow and distant link between them.

Not every kernel has netem, so the delay comes from wirefilter, between two tap devices.
"""
import contextlib
import os
from pathlib import Path
from typing import Any, Iterator, NamedTuple

from faults.network import Network
from harness import Cluster, Mount, Process, Server, wait_until

FAR_ADDRESS = "10.78.0.2"


class Site(NamedTuple):
    prefix: list[object]  # runs a command there
    address: str

    @contextlib.contextmanager
    def cluster(self, folder: Path, **settings: Any) -> Iterator[Cluster]:
        """With its master here, and no chunkserver yet."""
        cluster = Cluster(folder, **settings)
        try:
            cluster.master.prefix = self.prefix
            cluster.master.start(listen=f"{self.address}:7700")
            yield cluster
        finally:
            problems = cluster.close()
        assert not problems, problems

    def add_chunkserver(self, cluster: Cluster, **settings: Any) -> Server:
        number = len(cluster.chunkservers) + 1
        server = Server("gfsfs-chunkd", cluster.folder / f"chunkd{number}", master=cluster.address,
                        host=f"chunkd{number}", **settings)
        server.prefix = self.prefix
        cluster.chunkservers.append(server)
        server.start(listen=f"{self.address}:{7700 + number}")
        cluster.wait_live(server)
        return server

    def mount(self, cluster: Cluster, *options: str, path: str = "/") -> Mount:
        mount = Mount(cluster.folder / f"mount{len(cluster.mounts) + 1}", cluster.target(path),
                      options)
        mount.prefix = self.prefix
        cluster.mounts.append(mount)
        mount.start()
        return mount


@contextlib.contextmanager
def connect(folder: Path, bits: int, round_trip_ms: int) -> Iterator[tuple[Site, Site]]:
    """The near site and the far one. This thread and what it runs are at the near one."""
    switch, wire = (Process(name, folder / f"{name}.log") for name in ("switch", "wire"))
    with contextlib.closing(Network(folder)) as network, contextlib.ExitStack() as stack:
        stack.enter_context(network.joined())
        near, far = network.router, network.add("far")
        try:
            near.ip("tuntap add near mode tap", "tuntap add far mode tap", "link del port1")
            # Each ends with its standard input, so it gets a pipe that never closes.
            os.mkfifo(folder / "input")
            keep_open = [*near.prefix, "sh", "-c", f'exec "$@" 0<>{folder}/input', "-"]
            switch.launch([*keep_open, "vde_switch", "--hub", "--tap", "near", "--sock",
                           folder / "switch"])
            wait_until((folder / "switch/ctl").exists, "the switch")
            back_ms = round_trip_ms // 2  # it counts in whole milliseconds
            wire.launch([*keep_open, "wirefilter", "-v", f"{folder}/switch:tap://far",
                         "-d", f"LR{round_trip_ms - back_ms}", "-d", f"RL{back_ms}"])
            wait_until(lambda: "starting" in wire.log() or not wire.running, "the wire")
            assert wire.running, wire.log() + switch.log()
            near.ip(f"link set far netns {far.pid}")
            for host, name, address, other in ((near, "near", near.address, FAR_ADDRESS),
                                               (far, "far", FAR_ADDRESS, near.address)):
                host.ip(f"address add {address}/32 dev {name}", f"link set {name} up",
                        f"link set {name} txqueuelen 10000", f"route add {other} dev {name}")
                host.shell(f"tc qdisc add dev {name} root tbf rate {bits}bit burst 32kb "
                           f"latency {2 * round_trip_ms}ms")
            yield Site(near.prefix, near.address), Site(far.prefix, FAR_ADDRESS)
        finally:
            wire.kill()
            switch.kill()


def bytes_crossed() -> int:
    """In both directions, with all headers. For a thread at the near site."""
    for line in Path("/proc/thread-self/net/dev").read_text().splitlines():
        name, _, counters = line.partition(":")
        if name.strip() == "near":
            return int(counters.split()[0]) + int(counters.split()[8])
    raise LookupError("this thread is not at the near site")
