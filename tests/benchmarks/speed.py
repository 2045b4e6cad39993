"""gfsfs beside MooseFS and GlusterFS: three chunkservers and three copies each, in one run."""
import argparse
import contextlib
import json
import subprocess
from pathlib import Path
from typing import Iterator

import rig
import workloads

PEERS = ["moosefs", "moosefs-durable", "gluster"]
# Each mode of gfsfs is held against the best of the peers that promise as much.
RIVALS = {"default": PEERS[1:], "writebehind": PEERS}
GOALS = {
    "write MiB/s": (1.2, 2), "write+fsync MiB/s": (2, 2), "read MiB/s": (2, 2),
    "4K random reads/s": (1.5, 1.5), "4K random writes/s": (3, 3), "4K write+fsync/s": (1.5, 1.5),
    "untar files/s": (3, 6), "first ls -lR files/s": (2, 2), "second ls -lR files/s": (2.5, 2.5),
    "first read files/s": (2, 2), "second read files/s": (1, 1), "rm -r files/s": (1, 2),
    "8-way creates/s": (2, 1.5), "8-way 1K appends/s": (4, 4),
}

Rates = dict[str, dict[str, float]]


@contextlib.contextmanager
def peer(name: str, folder: Path) -> Iterator[tuple[str, str]]:
    script = Path(__file__).with_name("peer")
    try:
        subprocess.run([script, "up", name, folder], check=True)
        yield f"{folder}/a", f"{folder}/b"
    finally:
        subprocess.run([script, "down", name, folder], check=False)


def measure(arguments: argparse.Namespace) -> Rates:
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        systems = {name: stack.enter_context(peer(name, root / name)) for name in PEERS}
        cluster = stack.enter_context(rig.cluster(root / "gfsfs"))
        for mode, option in ("default", ""), ("writebehind", "writebehind"):
            systems[mode] = str(cluster.mount(option)), str(cluster.mount(option))
        return workloads.compare(systems, arguments.only.split(","), arguments.rounds,
                                 arguments.mib)


def ratio(by_system: dict[str, float], mode: str) -> float:
    best = max(by_system[rival] for rival in RIVALS[mode])
    return by_system[mode] / best if best else float("nan")


def print_table(rates: Rates) -> None:
    columns = ["Workload", *PEERS, *RIVALS, *(f"{mode} ratio (goal)" for mode in RIVALS)]
    print("| " + " | ".join(columns) + " |\n| --- |" + " ---: |" * (len(columns) - 1))
    for workload in filter(rates.__contains__, GOALS):
        by_system = rates[workload]
        cells = [f"{by_system[name]:,.0f}" if by_system[name] else "wrong data"
                 for name in (*PEERS, *RIVALS)]
        for mode, goal in zip(RIVALS, GOALS[workload]):
            reached = ratio(by_system, mode)
            cells.append(f"{reached:.2f} ({goal:g})" + ("" if reached >= goal else " **missed**"))
        print(f"| {workload} | " + " | ".join(cells) + " |")


def plot(rates: Rates, path: Path) -> None:
    from matplotlib.figure import Figure
    names = [workload for workload in GOALS if workload in rates]
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots()
    for index, mode in enumerate(RIVALS):
        rows = [row + 0.4 * index - 0.2 for row in range(len(names))]
        axes.barh(rows, [ratio(rates[name], mode) - 1 for name in names], 0.38, left=1, label=mode)
        axes.scatter([GOALS[name][index] for name in names], rows, marker="|", color="black",
                     zorder=3, label="goal" if index else None)
    ticks = [0.5, 1, 2, 4, 8, 16, 32]
    axes.set(xscale="log", xlabel="gfsfs over the best peer; left of 1× is a loss")
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.minorticks_off()
    axes.set_yticks(range(len(names)), names)
    axes.axvline(1, color="gray")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", default=",".join(workloads.GROUPS), help="default: %(default)s")
    parser.add_argument("--mib", type=int, default=256, help="size of the large file")
    parser.add_argument("--out", type=Path, help="a folder for speed.json and speed.png")
    arguments = parser.parse_args()
    rates = measure(arguments)
    print_table(rates)
    if arguments.out:
        (arguments.out / "speed.json").write_text(json.dumps(rates, indent=1))
        plot(rates, arguments.out / "speed.png")


if __name__ == "__main__":
    main()
