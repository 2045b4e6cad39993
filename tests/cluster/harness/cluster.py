"""A master, chunkservers and mounts on loopback."""
import contextlib
import functools
import http.client
import json
import secrets
import signal
import socket
from pathlib import Path
from typing import Any, Callable, ContextManager, Optional, Sequence

from . import mount_table
from .credentials import Credentials, publish, withdraw
from .mount import Mount
from .process import Process, program, run
from .proxy import Proxy
from .tls import http_connection, is_loopback, wiring
from .waiting import wait_until


class Refusal(Exception):
    """A reply that is not 2xx. `error` is the code's name, such as "ENOENT"."""

    def __init__(self, status: int, body: bytes) -> None:
        super().__init__(f"HTTP {status}: {body.decode(errors='replace')}")
        failure = json.loads(body)
        self.status = status
        self.error: str = failure.get("error", "")
        self.message: str = failure.get("message", "")
        self.server: str = failure.get("server", "")


@functools.cache
def option_names(program_name: str) -> frozenset[str]:
    config = run(program(program_name), "--print-config").stdout
    return frozenset(line.partition(":")[0] for line in config.splitlines())


@functools.cache
def steady_defaults(path: Path) -> dict[str, str]:
    """On a loaded machine, any disk may lag behind the others for some seconds."""
    return {"slow_time": "20s"} if "--slow-time" in run(path, "--help").stdout else {}


def as_flags(settings: dict[str, Any]) -> list[str]:
    return [f"--{key.replace('_', '-')}={item}" for key, value in settings.items()
            for item in (value if isinstance(value, list) else [value]) if item is not None]


def reserve_port() -> socket.socket:
    """Bound but never listening, this keeps a port from others while its server is down."""
    port = socket.socket()
    port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    port.bind(("127.0.0.1", 0))
    return port


