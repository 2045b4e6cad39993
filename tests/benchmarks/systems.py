"""The filesystems that are compared. Each has a network namespace, three copies and two mounts."""
import contextlib
from pathlib import Path
from typing import Iterator

import rig
from harness import run
from rig import distance

PEERS = ["moosefs", "moosefs-durable", "gluster", "ceph"]
# A default mount of one master without TLS; that with -o writebehind; three masters and TLS.
OURS = ["gfsfs", "writebehind", "deployed"]
LOCAL = "local"  # the disk itself, with one copy
UNSHAPED_BITS = 10 ** 10


@contextlib.contextmanager
def sites(folder: Path, round_trip_ms: int) -> Iterator[tuple[distance.Site, distance.Site]]:
    """Those of the servers and of the mounts."""
    if round_trip_ms:
        with distance.connect(folder, UNSHAPED_BITS, round_trip_ms) as both:
            yield both
    else:
        with contextlib.closing(rig.Network(folder)) as network, network.joined():
            yield (distance.Site(network.router.prefix, network.router.address),) * 2


@contextlib.contextmanager
def cluster_at(site: distance.Site, folder: Path, deployed: bool) -> Iterator[rig.Cluster]:
    settings = {"trash_time": None, "slow_time": None, "tls": "on" if deployed else "off"}
    cluster = (rig.three_masters if deployed else rig.Cluster)(folder, **settings)
    for number, server in enumerate(cluster.servers):
        if server.program_name == "gfsfs-master":
            server.settings["listen"] = f"{site.address}:{7600 + number}"
    try:
        cluster.start_masters()
        for _ in range(3):
            site.add_chunkserver(cluster, tls=settings["tls"])
        cluster.wait_writable()
        yield cluster
    finally:
        problems = cluster.close()
    assert not problems, problems


@contextlib.contextmanager
def started(name: str, folder: Path, round_trip_ms: int = 0) -> Iterator[tuple[str, str]]:
    """Its two mounts. A peer runs on until rig.scratch ends."""
    folder.mkdir()
    if name == LOCAL:
        yield str(folder), str(folder)
        return
    with sites(folder, round_trip_ms) as (near, far):
        if name in PEERS:
            for site, verb in (near, "serve"), (far, "mount"):
                run(*site.prefix, Path(__file__).with_name("peer"), verb, name, folder,
                    near.address, timeout=300)
            yield f"{folder}/a", f"{folder}/b"
            return
        with cluster_at(near, folder, name == "deployed") as cluster:
            options = [name] if name == "writebehind" else []
            yield str(far.mount(cluster, *options)), str(far.mount(cluster, *options))
