"""The kinds of fault. Each draws a Fault, which strikes, lasts and puts things right again."""
import contextlib
import os
import random
import signal
from typing import Any, Callable, ContextManager, Iterator, NamedTuple, Optional

from . import damage
from .disks import LoopDisk, MemoryDisk
from .history import CRASH, FULL, TIGHT
from .site import SERVER_PORTS, SESSION_TIMEOUT, Site

BRIEF = (0.02, 0.5)  # seconds
PAST_THE_TIMEOUT = (1.1 * SESSION_TIMEOUT, 1.5 * SESSION_TIMEOUT)
PAST_A_STALL = (5.5, 6.5)  # a mount gives a silent chain 5 s

Span = tuple[float, float]
Victims = Callable[[Site], list[Any]]


class Fault(NamedTuple):
    what: str
    strike: Callable[[], ContextManager[Optional[str]]]  # may yield details for the history
    seconds: float = 0
    claims: tuple[str, ...] = ()  # faults that share a claim do not overlap
    excuses: str = ""
    mounts: tuple[str, ...] = ()  # whose errors it excuses; none means all


class Kind(NamedTuple):
    name: str
    draw: Callable[[Site, random.Random], Fault]  # must depend on nothing but the seed and shape
    cards: int = 1  # in the deck that faults are dealt from


def masters(site: Site) -> list[Any]:
    return [*site.masters, *site.others]


def chunkservers(site: Site) -> list[Any]:
    return site.chunkservers


def mounts(site: Site) -> list[Any]:
    return site.mounts


def everyone(site: Site) -> list[Any]:
    return site.processes


@contextlib.contextmanager
def between(begin: Callable[[], Any], end: Callable[[], Any]) -> Iterator[None]:
    begin()
    yield
    end()


def kill(victims: Victims, span: Span, gently: bool = False) -> Callable[..., Fault]:
    def draw(site: Site, chance: random.Random) -> Fault:
        victim = chance.choice(victims(site))
        return Fault(f"{'stop' if gently else 'kill'} {victim.name}",
                     lambda: between(victim.stop if gently else victim.kill, victim.start),
                     chance.uniform(*span), (victim.name,),
                     CRASH if victim in site.mounts else "", (victim.name,))
    return draw


def pause(victims: Victims, span: Span) -> Callable[..., Fault]:
    def draw(site: Site, chance: random.Random) -> Fault:
        victim = chance.choice(victims(site))
        return Fault(f"pause {victim.name}",
                     lambda: between(lambda: victim.send(signal.SIGSTOP), victim.resume),
                     chance.uniform(*span), (victim.name,))
    return draw


def cut(ones: Victims, others: Victims, span: Span) -> Callable[..., Fault]:
    """One host from some or all of the others: silently, in one direction only, or with resets."""
    def draw(site: Site, chance: random.Random) -> Fault:
        one = chance.choice(ones(site)).name
        rest = [each.name for each in others(site) if each.name != one]
        rest = chance.choice([rest, [chance.choice(rest)]])
        out, back = site.network.between([one], rest), site.network.between(rest, [one])
        reset = "ip protocol tcp reject with tcp reset"
        how, rules = chance.choice([("silently", [f"{out} drop", f"{back} drop"]),
                                    ("outwards", [f"{out} drop"]), ("inwards", [f"{back} drop"]),
                                    ("with resets", [f"{out} {reset}", f"{back} {reset}"])])
        return Fault(f"cut {one} from {', '.join(rest)} {how}",
                     lambda: site.network.rules(*rules), chance.uniform(*span))
    return draw


def drop_replies(victims: Victims) -> Callable[..., Fault]:
    """The request is carried out, and its sender gets a reset in place of the reply."""
    def draw(site: Site, chance: random.Random) -> Fault:
        victim = chance.choice(victims(site))
        share = chance.choice([20, 50, 90])
        rule = (f"ip saddr {site.network.hosts[victim.name].address} "
                f"tcp sport {SERVER_PORTS[victim.program_name]} tcp flags & psh == psh "
                f"numgen random mod 100 < {share} tcp flags set rst")
        return Fault(f"drop {share}% of the replies of {victim.name}",
                     lambda: site.network.rules(rule), chance.uniform(0.2, 0.8))
    return draw


