"""Building the simulator, and running one seed."""
import contextlib
import dataclasses
import os
import re
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import yaml

SIMULATOR = Path(__file__).resolve().parent.parent
ROOT = SIMULATOR.parent.parent
CPU_SECONDS = 600  # after which a run counts as endless
VERDICT = re.compile(r"seed \d+: (?:passed|FAILED (\S+)), (\d+) simulated seconds, .* hash (\w+)")


class UsageError(Exception):
    """What was asked for cannot be run."""


def load(name):
    return yaml.safe_load((SIMULATOR / name).read_text())


def build_folder():
    if "TEST_BIN" in os.environ:
        return Path(os.environ["TEST_BIN"]).resolve().parent
    return ROOT / "build-tests/plain"


def quietly(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}tests/sim: cannot build the simulator")


def build(target):
    folder = build_folder()
    if not (folder / "CMakeCache.txt").exists():
        if "TEST_BIN" in os.environ:
            raise UsageError(f"TEST_BIN is set, but there is no build in {folder}")
        quietly("cmake", "-S", ROOT, "-B", folder, "-G", "Ninja", "-DGFSFS_TESTS=ON",
                "-DCMAKE_C_FLAGS_RELWITHDEBINFO=-O2 -g1",
                f"-DCMAKE_C_COMPILER_LAUNCHER={shutil.which('ccache') or ''}")
    quietly("cmake", "--build", folder, "--target", target)
    return folder / "bin" / target


@dataclasses.dataclass
class Run:
    seed: int
    knobs: list
    output: str
    check: str  # that failed, or ""
    simulated: int  # seconds
    real: float
    hash: str

    def command(self):
        return " ".join([f"tests/sim --seed {self.seed}", *(f"--set '{k}'" for k in self.knobs)])


def name_addresses(program, text):
    """Turns each @ADDRESS of a stack into the name of its function."""
    addresses = sorted(set(re.findall(r"@(0x\w+)", text)))
    if not addresses:
        return text
    calls = "\n".join(hex(int(address, 16) - 1) for address in addresses)
    lines = subprocess.run(["addr2line", "-fse", program], input=calls, capture_output=True,
                           text=True).stdout.splitlines()
    names = {address: f"{function} ({place.split()[0]})"
             for address, function, place in zip(addresses, lines[::2], lines[1::2])}
    return re.sub(r" @(0x\w+)", lambda found: "\n    " + names.get(found[1], found[1]), text)


def run(program, seed, knobs=(), flags=()):
    began = time.monotonic()
    with subprocess.Popen([program, str(seed), *flags, *knobs], stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT, text=True, errors="replace") as process:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(process.pid, resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS + 10))
        output = process.stdout.read()
    real = time.monotonic() - began
    verdict = VERDICT.fullmatch(output.rstrip("\n").rpartition("\n")[2])
    if not verdict:
        output += f"seed {seed}: FAILED crash, with status {process.returncode}\n"
        return Run(seed, list(knobs), output, "crash", 0, real, "")
    if verdict[1] == "usage":
        raise UsageError(f"seed {seed}: {output.rpartition(' usage: ')[2].splitlines()[0]}")
    if verdict[1] or flags:
        output = name_addresses(program, output)
    return Run(seed, list(knobs), output, verdict[1] or "", int(verdict[2]), real, verdict[3])
