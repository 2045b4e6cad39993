"""The command line of tests/sim."""
import argparse
import itertools
import random
import re
import signal
import sys
import time

from . import audit, campaign, plants, program


def seed_range(text):
    found = re.fullmatch(r"(\d+)(?:\.\.(\d+))?", str(text))
    seeds = found and range(int(found[1]), int(found[2] or found[1]) + 1)
    if not seeds or seeds[-1] >= 2 ** 64:
        raise argparse.ArgumentTypeError(f"{text} is neither a seed nor a range such as 1..100")
    return seeds


def positive(text):
    if not text.isdigit() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text} is not a number above 0")
    return int(text)


def parse():
    parser = argparse.ArgumentParser(
        prog="tests/sim", epilog="Example: tests/sim --seeds 1..100 --set masters=3 --jobs 2",
        description="Runs the real masters, chunkservers and clients in a simulated world. The last"
                    " line has the verdict, and a hash that is the same for the same seeds.")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--seed", type=seed_range, metavar="N", help="one run")
    add("--seeds", type=seed_range, metavar="A..B", help="those runs")
    add("--fresh", type=positive, metavar="SECONDS", help="new seeds, for that long")
    add("--scenarios", action="store_true", help="the runs of tests/simulator/scenarios.yaml")
    add("--audit", action="store_true", help="check that nothing escapes the simulator")
    add = parser.add_argument
    add("--plant", choices=[*plants.PLANTS, "all"], metavar="NAME",
        help="with a bug of tests/simulator/plants.yaml; unless with --seed, look for a seed that"
             " finds it, and `all` does so for each")
    add("--set", action="append", default=[], metavar="KNOB=VALUE", dest="knobs",
        help="fix what the seed would draw; KNOB may end with *")
    add("--jobs", type=positive, default=1, metavar="N", help="runs at once")
    for flag, text in (("trace", "print every call, fault and log line"),
                       ("packets", "and every request and reply"),
                       ("stacks", "when a call is stuck, print where each thread waits")):
        add(f"--{flag}", action="append_const", const=f"--{flag}", dest="flags", default=[],
            help=f"with --seed: {text}")
    given = parser.parse_args()
    if not any((given.seed, given.seeds, given.fresh, given.scenarios, given.audit, given.plant)):
        parser.error("give --seed, --seeds, --fresh, --scenarios, --audit or --plant")
    if given.seed and (given.seed[0] != given.seed[-1] or given.plant == "all"):
        parser.error("--seed takes one seed, and one plant at most")
    if given.flags and not given.seed:
        parser.error(f"{given.flags[0]} goes with --seed")
    if given.plant and any((given.fresh, given.scenarios, given.audit)):
        parser.error("--plant goes alone, or with --seed or --seeds")
    if given.audit and given.knobs:
        parser.error("--audit takes no --set")
    for knob in given.knobs:
        if not re.fullmatch(r"[\w.*]+=.+", knob):
            parser.error(f"--set takes KNOB=VALUE, not {knob}")
    return given


def fresh_seeds(seconds):
    first = random.SystemRandom().randrange(10 ** 12)
    print(f"fresh seeds from {first}", flush=True)
    end = time.monotonic() + seconds
    return itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(first))


def run_one(given):
    path = plants.build(given.plant) if given.plant else program.build("gfsfs-sim")
    run = program.run(path, given.seed[0], given.knobs, given.flags)
    print(run.output.replace(": FAILED ", ": known failure ") if run.check in campaign.KNOWN
          else run.output, end="")
    return int(campaign.is_new_failure(run))


def carry_out(given):
    if given.seed:
        return run_one(given)
    if given.plant:
        names = plants.PLANTS if given.plant == "all" else [given.plant]
        found = sum(plants.hunt(name, given.seeds, given.knobs, given.jobs) for name in names)
        print(f"{found} of {len(names)} planted bugs were found")
        return int(found < len(names))
    path = program.build("gfsfs-sim")
    if given.audit:
        return int(not audit.audit(path))
    if given.scenarios:
        cases = (case for name in campaign.SCENARIOS
                 for case in campaign.scenario_cases(name, given.knobs))
    else:
        cases = ((seed, given.knobs) for seed in given.seeds or fresh_seeds(given.fresh))
    return int(not campaign.conduct(path, cases, given.jobs))


def main():
    for number in signal.SIGINT, signal.SIGPIPE:
        signal.signal(number, signal.SIG_DFL)
    try:
        return carry_out(parse())
    except program.UsageError as error:
        print(f"tests/sim: {error}", file=sys.stderr)
        return 2
