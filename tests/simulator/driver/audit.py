"""Whether the simulator still owns all that could make two runs of a seed differ, and whether
its knobs and its marks of known failures mean what they say."""
import fnmatch
import re
import subprocess

from . import campaign, plants, program

ALLOWED = program.load("pure.yaml")
DETERMINISM_SEEDS = (1, 2)
MARK_SEEDS = 60
SHORT_RUN = ["storms=1", "lull=1s", "lasting=off", "fault.*=on", "work.*=on", "work.room=off"]
NONSENSE = ["masters=0", "chunkservers=1", "mounts=0", "disks=3", "timers=short", "bandwidth=0",
            "fault_gap=0", "fault.crash=yes", "lasting=mount"]


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def is_allowed(kind, name):
    return any(fnmatch.fnmatchcase(name, pattern) for line in ALLOWED[kind]
               for pattern in line.split())


def escaping_calls(path):
    """What the linker has left to shared libraries is what no wrapper has taken."""
    for name in re.findall(r" U ([^@\s]+)", output_of("nm", "-D", "--undefined-only", path)):
        if not is_allowed("calls", name):
            yield (f"{name} leaves the simulator: define it in tests/simulator/system/ or, if it"
                   " only computes, add it to tests/simulator/pure.yaml")


def shared_variables():
    """All simulated processes would share one copy of each."""
    for library in sorted(program.build_folder().glob("libgfsfs_*.a")):
        for line in output_of("nm", "--format=sysv", "--print-file-name", library).splitlines():
            fields = [field.strip() for field in line.split("|")]
            name = fields[0].partition(":")[2]
            if (re.fullmatch(r"\.t?(bss|data)(\.rel|\.rel\.local)?", fields[-1])
                    and not is_allowed("variables", name)):
                yield f"{name} in {library.name} is a global variable, which all nodes would share"


def differing_runs(path):
    for seed in DETERMINISM_SEEDS:
        knobs = [*SHORT_RUN, f"masters={3 if seed % 2 else 1}"]
        first, second = (program.run(path, seed, knobs, flags) for flags in ([], ["--trace"]))
        if not first.hash or first.hash != second.hash:
            yield f"two runs of {first.command()} differ: compare their --packets"
        elif campaign.is_new_failure(first):
            yield f"{first.command()} fails as {first.check}"


def accepted_nonsense(path):
    """Such a run would pass without trying what was asked for, or seem to have found a bug."""
    for knob in NONSENSE:
        try:
            program.run(path, 1, ["work.*=off", knob])
        except program.UsageError as error:
            if knob.partition("=")[0] in str(error):
                continue
        yield f"--set {knob} is not refused"


def stale_marks(path):
    """A mark that outlived its cause would hide that bug's return."""
    for check, mark in campaign.KNOWN.items():
        cases = campaign.further_cases(mark["scenario"], [], MARK_SEEDS)
        if not any(run.check == check for run in campaign.runs(path, cases, 1)):
            yield (f"none of {MARK_SEEDS} seeds of its scenario fails as {check}: if the cause has"
                   " gone, remove it from tests/simulator/known_failures.yaml")


def audit(path):
    for name in plants.PLANTS:
        plants.mutate(name)
    findings = [*escaping_calls(path), *shared_variables(), *differing_runs(path),
                *accepted_nonsense(path), *stale_marks(path)]
    print(*findings, f"audit: {'FAILED' if findings else 'passed'}", sep="\n")
    return not findings
