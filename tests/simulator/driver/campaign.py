"""Running many seeds, and summing them up."""
import collections
import concurrent.futures
import hashlib

from . import program

KNOWN = program.load("known_failures.yaml") or {}
SCENARIOS = program.load("scenarios.yaml")


def is_new_failure(run):
    return bool(run.check) and run.check not in KNOWN


def scenario_cases(name, knobs):
    first, last = SCENARIOS[name]["seeds"].split("..")
    for seed in range(int(first), int(last) + 1):
        yield seed, [*SCENARIOS[name].get("knobs", "").split(), *knobs]


def further_cases(name, knobs, count):
    """Any change of the product changes what a scenario's own few seeds do, so more follow."""
    first, knobs = next(scenario_cases(name, knobs))
    return ((seed, knobs) for seed in range(first, first + count))


def runs(path, cases, jobs):
    """Yields the run of each (seed, knobs), in order. A long one does not keep cores idle."""
    with concurrent.futures.ThreadPoolExecutor(jobs) as pool:
        pending = collections.deque()
        for seed, knobs in cases:
            pending.append(pool.submit(program.run, path, seed, knobs))
            going = [future for future in pending if not future.done()]
            if len(going) >= jobs:
                concurrent.futures.wait(going, return_when=concurrent.futures.FIRST_COMPLETED)
            while pending and pending[0].done():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def conduct(path, cases, jobs):
    """Prints each verdict, the first new failure in full, and the totals. True if it passed."""
    whole = hashlib.sha256()
    count = simulated = real = 0
    failed, known = [], collections.Counter()
    for run in runs(path, cases, jobs):
        count, simulated, real = count + 1, simulated + run.simulated, real + run.real
        whole.update(run.hash.encode())
        last = run.output.splitlines()[-1]
        if is_new_failure(run):
            print(run.output if not failed else last + "\n", end="")
            print(f"    to see it again: {run.command()} --trace", flush=True)
            failed.append(run.seed)
        else:
            print(last.replace("FAILED", "known failure"), flush=True)
            known.update([run.check] if run.check else [])
    for check, times in sorted(known.items()):
        print(f"known failure {check}, {times} times: {KNOWN[check]['cause']}")
    print(f"{simulated / 3600:.1f} simulated hours in {real:.0f} s, or"
          f" {simulated / max(real, 1e-9):.0f} simulated seconds for each real one")
    verdict = f"FAILED {' '.join(map(str, failed))}" if failed else "passed"
    print(f"{count} seeds: {verdict}, {sum(known.values())} known failures,"
          f" hash {whole.hexdigest()[:16]}")
    return not failed
