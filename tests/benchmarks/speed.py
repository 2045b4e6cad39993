"""Three configurations of gfsfs beside MooseFS, GlusterFS and CephFS, in one run.

It exits 1 if a ratio misses its goal. With a round trip, no goal applies.
"""
import argparse
import contextlib
import json
import sys
from pathlib import Path
from typing import Callable

import goals
import programs
import rig
import systems
import workloads

NAMES = systems.OURS + systems.PEERS


def measure(options: argparse.Namespace) -> tuple[workloads.Rates, workloads.Rates]:
    """The workloads, and the programs."""
    only = options.only.split(",")
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        mounts = {name: stack.enter_context(systems.started(name, root / name, options.round_trip))
                  for name in NAMES}
        return (workloads.compare(mounts, [each for each in only if each in workloads.GROUPS],
                                  options.rounds, options.mib),
                programs.compare(mounts, [each for each in only if each in programs.GROUPS],
                                 options.rounds))


def print_table(title: str, rates: workloads.Rates, show: Callable[[float], str]) -> None:
    if rates:
        print(f"| {title} | " + " | ".join(NAMES) + " |\n| --- |" + " ---: |" * len(NAMES))
        for workload, by_system in rates.items():
            print(f"| {workload} | " + " | ".join(show(by_system[name]) for name in NAMES) + " |")
        print()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default=",".join(workloads.GROUPS + programs.GROUPS),
                        help="default: %(default)s")
    parser.add_argument("--mib", type=int, default=256, help="size of the large file")
    parser.add_argument("--round-trip", type=int, default=0, metavar="MS",
                        help="to add between the mounts and the servers")
    parser.add_argument("--out", type=Path, help="a folder for the figures as JSON, and the plot")
    options = parser.parse_args()
    rates, runs = measure(options)
    print_table("Per second", rates, lambda rate: f"{rate:,.0f}" if rate else "wrong data")
    print_table("Seconds", runs, lambda rate: f"{1 / rate:.2f}" if rate else "failed")
    if options.round_trip:
        return 0
    missed = goals.print_ratios(rates | runs)
    if options.out:
        seconds = {job: {name: rate and 1 / rate for name, rate in by_system.items()}
                   for job, by_system in runs.items()}
        (options.out / "speed.json").write_text(json.dumps(rates, indent=1))
        (options.out / "programs.json").write_text(json.dumps(seconds, indent=1))
        goals.plot(rates | runs, options.out / "speed.png")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
