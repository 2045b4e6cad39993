"""pgbench with four clients on gfsfs, on its peers and on the local disk, taking turns."""
import argparse
import contextlib
import re
import statistics
from pathlib import Path

import rig
import systems
from postgres import Postgres

NAMES = [*systems.OURS, *systems.PEERS, systems.LOCAL]


def load(home: Path, data: Path, scale: int) -> Postgres:
    server = Postgres(home, data, small=False)
    server.start()
    server.run("pgbench", "--initialize", "--quiet", f"--scale={scale}", "postgres", timeout=600)
    server.stop("fast")
    return server


def transactions_a_second(server: Postgres, seconds: int) -> float:
    server.start()
    report = server.run("pgbench", "--client=4", f"--time={seconds}", "postgres").stdout
    server.stop("fast")
    return float(re.findall(r"tps = ([\d.]+)", report)[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=8, help="of each round")
    parser.add_argument("--scale", type=int, default=4)
    options = parser.parse_args()
    with rig.scratch() as root, contextlib.ExitStack() as stack:
        root.chmod(0o755)
        servers = {}
        for name in NAMES:
            mount, _ = stack.enter_context(systems.started(name, root / name))
            servers[name] = load(root / f"{name}-home", Path(mount, "database"), options.scale)
        rounds = [{name: transactions_a_second(server, options.seconds)
                   for name, server in servers.items()} for _ in range(options.rounds)]
    print("| | " + " | ".join(NAMES) + " |\n| --- |" + " ---: |" * len(NAMES))
    print("| Transactions a second | " + " | ".join(
        f"{statistics.median(each[name] for each in rounds):,.0f}" for name in NAMES) + " |")


if __name__ == "__main__":
    main()
