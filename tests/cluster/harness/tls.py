"""TLS for the harness's own calls, an operator's authority, and the state of the --tls mode."""
import functools
import http.client
import ipaddress
import itertools
import socket
import ssl
from pathlib import Path
from typing import Any, NamedTuple, Optional

from .process import run
from .waiting import PATIENCE

NEW_KEY = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes")


def host_of(address: str) -> str:
    return address.rpartition(":")[0].strip("[]")


def is_loopback(address: str) -> bool:
    """Of HOST:PORT, or of the first in a list. Any name counts as loopback."""
    try:
        return ipaddress.ip_address(host_of(address.partition(",")[0])).is_loopback
    except ValueError:
        return True


@functools.cache
def trusting() -> ssl.SSLContext:
    """The harness knows whom it calls. What is under test is that gfsfs checks."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


def http_connection(address: str, tls: bool,
                    timeout: Optional[float] = PATIENCE) -> http.client.HTTPConnection:
    if tls:
        return http.client.HTTPSConnection(address, timeout=timeout, context=trusting())
    return http.client.HTTPConnection(address, timeout=timeout)


def open_socket(address: str, tls: bool) -> socket.socket:
    plain = socket.create_connection((host_of(address), int(address.rpartition(":")[2])), PATIENCE)
    return trusting().wrap_socket(plain) if tls else plain


class Pair(NamedTuple):
    certificate: Path
    key: Path


class Authority:
    """As an operator would make one, with the openssl command."""

    def __init__(self, folder: Path, name: str, parent: Optional["Authority"] = None) -> None:
        self.folder = folder
        self.own = self._make(name, parent.own if parent else None, "basicConstraints=CA:TRUE")

    def issue(self, name: str, *addresses: str) -> Pair:
        return self._make(name, self.own, "basicConstraints=CA:FALSE",
                          "subjectAltName=" + ",".join(f"IP:{each}" for each in addresses))

    def _make(self, name: str, signer: Optional[Pair], *extensions: str) -> Pair:
        pair = Pair(self.folder / f"{name}.pem", self.folder / f"{name}.key")
        run("openssl", "req", "-x509", *NEW_KEY, "-subj", f"/CN={name}", "-days", 30,
            "-out", pair.certificate, "-keyout", pair.key,
            *(["-CA", signer.certificate, "-CAkey", signer.key] if signer else []),
            *itertools.chain.from_iterable(("-addext", each) for each in extensions))
        return pair


class Wiring:
    """While `network` is set, pytest and its commands are in the router of that private network,
    and each new server and mount goes to one of the hosts in turn. So they all speak TLS.

    A proxy must read what passes, so it has a certificate from `authority`, which masters put into
    credentials beside the cluster's own.
    """

    HOSTS = 8

    def __init__(self) -> None:
        self.network: Any = None  # a faults.network.Network

    def open(self, network: Any, folder: Path) -> None:
        self.network = network
        self.authority = Authority(folder, "harness")
        self.pair = self.authority.issue("router", self.router_address)
        self.server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.server_context.load_cert_chain(*self.pair)
        self._turns = itertools.cycle(range(self.HOSTS))

    def close(self) -> None:
        self.network = None

    @property
    def router_address(self) -> str:
        """Where the servers can reach what pytest listens on."""
        return self.network.router.address if self.network else "127.0.0.1"

    def next_host(self) -> Any:
        if not self.network:
            return None
        name = f"host{next(self._turns)}"
        if name not in self.network.hosts:
            # Servers' ports are reserved in the router, from the usual range.
            self.network.add(name).shell(
                "echo 10000 30000 > /proc/sys/net/ipv4/ip_local_port_range")
        return self.network.hosts[name]


wiring = Wiring()
