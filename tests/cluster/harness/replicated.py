"""A cluster with several masters, and the etcd members that they need."""
import http.client
import shutil
from pathlib import Path
from typing import Any, Optional

from .cluster import Cluster, Refusal, Server, as_flags, reserve_port
from .grpc_proxy import Relay
from .proxy import Proxy
from .waiting import wait_until

# Elections within etcd take a third of their usual time.
ETCD_TIMERS = {"heartbeat_interval": 30, "election_timeout": 300}


class EtcdMember(Server):
    """`listen` and `peer_listen` are its two addresses. Other settings become etcd's flags."""

    def __init__(self, folder: Path, **settings: Any) -> None:
        self._peer_port = reserve_port()
        super().__init__("etcd", folder, **{
            **ETCD_TIMERS, "peer_listen": f"127.0.0.1:{self._peer_port.getsockname()[1]}",
            **settings})
        self.group = [self]

    @property
    def url(self) -> str:
        return f"{'https' if 'cert_file' in self.settings else 'http'}://{self.settings['listen']}"

    @property
    def peer_url(self) -> str:
        return f"http://{self.settings['peer_listen']}"

    def start(self, wait: bool = True, **settings: Any) -> None:
        """Never waits: a member answers only once most of them run."""
        assert shutil.which("etcd"), "etcd is missing: apt install etcd-server"
        self.settings.update(settings)
        self.address = self.settings["listen"]
        flags = {key: value for key, value in self.settings.items()
                 if key not in ("data", "listen", "peer_listen")}
        self.launch([*self.prefix, "etcd", *as_flags({
            "name": self.name, "data_dir": self.data, "logger": "zap", "log_level": "warn",
            "listen_client_urls": self.url, "advertise_client_urls": self.url,
            "listen_peer_urls": self.peer_url, "initial_advertise_peer_urls": self.peer_url,
            "initial_cluster": ",".join(f"{each.name}={each.peer_url}" for each in self.group),
            **flags})], self.env)

    def stop(self, timeout: float = 30) -> None:
        """etcd answers SIGTERM by dying of it, and without a quorum it takes its time."""
        self.kill()

    def release_port(self) -> None:
        super().release_port()
        self._peer_port.close()


class ReplicatedCluster(Cluster):
    """`master` is merely the first of `masters`; calls go to whichever leads."""

    def __init__(self, folder: Path, masters: int = 3, etcd_members: int = 1,
                 **settings: Any) -> None:
        super().__init__(folder, **settings)
        self.etcd = [EtcdMember(folder / f"etcd{number + 1}") for number in range(etcd_members)]
        for member in self.etcd:
            member.group = self.etcd
        self.masters = [self.master]
        while len(self.masters) < masters:
            self.add_master()

    @property
    def address(self) -> str:
        return ",".join(master.settings["listen"] for master in self.masters)

    @property
    def servers(self) -> list[Server]:
        return [*self.etcd, *self.masters, *self.chunkservers]

    @property
    def etcd_urls(self) -> str:
        return ",".join(member.url for member in self.etcd)

    def etcd_proxy(self) -> Proxy:
        """In front of the first member."""
        self.proxies.append(Proxy(self.etcd[0].address, handler=Relay))
        return self.proxies[-1]

    def add_master(self) -> Server:
        """It is not started. Only callers that start later have it on their list."""
        self.masters.append(Server("gfsfs-master", self.folder / f"master{len(self.masters) + 1}",
                                   **self._known_to("gfsfs-master")))
        return self.masters[-1]

    def start_masters(self) -> None:
        for member in self.etcd:
            member.start()
        for master in self.masters:
            master.start(etcd=self.etcd_urls)
        self.wait_in_step()

    def role_of(self, master: Server) -> Optional[dict[str, Any]]:
        """What it says of itself; None if it is down or paused."""
        if master.running and not master.paused:
            try:
                return master.call("/v1/masters/role")
            except Refusal as refusal:  # it has no keys yet
                return {"role": "standby", "problem": refusal.message}
            except (OSError, http.client.HTTPException):
                pass
        return None

    def problem_of(self, master: Server) -> str:
        """One that has no keys yet has no certificate either, so over TLS its log must do."""
        role = self.role_of(master)
        return role["problem"] if role else master.log().rpartition("stopping on")[2]

    def find_leader(self) -> Optional[Server]:
        return next((master for master in self.masters
                     if (self.role_of(master) or {}).get("role") == "leader"), None)

    def leader(self) -> Server:
        """Waits for one."""
        leader = wait_until(self.find_leader, "a master to lead")
        assert leader
        return leader

    def standbys(self) -> list[Server]:
        leader = self.leader()
        return [master for master in self.masters if master is not leader and master.running]

    def wait_in_step(self) -> None:
        """Until the masters that run are at one position, where their stores must be equal."""
        def digests() -> Optional[list[Any]]:
            running = [master for master in self.masters if master.running]
            if any((self.role_of(master) or {"problem": "down"})["problem"] for master in running):
                return None
            try:
                found = [master.call("/v1/masters/digest") for master in running]
            except Refusal as refusal:  # the digest has met damage, which is then mended
                if refusal.error != "EIO":
                    raise
                return None
            return found if len({each["position"] for each in found}) == 1 else None

        self.leader()
        found = wait_until(digests, "the masters to reach the same position")
        assert found and len({each["sha256"] for each in found}) == 1, f"stores differ: {found}"
