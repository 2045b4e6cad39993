"""The manual's pages, as headings and blocks of commands."""
import re
from pathlib import Path
from typing import Iterator, NamedTuple

from harness.process import REPOSITORY

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]
GUIDES = [DOCS / "first-cluster.md", *sorted(DOCS.glob("guides/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^ *```$", re.M | re.S)


class Block(NamedTuple):
    heading: str
    language: str
    text: str

    @property
    def machines(self) -> list[str]:
        """Those that a first line such as "# On store1 and store2" names."""
        first = self.text.partition("\n")[0]
        return re.findall(r"(?:store|client|far)\d+", first) if first.startswith("# On ") else []

    def exchanges(self) -> Iterator[tuple[str, str]]:
        """Of a console block: each command, with the output that is shown for it."""
        for part in re.split(r"(?m)^\$ ", self.text)[1:]:
            command, _, output = part.partition("\n")
            yield command, output


def headings(text: str) -> list[str]:
    return re.findall(r"(?m)^#+ (.*)$", FENCE.sub("", text))


def blocks(page: Path) -> list[Block]:
    text = page.read_text()
    return [Block(headings(text[:found.start()])[-1], found[2],
                  re.sub(rf"(?m)^{found[1]}", "", found[3])) for found in FENCE.finditer(text)]
