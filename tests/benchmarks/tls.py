"""What TLS costs: the same workloads on two clusters in network namespaces, one with `tls: off`."""
import argparse
import contextlib
import statistics
import time

import rig
import workloads

from harness import program, shell
from wired import private_network

FORMS = {"plain": "off", "TLS": "auto"}
COMMANDS = 10


def command_rates(clusters: dict[str, rig.Cluster]) -> dict[str, float]:
    """Each command starts a process and opens a connection."""
    seconds: dict[str, list[float]] = {name: [] for name in clusters}
    for _ in range(5):
        for name, cluster in clusters.items():
            start = time.perf_counter()
            shell(f"for _ in $(seq {COMMANDS}); do $GFSFS ls $TARGET --credentials $FILE; done",
                  GFSFS=program("gfsfs"), TARGET=cluster.target(), FILE=cluster.credentials)
            seconds[name].append(time.perf_counter() - start)
    return {name: COMMANDS / statistics.median(each) for name, each in seconds.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=128)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", action="append", choices=workloads.GROUPS,
                        help="by default stream, durable and parallel")
    options = parser.parse_args()
    with rig.scratch() as root, private_network(root / "network"), contextlib.ExitStack() as stack:
        clusters = {name: stack.enter_context(rig.cluster(root / name, tls=tls, tls_ca=None))
                    for name, tls in FORMS.items()}
        mounts = {name: (str(cluster.mount()), str(cluster.mount()))
                  for name, cluster in clusters.items()}
        rates = workloads.compare(mounts, options.only or ["stream", "durable", "parallel"],
                                  options.rounds, options.mib)
        rates["commands/s"] = command_rates(clusters)
    print("| Workload | `tls: off` | TLS | Ratio |\n| --- | --- | --- | --- |")
    for name, rate in rates.items():
        assert rate["plain"] and rate["TLS"], f"{name}: the data came back wrong"
        print(f"| {name} | {rate['plain']:,.0f} | {rate['TLS']:,.0f} | "
              f"{rate['TLS'] / rate['plain']:.2f} |")


if __name__ == "__main__":
    main()