class Server(Process):
    """`settings` become flags at each start; a list is a repeated flag, and None is no flag."""

    def __init__(self, program_name: str, folder: Path, **settings: Any) -> None:
        super().__init__(folder.name, folder / "log")
        folder.mkdir(parents=True, exist_ok=True)
        self.program_name = program_name
        self.folder = folder
        self.data = folder / "data"
        self.address = ""
        self.prefix: list[object] = []  # a command to run the server under
        self.env: dict[str, str] = {}
        self._credentials: Optional[Credentials] = None
        self._port = reserve_port()
        self._host = None
        place = wiring.router_address
        if "master" in settings and is_loopback(settings["master"]):
            place = "127.0.0.1"
        elif wiring.network and program_name != "etcd":
            self._host = wiring.next_host()
            place = self._host.address
        self.settings = {"data": self.data, "listen": f"{place}:{self._port.getsockname()[1]}",
                         **settings}

    def start(self, wait: bool = True, **settings: Any) -> None:
        """`settings` stay for later starts. With `wait`, returns once the server listens."""
        self.settings.update(settings)
        if self.program_name == "gfsfs-master":
            publish(self._credentials_file)
        (self.folder / "address").unlink(missing_ok=True)
        path = program(self.program_name)
        defaults = steady_defaults(path) if self.program_name == "gfsfs-master" else {}
        housed = self._host and self.settings["listen"].startswith(f"{self._host.address}:")
        self.launch([*(self._host.prefix if housed else []), *self.prefix,
                     path, *as_flags({**defaults, **self.settings}),
                     "--address-file", self.folder / "address"], self.env)
        if wait:
            self.wait_listening()

    def wait_listening(self) -> None:
        announced = self.folder / "address"
        wait_until(lambda: announced.exists() or not self.running, f"{self.name} to listen")
        assert announced.exists(), f"{self.name} did not start:\n{self.log()[-4000:]}"
        self.address = announced.read_text().strip()

    def restart(self, **settings: Any) -> None:
        """SIGKILL, then a start at the same address."""
        self.kill()
        self.start(**settings)

    @property
    def _credentials_file(self) -> Path:
        return Path(self.settings["data"]) / "credentials"

    @property
    def credentials(self) -> Optional[Credentials]:
        """Of a master: the first admin's, as it or else a master beside it has written them."""
        if self.program_name != "gfsfs-master":
            return None
        with contextlib.suppress(OSError):
            self._credentials = Credentials(self._credentials_file)
        if not self._credentials:
            beside = self.folder.parent.glob("master*/data/credentials")
            return next(map(Credentials, beside), None)
        return self._credentials

    @property
    def speaks_tls(self) -> bool:
        mode = self.settings.get("tls") or "auto"
        return mode == "on" or (mode == "auto" and self.program_name != "etcd"
                                and not is_loopback(self.settings["listen"]))

    def connection(self) -> ContextManager[http.client.HTTPConnection]:
        return contextlib.closing(http_connection(self.address, self.speaks_tls))

    def request(self, method: str, path: str, body: Optional[bytes] = None,
                headers: Optional[dict[str, str]] = None) -> tuple[int, bytes]:
        """A master gets the admin's token, unless `headers` has "Authorization"; "" for none."""
        admin = self.credentials
        headers = {name: value for name, value in
                   {**(admin.headers if admin else {}), **(headers or {})}.items() if value}
        with self.connection() as connection:
            connection.request(method, path, body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def call(self, route: str, message: Optional[dict[str, Any]] = None, *,
             credentials: Optional[Credentials] = None, **fields: Any) -> Any:
        """Posts JSON and returns the reply, or raises Refusal. By default it does so as admin."""
        status, body = self.request(
            "POST", route, json.dumps({**(message or {}), **fields}).encode(),
            {"Content-Type": "application/json", **(credentials.headers if credentials else {})})
        if status // 100 != 2:
            raise Refusal(status, body)
        return json.loads(body)

    def release_port(self) -> None:
        self._port.close()
        if self.program_name == "gfsfs-master":
            withdraw(self._credentials_file)


class Cluster:
    """Each of `settings` goes to whichever kind of server knows it."""

    def __init__(self, folder: Path, **settings: Any) -> None:
        self.folder = folder
        # Most tests that delete a file want its space back. None gives the real default.
        self.settings = {"trash_time": 0, **settings}
        if wiring.network:
            self.settings.setdefault("tls_ca", wiring.authority.own.certificate)
        self.master = Server("gfsfs-master", folder / "master1", **self._known_to("gfsfs-master"))
        self.chunkservers: list[Server] = []
        self.mounts: list[Mount] = []
        self.proxies: list[Proxy] = []
        for key in settings.keys() - self.master.settings.keys():
            assert key in option_names("gfsfs-chunkd"), f"no server has the option {key}"

    def start(self, chunkservers: int, wait: bool = True) -> None:
        """With `wait`, returns once every chunkserver is live and, if they suffice, writes work."""
        self.start_masters()
        if chunkservers > 0:
            publish(self.token("server", file="server.credentials").path)
        for _ in range(chunkservers):
            self.add_chunkserver(wait=False)
        for server in self.chunkservers:
            server.wait_listening()
        if wait and chunkservers > 0:
            self.wait_live()
            if chunkservers >= int(self.settings.get("copies", 3)):
                self.wait_writable()

    def start_masters(self) -> None:
        self.master.start()

    @property
    def address(self) -> str:
        return self.master.address

    @property
    def servers(self) -> list[Server]:
        return [self.master, *self.chunkservers]

    @property
    def processes(self) -> list[Process]:
        return [*self.servers, *self.mounts]

    def target(self, path: str = "/") -> str:
        return f"{self.address}:{path}"

    def call(self, route: str, message: Optional[dict[str, Any]] = None, **fields: Any) -> Any:
        """Waits while a master that has just taken office, or has a slow disk, refuses changes."""
        replies = []

        def attempt() -> bool:
            try:
                replies.append(self.leader().call(route, message, **fields))
            except Refusal as refusal:
                passing = "waiting for its chunk", "slow to commit"
                if refusal.error != "STANDBY" and not any(w in refusal.message for w in passing):
                    raise
            return bool(replies)

        wait_until(attempt, f"a master to take {route}")
        return replies[0]

    def leader(self) -> Server:
        return self.master

    @property
    def credentials(self) -> Credentials:
        """The first admin's."""
        assert self.master.credentials, "no master has started"
        return self.master.credentials

    def token(self, role: str = "write", path: str = "/", file: str = "",
              **fields: Any) -> Credentials:
        """New credentials, for `credentials=` of `call` and `mount`, and for --credentials.

        `fields` are those of token_request: token("write", "/team", map="all", uid=7, gid=7).
        """
        ino = self.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]
        issue = self.call("/v1/tokens/create", id=secrets.token_hex(8), role=role, ino=ino,
                          **fields)
        saved = self.folder / (file or f"{issue['status']['id']}.credentials")
        saved.touch(0o600)
        saved.write_text(issue["credentials"])
        return Credentials(saved)

    def revoke(self, credentials: Credentials) -> None:
        self.call("/v1/tokens/revoke", id=credentials.id)

    def seal_ahead_of(self, request: Any) -> None:
        """Seals the chunk of the first commit in a change that a proxy is holding."""
        commit = next(op["commit"] for op in request["ops"] if "commit" in op)
        self.call("/v1/change", session=request["session"],
                  ops=[{"seq": 1 << 40, "seal": {"chunks": [commit["extents"][0]["chunk"]]}}])

    def status(self) -> Any:
        return self.call("/v1/status")

    def state_of(self, server: Server) -> Optional[str]:
        """As the master sees it: "live", "suspect", "dead", or None if it is unknown."""
        return next((row["state"] for row in self.status()["servers"]
                     if row["server"]["address"] == server.address), None)

    def wait_live(self, *servers: Server) -> None:
        """For the given chunkservers, or else for all that are running.

        The master calls a newcomer live before that has had the answer, and can take data. It also
        takes a run that was killed for live.
        """
        for server in servers or [each for each in self.chunkservers if each.running]:
            wait_until(lambda: self.state_of(server) == "live"
                       and "joined cluster" in server.log_of_run() or not server.running,
                       f"{server.name} to be live")
            assert server.running, f"{server.name} has exited:\n{server.log()[-4000:]}"

    def wait_writable(self) -> None:
        wait_until(lambda: self.status()["writable"], "the cluster to accept writes")

    def wait_healthy(self) -> Any:
        """Returns the status that says so."""
        try:
            return wait_until(lambda: (status := self.status())["healthy"] and status,
                              "the cluster to be healthy")
        except AssertionError as error:
            raise AssertionError(f"{error}: {self.status()['problems']}") from None

    def add_chunkserver(self, wait: bool = True, prefix: Sequence[object] = (),
                        **settings: Any) -> Server:
        """It counts as a host of its own, unless `settings` say otherwise."""
        name = f"chunkd{len(self.chunkservers) + 1}"
        server = Server("gfsfs-chunkd", self.folder / name, **{
            "master": self.address, "host": name, **self._known_to("gfsfs-chunkd"), **settings})
        server.prefix = list(prefix)
        self.chunkservers.append(server)
        server.start(wait)
        if wait:
            self.wait_live(server)
        return server

    def proxy(self, address: str = "") -> Proxy:
        """In front of the master, or of the given server."""
        address = address or self.address
        tls = any(each.speaks_tls for each in self.servers if each.address == address)
        self.proxies.append(Proxy(address, tls))
        return self.proxies[-1]

    def mount(self, *options: str, path: str = "/", via: Optional[Proxy] = None,
              credentials: Optional[Credentials] = None) -> Mount:
        """Each option is as for -o: cluster.mount("soft", "timeout=2s")."""
        options += (f"credentials={credentials}",) if credentials else ()
        source = f"{via.address if via else self.address}:{path}"
        mount = Mount(self.folder / f"mount{len(self.mounts) + 1}", source,
                      [option for option in options if option])
        self.mounts.append(mount)
        mount.start()
        return mount

    def take_problems(self) -> list[str]:
        return [problem for process in self.processes for problem in process.take_problems()]

    def close(self) -> list[str]:
        """Ends everything, in order where it can so that leaks are reported. Returns problems."""
        for proxy in self.proxies:
            proxy.release_all()
        for process in self.processes:
            process.resume()
        problems = self.take_problems()
        intact = all(server.running for server in self.servers)

        def end(process: Process, orderly: Callable[[], Any]) -> None:
            try:
                if process.running:
                    orderly()
            except AssertionError as error:
                problems.append(str(error))
            finally:
                process.kill()

        for mount in self.mounts:
            end(mount, functools.partial(end_mount, mount, intact))
        for server in reversed(self.servers):
            end(server, functools.partial(server.stop, timeout=30))
            server.release_port()
        for proxy in self.proxies:
            proxy.close()
        withdraw(self.folder / "server.credentials")
        return problems + self.take_problems()

    def _known_to(self, program_name: str) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items()
                if key in option_names(program_name)}


def end_mount(mount: Mount, cluster_intact: bool) -> None:
    """With servers down, a daemon may rightly wait for them, or exit with an error."""
    try:
        mount_table.unmount(mount.path)
    except OSError:
        mount.send(signal.SIGTERM)  # the test has left a file open
    if cluster_intact:
        status = mount.wait(30)
        assert status == 0, f"{mount.name} exited with status {status}"
    else:
        with contextlib.suppress(AssertionError):
            mount.wait(6)  # a leak check that is killed halfway may write a report
        mount.send(signal.SIGKILL)
        mount_table.abort_below(mount.path)
        mount.wait()


def unless_busy(cluster: Cluster, route: str, request: dict[str, Any]) -> Any:
    """The reply, or None if the master asks for the request again."""
    try:
        return cluster.call(route, request)
    except Refusal as refusal:
        if refusal.error != "BUSY":
            raise
    return None
