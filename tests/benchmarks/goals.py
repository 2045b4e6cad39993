"""The ratios to the peers that gfsfs aims at, as a table and as a plot."""
from pathlib import Path

from workloads import Rates

# Each of ours is held against the best of the peers that promise as much.
RIVALS = {
    "gfsfs": ["moosefs-durable", "gluster", "ceph"],
    "writebehind": ["moosefs", "moosefs-durable", "gluster", "ceph"],
    "deployed": ["gluster", "ceph"],
}
GOALS = {  # in the order of RIVALS; above 1 is faster
    "write MiB/s": (1.2, 1.2, 0.8), "write+fsync MiB/s": (1.2, 1.2, 0.8),
    "read MiB/s": (2, 2, 1.5), "4K random reads/s": (2, 2, 1.5),
    "4K random writes/s": (2.5, 2.5, 2), "4K write+fsync/s": (1.5, 1.5, 1.2),
    "untar files/s": (2, 6, 1), "first ls -lR files/s": (2, 2, 2),
    "second ls -lR files/s": (3, 3, 3), "first read files/s": (4, 3, 4),
    "second read files/s": (1.5, 1.5, 1.5), "rm -r files/s": (1.3, 2, 1),
    "8-way creates/s": (2.5, 2, 1), "8-way 1K appends/s": (4, 4, 4),
    "git clone": (2, 5, 1), "rsync -a a library": (2, 5, 1),
    "200 sqlite commits": (3, 2, 2), "first shuffled epoch": (2.5, 2, 2),
}


def ratio(by_system: dict[str, float], name: str) -> float:
    best = max(by_system[rival] for rival in RIVALS[name])
    return by_system[name] / best if best else float("nan")


def print_ratios(rates: Rates) -> int:
    """Returns how many are missed."""
    missed = 0
    print("| Ratio (goal) | " + " | ".join(RIVALS) + " |\n| --- |" + " ---: |" * len(RIVALS))
    for workload in filter(rates.__contains__, GOALS):
        cells = []
        for name, goal in zip(RIVALS, GOALS[workload]):
            reached = ratio(rates[workload], name)
            missed += not reached >= goal
            cells.append(f"{reached:.2f} ({goal:g})" + ("" if reached >= goal else " **missed**"))
        print(f"| {workload} | " + " | ".join(cells) + " |")
    return missed


def plot(rates: Rates, path: Path) -> None:
    from matplotlib.figure import Figure
    workloads = [workload for workload in GOALS if workload in rates]
    figure = Figure(figsize=(8, 8.5), layout="constrained")
    axes = figure.subplots()
    for index, name in enumerate(RIVALS):
        rows = [row + 0.28 * (index - 1) for row in range(len(workloads))]
        axes.barh(rows, [ratio(rates[each], name) - 1 for each in workloads], 0.26, left=1,
                  label=name)
        axes.scatter([GOALS[each][index] for each in workloads], rows, marker="|", color="black",
                     zorder=3, label=None if index else "goal")
    ticks = [0.25, 0.5, 1, 2, 4, 8, 16, 32]
    axes.set(xscale="log", xlabel="gfsfs over the best peer; left of 1× is a loss")
    axes.set_xticks(ticks, [f"{tick:g}×" for tick in ticks])
    axes.minorticks_off()
    axes.set_yticks(range(len(workloads)), workloads)
    axes.axvline(1, color="gray")
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=100)
