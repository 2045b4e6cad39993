"""One writer and one reader where every host's link is shaped to 200 Mbit/s in each direction.

Then a reader with a disk cache.
"""
import argparse
import contextlib
import os
import time
from pathlib import Path
from typing import Callable

import rig

LINK_BITS = 200_000_000
SHAPER = f"root tbf rate {LINK_BITS}bit burst 128kb latency 20ms"


def shaped_host(network: rig.Network, name: str) -> tuple[list[object], str]:
    """The command that runs another there, and its address."""
    host = network.add(name)
    host.shell(f"tc qdisc add dev eth0 {SHAPER}")
    network.router.shell(f"tc qdisc add dev port{len(network.hosts)} {SHAPER}")
    return host.prefix, host.address


def start_servers(cluster: rig.Cluster, network: rig.Network) -> None:
    cluster.master.prefix, address = shaped_host(network, "master")
    cluster.master.start(listen=f"{address}:7700")
    for number in range(3):
        name = f"chunkd{number}"
        server = rig.Server("gfsfs-chunkd", cluster.folder / name, master=cluster.address,
                            host=name)
        cluster.chunkservers.append(server)
        server.prefix, address = shaped_host(network, name)
        server.start(listen=f"{address}:7701")
    cluster.wait_live()
    cluster.wait_writable()


def mount(cluster: rig.Cluster, network: rig.Network, name: str, *options: str) -> rig.Mount:
    mounted = rig.Mount(cluster.folder / name, cluster.target(), options)
    mounted.prefix, _ = shaped_host(network, name)
    cluster.mounts.append(mounted)
    mounted.start()
    return mounted


def report(name: str, size: int, action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    rate = size * 8 / (time.monotonic() - start)
    print(f"{name}: {rate / 1e6:.0f} Mbit/s of file data, {rate / LINK_BITS:.1%} of the link")
    return rate


def read_back(name: str, mounted: rig.Mount, data: bytes) -> float:
    back = bytearray(len(data))
    with open(mounted / "file", "rb") as file:
        rate = report(name, len(data), lambda: file.readinto(back))
    assert back == data
    return rate


def drop_from_memory(folder: Path) -> None:
    os.sync()
    for path in folder.glob("*/*"):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=192)
    data = os.urandom(parser.parse_args().mib * rig.MIB)
    with rig.scratch() as root, contextlib.closing(rig.Network(root)) as network, network.joined():
        with contextlib.closing(rig.Cluster(root / "gfsfs")) as cluster:
            start_servers(cluster, network)
            writer, reader = mount(cluster, network, "writer"), mount(cluster, network, "reader")
            report("write and close", len(data), lambda: (writer / "file").write_bytes(data))
            plain = read_back("read", reader, data)
            cached = mount(cluster, network, "cached", f"cache_dir={root}/cache")
            first = read_back("read into a disk cache", cached, data)
            cached.remount()
            drop_from_memory(root / "cache")
            second = read_back("read from it, after a remount", cached, data)
            print(f"filling the cache: {first / plain:.2f} of the speed without; the second pass:"
                  f" {second / first:.1f} times the first, {cached.counters().chunk_reads} fetches")


if __name__ == "__main__":
    main()
