"""A site with three masters and three members of etcd, and the faults that only it can have."""
import contextlib
import random
import signal
from pathlib import Path
from typing import Any, Callable, ContextManager, Iterator

from harness import ReplicatedCluster, Server

from .kinds import EVERYDAY_FAULTS, Fault, Kind, between, cut, drop_replies
from .site import SERVER_PORTS, Shape, Site

LEASE = 0.8  # seconds
PAST_THE_LEASE = (1.2 * LEASE, 2 * LEASE)
ETCD_PEER_PORT = 2380

Harm = Callable[["ReplicatedSite", Server], ContextManager[Any]]


class ReplicatedSite(Site):
    cluster: ReplicatedCluster

    def make_cluster(self, folder: Path, shape: Shape) -> ReplicatedCluster:
        # The log is so short that a master that was away often has to copy the store.
        return ReplicatedCluster(folder, etcd_members=3, **{
            **shape.timers, "leader_lease": f"{LEASE}s", "etcd_log_size": "16KiB",
            **shape.settings})

    def start_masters(self) -> None:
        self.masters += self.cluster.masters
        self.others += self.cluster.etcd
        for server in *self.cluster.etcd, *self.masters:
            self.house(server)
        for member in self.cluster.etcd:
            member.settings["peer_listen"] = member.settings["listen"].replace(
                f":{SERVER_PORTS['etcd']}", f":{ETCD_PEER_PORT}")
        self.cluster.start_masters()

    def check_healed(self) -> None:
        assert all(master.running for master in self.masters)
        self.cluster.wait_in_step()


def etcd_members(site: Site) -> list[Any]:
    return site.others


def killed(site: ReplicatedSite, server: Server) -> ContextManager[None]:
    return between(server.kill, server.start)


def paused(site: ReplicatedSite, server: Server) -> ContextManager[None]:
    return between(lambda: server.send(signal.SIGSTOP), server.resume)


def cut_from(site: ReplicatedSite, server: Server, others: list[Any]) -> ContextManager[None]:
    rest = [each.name for each in others if each is not server]
    return site.network.rules(f"{site.network.between([server.name], rest)} drop",
                              f"{site.network.between(rest, [server.name])} drop")


def cut_from_etcd(site: ReplicatedSite, server: Server) -> ContextManager[None]:
    return cut_from(site, server, site.others)


def isolated(site: ReplicatedSite, server: Server) -> ContextManager[None]:
    return cut_from(site, server, site.processes)


def handed_over(site: ReplicatedSite, server: Server) -> ContextManager[Any]:
    return contextlib.nullcontext(site.gfsfs("handover", "--timeout=3s"))


def to_the_leader(harm: Harm) -> Callable[..., Fault]:
    """Who leads is known only when the fault strikes."""
    def draw(site: ReplicatedSite, chance: random.Random) -> Fault:
        @contextlib.contextmanager
        def strike() -> Iterator[str]:
            victim = site.cluster.leader()
            with harm(site, victim):
                yield victim.name

        return Fault(f"the leader is {harm.__name__}:", strike, chance.uniform(*PAST_THE_LEASE),
                     tuple(master.name for master in site.masters))
    return draw


def lose_the_quorum(site: ReplicatedSite, chance: random.Random) -> Fault:
    victims, harm = chance.sample(site.cluster.etcd, 2), chance.choice([killed, paused, isolated])
    names = tuple(victim.name for victim in victims)

    @contextlib.contextmanager
    def strike() -> Iterator[None]:
        with harm(site, victims[0]), harm(site, victims[1]):
            yield

    return Fault(f"{' and '.join(names)} are {harm.__name__}", strike,
                 chance.uniform(*PAST_THE_LEASE), names)


FAILOVER_FAULTS = [
    *(Kind(f"the leader is {harm.__name__}", to_the_leader(harm))
      for harm in (killed, paused, cut_from_etcd, isolated, handed_over)),
    Kind("lose the quorum", lose_the_quorum),
    Kind("cut a member of etcd", cut(etcd_members, lambda site: site.servers, PAST_THE_LEASE)),
    Kind("drop etcd's replies", drop_replies(etcd_members), 2),
    # Among these, those that hit masters hit members of etcd as well.
    Kind("something everyday", lambda site, chance: chance.choices(
        EVERYDAY_FAULTS, [kind.cards for kind in EVERYDAY_FAULTS])[0].draw(site, chance), 3),
]