def harm_a_chunk(site: Site, chance: random.Random) -> Fault:
    harm, own_chance = chance.choice(damage.HARMS), random.Random(chance.random())
    return Fault(f"damage ({harm.__name__})", lambda: contextlib.nullcontext(
        damage.harm_some_chunk(site, harm, own_chance) or "no chunk"), claims=("damage",))


def fill(victims: Victims, count: Optional[int]) -> Callable[..., Fault]:
    """So many disks, or all."""
    def draw(site: Site, chance: random.Random) -> Fault:
        chosen = chance.sample(victims(site), count or len(victims(site)))
        names = [victim.name for victim in chosen]

        @contextlib.contextmanager
        def strike() -> Iterator[None]:
            with contextlib.ExitStack() as stack:
                for name in names:
                    disk = site.disks[name]
                    assert isinstance(disk, MemoryDisk)
                    stack.enter_context(disk.filled())
                yield

        spared = count == 1 and chosen[0] in site.chunkservers
        return Fault(f"fill the disk of {', '.join(names)}", strike, chance.uniform(0.3, 1),
                     ("fill",), TIGHT if spared else FULL)
    return draw


def power_cut(site: Site, chance: random.Random) -> Fault:
    disks = [disk for disk in site.disks.values() if isinstance(disk, LoopDisk)]
    assert len(disks) == len(site.servers)

    def off() -> None:
        for pid in [process.pid for process in site.processes]:
            os.kill(pid, signal.SIGSTOP)  # all at once, so that none outlives another
        for process in site.servers:
            process.kill()
        for disk in disks:
            disk.lose_power()
        for mount in site.mounts:
            mount.kill()

    def on() -> None:
        for disk in disks:
            disk.regain_power()
        for process in site.processes:
            process.start()

    return Fault("power cut", lambda: between(off, on), 0,
                 tuple(process.name for process in site.processes), CRASH)


POWER_CUT = [Kind("power cut", power_cut)]

EVERYDAY_FAULTS = [
    Kind("kill a master", kill(masters, BRIEF), 2),
    Kind("kill a chunkserver", kill(chunkservers, BRIEF), 4),
    Kind("kill a chunkserver for long", kill(chunkservers, PAST_THE_TIMEOUT), 2),
    Kind("kill a mount", kill(mounts, (0, 0.1))),
    Kind("stop a server", kill(lambda site: site.servers, BRIEF, gently=True)),
    Kind("pause a master", pause(masters, BRIEF)),
    Kind("pause a chunkserver", pause(chunkservers, BRIEF), 2),
    Kind("pause a mount", pause(mounts, BRIEF), 2),
    Kind("pause a mount for long", pause(mounts, PAST_THE_TIMEOUT)),
    Kind("pause a server for long", pause(lambda site: site.servers, PAST_THE_TIMEOUT)),
    Kind("cut a link", cut(everyone, everyone, BRIEF), 3),
    Kind("cut a master's link for long", cut(masters, everyone, PAST_THE_TIMEOUT)),
    Kind("drop a master's replies", drop_replies(lambda site: site.masters), 4),
    Kind("drop a chunkserver's replies", drop_replies(chunkservers), 3),
    Kind("damage a chunk", harm_a_chunk, 8),
    Kind("fill a chunkserver", fill(chunkservers, 1), 2),
    Kind("something rare", lambda site, chance: chance.choice(RARE_FAULTS)(site, chance)),
]

# These stall the workloads for long, or excuse errors for long, so they share one card.
RARE_FAULTS = [fill(chunkservers, None), fill(lambda site: site.masters, 1),
               pause(chunkservers, PAST_A_STALL)]
