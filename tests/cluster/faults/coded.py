"""A site whose files are erasure coded as they are written, and the faults that aim at that."""
import contextlib
import http.client
import os
import random
import time
from pathlib import Path
from typing import Any, Callable, Iterator

from harness import Server
from harness.cluster import Refusal

from . import damage
from .actor import WORK
from .kinds import BRIEF, EVERYDAY_FAULTS, PAST_THE_TIMEOUT, Fault, Kind, Span, Victims
from .kinds import chunkservers, masters
from .site import Shape, Site

POLICIES = ["ec=2+2", "ec=3+2", "copies=3"]  # each survives two losses
LURKING = 2.0  # seconds for which a fault waits for an encoding to strike in
FIRST_LURKING = 10.0  # the same while none has been hit, as on a busy machine

# The repair rate draws each encoding out, so that it can be hit.
CODED_SETTINGS = {"encode_delay": "0s", "repair_rate": "4MiB"}


class CodedSite(Site):
    def __init__(self, folder: Path, shape: Shape) -> None:
        super().__init__(folder, shape)
        self.interruptions = 0  # servers that were killed while an encoding was under way
        self.encoded = 0  # the most chunks that were seen to be at once
        self.rotten: dict[Path, bytes] = {}  # a fragment, and what it should hold

    def prepare(self, work: Path) -> None:
        assert self.set_policy(POLICIES[0])

    def set_policy(self, policy: str) -> bool:
        found = self.ask("/v1/resolve", path=f"/{WORK}")
        return bool(found and self.ask("/v1/policy/set", ino=found["inodes"][0]["attr"]["ino"],
                                       policy=policy))

    def ask(self, route: str, **fields: Any) -> Any:
        """None if another fault is in the way."""
        with contextlib.suppress(OSError, http.client.HTTPException, Refusal):
            return self.cluster.call(route, **fields)
        return None

    def is_encoding(self, server: Server) -> bool:
        if not (status := self.ask("/v1/status")):
            return False
        self.encoded = max(self.encoded, status["chunks"]["encoded"])
        return status["chunks"]["encoding"] > 0 and (server in self.masters or any(
            name.endswith(".draft") for name in os.listdir(server.data / "chunks")))


def kill_while_encoding(victims: Victims, span: Span) -> Callable[..., Fault]:
    def draw(site: CodedSite, chance: random.Random) -> Fault:
        victim = chance.choice(victims(site))

        @contextlib.contextmanager
        def strike() -> Iterator[str]:
            began = time.monotonic()
            while not (caught := site.is_encoding(victim)) and time.monotonic() - began < (
                    LURKING if site.interruptions else FIRST_LURKING):
                time.sleep(0.01)
            victim.kill()
            site.interruptions += caught
            yield "in the middle of one" if caught else "none came"
            victim.start()

        return Fault(f"kill {victim.name} at an encoding", strike, chance.uniform(*span),
                     (victim.name,))
    return draw


def change_policy(site: CodedSite, chance: random.Random) -> Fault:
    """For a moment only: the other faults need encodings to go on."""
    policy = chance.choice(POLICIES[1:])

    @contextlib.contextmanager
    def strike() -> Iterator[None]:
        site.set_policy(policy)
        yield
        until = time.monotonic() + 10 * LURKING
        while not site.set_policy(POLICIES[0]) and time.monotonic() < until:
            time.sleep(0.1)

    return Fault(f"change the policy to {policy}", strike, chance.uniform(0.3, 1), ("policy",))


def holds(path: Path, contents: bytes) -> bool:
    try:
        return path.read_bytes() == contents
    except FileNotFoundError:
        return True  # it has been moved, or is needed no more


def harm_some_fragment(site: CodedSite, chance: random.Random) -> str:
    """Every slice of it; so only once the last one has been mended."""
    files = damage.chunk_files(site)
    located = site.ask("/v1/locate", chunks=list(files)) or {}
    fragments = sorted(fragment for chunk in located.get("chunks", [])
                       for fragment in chunk.get("fragments", []) if fragment in files)
    if not fragments or not all(holds(*each) for each in site.rotten.items()):
        return "no fragment"
    path = files[fragment := chance.choice(fragments)][0]
    with contextlib.suppress(OSError), open(path, "r+b", buffering=0) as file:
        site.rotten = {path: (contents := file.read())}
        site.harmed.add(fragment)
        damage.scatter([file], len(contents) // damage.BLOCK - 1)
    return str(path.relative_to(site.folder))


def harm_a_fragment(site: CodedSite, chance: random.Random) -> Fault:
    own_chance = random.Random(chance.random())
    return Fault("damage a fragment",
                 lambda: contextlib.nullcontext(harm_some_fragment(site, own_chance)),
                 claims=("damage",))


CODING_FAULTS = [
    Kind("kill a chunkserver at an encoding", kill_while_encoding(chunkservers, BRIEF), 6),
    Kind("kill one for long at an encoding", kill_while_encoding(chunkservers, PAST_THE_TIMEOUT)),
    Kind("kill a master at an encoding", kill_while_encoding(masters, BRIEF), 2),
    Kind("change the policy", change_policy, 2),
    Kind("damage a fragment", harm_a_fragment, 3),
]
ALL_FAULTS = [*EVERYDAY_FAULTS, *(kind._replace(cards=2 * kind.cards) for kind in CODING_FAULTS)]
