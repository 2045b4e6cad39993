"""Two sites in a private network, with a slow and distant link between them.

Not every kernel has netem, so the delay comes from wirefilter, between two tap devices.
"""
import contextlib
import os
from pathlib import Path
from typing import Iterator

import rig
from harness import Process, wait_until

FAR_ADDRESS = "10.78.0.2"


class LongLink:
    def __init__(self, near: list[object], near_address: str, far: list[object]) -> None:
        self.near, self.far = near, far  # each runs a command at that site
        self.near_address, self.far_address = near_address, FAR_ADDRESS


@contextlib.contextmanager
def connect(folder: Path, bits: int, round_trip_ms: int) -> Iterator[LongLink]:
    """The calling thread is at the near site meanwhile."""
    switch, wire = (Process(name, folder / f"{name}.log") for name in ("switch", "wire"))
    with contextlib.closing(rig.Network(folder)) as network, network.joined():
        near, far = network.router, network.add("far")
        try:
            near.ip("tuntap add near mode tap", "tuntap add far mode tap", "link del port1")
            # Each ends with its standard input, so it gets a pipe that never closes.
            os.mkfifo(folder / "input")
            keep_open = [*near.prefix, "sh", "-c", f'exec "$@" 0<>{folder}/input', "-"]
            switch.launch([*keep_open, "vde_switch", "--hub", "--tap", "near", "--sock",
                           folder / "switch"])
            wait_until((folder / "switch/ctl").exists, "the switch")
            wire.launch([*keep_open, "wirefilter", "-v", f"{folder}/switch:tap://far", "-d",
                         round_trip_ms / 2])
            wait_until(lambda: "starting" in wire.log() or not wire.running, "the wire")
            assert wire.running, wire.log() + switch.log()
            near.ip(f"link set far netns {far.pid}")
            for host, name, address, other in ((near, "near", near.address, FAR_ADDRESS),
                                               (far, "far", FAR_ADDRESS, near.address)):
                host.ip(f"address add {address}/32 dev {name}", f"link set {name} up",
                        f"link set {name} txqueuelen 10000", f"route add {other} dev {name}")
                host.shell(f"tc qdisc add dev {name} root tbf rate {bits}bit burst 32kb "
                           f"latency {2 * round_trip_ms}ms")
            yield LongLink(near.prefix, near.address, far.prefix)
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
