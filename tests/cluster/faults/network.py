"""A private network: a namespace for each host, and one for the router between them.

No interface is added to the machine's own namespace, and all vanish with the processes that hold
them. Faults are nftables rules in the router.
"""
import contextlib
import itertools
from pathlib import Path
from typing import Iterator

from harness import Process, run, wait_until
from harness.launcher import enter_namespace, link

ROUTER_ADDRESS = "10.77.0.254"


class Host(Process):
    def __init__(self, name: str, address: str, folder: Path) -> None:
        super().__init__(f"the namespace of {name}", folder / f"{name}.namespace.log")
        self.address = address
        self.launch(["unshare", "--net", "sleep", "infinity"])
        self.namespace = f"/proc/{self.pid}/ns/net"
        wait_until(lambda: not self.running or Path(f"/proc/{self.pid}/comm").read_text()
                   == "sleep\n", self.name)
        assert self.running, self.log()
        self.prefix: list[object] = ["nsenter", f"--net={self.namespace}"]  # runs a command there

    def shell(self, script: str) -> None:
        run(*self.prefix, "sh", "-ec", script)

    def ip(self, *commands: str) -> None:
        self.shell("ip -batch - <<END\n" + "\n".join(commands) + "\nEND")


class Network:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._tables = itertools.count(1)
        self.hosts: dict[str, Host] = {}
        self.router = Host("router", ROUTER_ADDRESS, folder)
        self.router.ip("link set lo up", f"address add {ROUTER_ADDRESS}/32 dev lo")
        self.router.shell("echo 1 > /proc/sys/net/ipv4/ip_forward")
        # Each new link would get an IPv6 address a second later, and whenever an address comes,
        # a browser in the router drops all its requests.
        self.router.shell("off=/proc/sys/net/ipv6/conf/default/disable_ipv6; "
                          "[ ! -e $off ] || echo 1 > $off")

    def add(self, name: str) -> Host:
        number = len(self.hosts) + 1
        host = self.hosts[name] = Host(name, f"10.77.0.{number}", self._folder)
        self.router.ip(f"link add port{number} type veth peer name eth0 netns {host.pid}",
                       f"link set port{number} up", f"route add {host.address} dev port{number}")
        host.ip("link set lo up", f"address add {host.address}/32 dev eth0", "link set eth0 up",
                f"route add default via {ROUTER_ADDRESS} dev eth0 onlink")
        return host

    @contextlib.contextmanager
    def joined(self) -> Iterator[None]:
        """Puts this thread, and the threads and programs that it starts, in the router, whose links
        are never cut. So nothing looks for these addresses on the machine's own network."""
        with open("/proc/thread-self/ns/net") as home, open(self.router.namespace) as router:
            enter_namespace(router.fileno())
            try:
                link.follow_into_network()
                yield
            finally:
                enter_namespace(home.fileno())
                link.follow_into_network()

    def between(self, sources: list[str], targets: list[str]) -> str:
        """The start of a rule, for packets from some hosts to others."""
        first, second = (", ".join(self.hosts[name].address for name in names)
                         for names in (sources, targets))
        return f"ip saddr {{ {first} }} ip daddr {{ {second} }}"

    @contextlib.contextmanager
    def rules(self, *rules: str) -> Iterator[None]:
        table = f"ip fault{next(self._tables)}"
        run(*self.router.prefix, "nft", f"table {table} {{ chain links {{ "
            f"type filter hook forward priority 0; {'; '.join(rules)}; }}; }}")
        try:
            yield
        finally:
            run(*self.router.prefix, "nft", f"delete table {table}")

    def close(self) -> None:
        for host in *self.hosts.values(), self.router:
            host.kill()
