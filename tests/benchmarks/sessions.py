"""What a thousand idle mounts cost an active one, and the master.

It exits 1 if the active mount's rate of changes falls by more than 20% from that with 10 sessions,
or if the master ever has 100 threads or 1 GiB.
"""
import argparse
import asyncio
import contextlib
import itertools
import statistics
import sys
import time
from pathlib import Path

import rig
from crowd import ROOT, Crowd, threads_of

FEW = 10
LEAST_RATIO = 0.8
THREADS_MAX = 99
MEMORY_MAX = 1024 * rig.MIB


def changes_a_second(folder: Path, seconds: float) -> float:
    """Each round makes a file, renames it and deletes it."""
    start = time.monotonic()
    for rounds in itertools.count(1):
        (folder / "new").touch()
        (folder / "new").rename(folder / "old")
        (folder / "old").unlink()
        if time.monotonic() > start + seconds:
            break
    return 3 * rounds / (time.monotonic() - start)


async def wait_for_one_recall(crowd: Crowd, calls: int, seconds: float) -> int:
    """Has that many sessions change a file whose holder is silent. Returns the most threads."""
    line = await crowd.connect()
    silent = await crowd.open_session(line, polls=False)
    ino = (await line.call("/v1/lookup", ino=ROOT, name="held"))["entries"][0]["ino"]
    await line.call("/v1/getattr", session=silent["session"], ino=ino)
    callers = []
    for _ in range(calls):
        own = await crowd.connect()
        callers.append((own, await crowd.open_session(own, polls=False)))
    waiting = [asyncio.create_task(own.call(
        "/v1/change", session=names["session"], quiet=True,
        ops=[{"seq": 1, "setattr": {"ino": ino, "set": 1, "mode": 0o600}}]))
        for own, names in callers]
    most, until = 0, time.monotonic() + seconds
    while time.monotonic() < until:
        most = max(most, threads_of(crowd.master))
        await asyncio.sleep(0.05)
    assert not any(each.done() for each in waiting)
    await line.call("/v1/sessions/close", session=silent["session"])
    await asyncio.gather(*waiting)
    return most


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sessions", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=float, default=1.5, help="of each measurement")
    parser.add_argument("--tls", action="store_true")
    options = parser.parse_args()
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        sides = []
        for sessions in FEW, options.sessions:
            cluster = stack.enter_context(
                rig.cluster(root / str(sessions), tls="on" if options.tls else None))
            mount = cluster.mount()
            (mount / "work").mkdir()
            (mount / "held").touch()
            crowd = stack.enter_context(contextlib.closing(Crowd(cluster.master)))
            crowd.run(crowd.grow(sessions - 1))
            sides.append((mount / "work", crowd))
        rates: list[list[float]] = [[], []]
        threads = 0
        for _ in range(options.rounds):
            for found, (folder, crowd) in zip(rates, sides):
                found.append(changes_a_second(folder, options.seconds))
            threads = max(threads, threads_of(crowd.master))
        few, many = map(statistics.median, rates)
        print(f"changes a second with {FEW} sessions: {few:.0f}")
        print(f"changes a second with {options.sessions} sessions: {many:.0f} ({many / few:.2f})")
        print(f"threads of the master: {threads}")
        waiting = crowd.run(wait_for_one_recall(crowd, options.sessions, 2 * options.seconds))
        print(f"threads while {options.sessions} more calls wait for one recall: {waiting}")
        memory = crowd.master.peak_memory()
        print(f"most memory of the master: {memory / rig.MIB:.0f} MiB")
        assert not crowd.failure(), crowd.failure()
    met = many >= LEAST_RATIO * few and max(threads, waiting) <= THREADS_MAX and memory < MEMORY_MAX
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
