"""What the programs say to --help, which they make from their tables of options.

The programs are those in the folder that the script's first argument names.
"""
import os
import re
import subprocess
import sys
import textwrap
from functools import cache
from pathlib import Path
from typing import Iterator, NamedTuple

BIN = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
# They make sense only on a command line.
NOT_KEYS = re.compile(r", and exit\b")


class Option(NamedTuple):
    flags: list[str]  # the long one last
    value: str        # "" for a switch
    help: str

    @property
    def key(self) -> str:
        return self.flags[-1][2:].replace("-", "_")


class Command(NamedTuple):
    name: str
    usage: str
    summary: str
    options: list[Option]
    subcommands: list[str]
    example: str


def ask(command: str, flag: str) -> str:
    program, *words = command.split()
    clean = {name: value for name, value in os.environ.items() if not name.startswith("GFSFS_")}
    # LeakSanitizer fails under a debugger or strace, which must not break a build.
    clean["ASAN_OPTIONS"] = "detect_leaks=0"
    return subprocess.run([BIN / program, *words, flag], env=clean, check=True, encoding="utf-8",
                          stdout=subprocess.PIPE).stdout


def rows(text: str, heading: str) -> Iterator[tuple[str, str]]:
    block = text.partition(f"\n{heading}:\n")[2].partition("\n\n")[0]
    for row in re.split(r"\n(?=  \S)", block) if block else []:
        left, right = re.split(r"\s{2,}", row.strip() + "  ", maxsplit=1)
        yield left, " ".join(right.split())


@cache
def describe(name: str) -> Command:
    text = ask(name, "--help")
    head = re.match(r"Usage: (.*?)\n\n(.*?)\n\n(Options|Commands):\n", text, re.S)
    if not head:
        sys.exit(f"`{name} --help` lacks its usage, its summary or its options")
    options = []
    for left, right in rows(text, "Options"):
        letter, flag, value = re.fullmatch(r"(?:(-\w), )?(--\S+) ?(.*)", left).groups()
        options.append(Option([letter, flag] if letter else [flag], value, right))
    # A command that works alone names its subcommands in its summary: "See also `gfsfs a b`".
    words = [left.split()[0] for left, _ in rows(text, "Commands")] or [
        word for word in dict.fromkeys(re.findall(rf"`{name} ([a-z]+)\b", head[2]))
        if ask(f"{name} {word}", "--help") != text]
    return Command(name, head[1], head[2], options, words,
                   textwrap.dedent(text.partition("\nExample:\n")[2]).strip())


def family(command: Command) -> Iterator[Command]:
    yield command
    for word in command.subcommands:
        yield from family(describe(f"{command.name} {word}"))


def keys(command: Command) -> list[tuple[Option, str]]:
    """What a configuration file can set, each with its default as YAML."""
    printed = ask(command.name, "--print-config")
    defaults = dict(line.split(": ", 1) for line in printed.splitlines())
    return [(option, defaults[option.key]) for option in command.options
            if option.key in defaults and not NOT_KEYS.search(option.help)]


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "."
