"""Planted bugs: each changes a copy of one source file, and never the product."""
import sys

from . import campaign, program

PLANTS = program.load("plants.yaml") or {}
SEEDS = range(1, 301)


def mutate(name):
    """The file is found by its text, so that a plant survives a move."""
    old, new = (PLANTS[name][part].strip() for part in ("old", "new"))
    texts = [path.read_text() for folder in ("common", "master", "chunkd", "fuse")
             for path in (program.ROOT / folder).rglob("*.c")]
    places = sum(text.count(old) for text in texts)
    if places != 1:
        sys.exit(f"tests/sim: the code that the plant {name} changes is in {places} places;"
                 " bring tests/simulator/plants.yaml up to date")
    return next(text for text in texts if old in text).replace(old, new)


def build(name):
    program.build("gfsfs-sim")
    (program.build_folder() / "tests/simulator/planted.c").write_text(mutate(name))
    return program.build("gfsfs-sim-planted")


def hunt(name, seeds, knobs, jobs):
    """A seed counts only if it passes without the bug."""
    clean = program.build("gfsfs-sim")
    if "scenario" in PLANTS[name] and not seeds:
        cases = campaign.further_cases(PLANTS[name]["scenario"], knobs, len(SEEDS))
    else:
        cases = ((seed, knobs) for seed in seeds or SEEDS)
    for run in campaign.runs(build(name), cases, jobs):
        if campaign.is_new_failure(run) and not campaign.is_new_failure(
                program.run(clean, run.seed, run.knobs)):
            print(f"{name}: found as {run.check} by {run.command()} --plant {name}", flush=True)
            return True
    print(f"{name}: NOT FOUND", flush=True)
    return False
