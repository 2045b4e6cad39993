"""The reference says what the programs and the tables of routes say."""
import re
import shutil

import pytest

from harness import run
from harness.process import BIN, REPOSITORY
from manual.pages import DOCS, PAGES

REFERENCE = DOCS / "reference"


def read(name):
    return (REFERENCE / name).read_text()


@pytest.mark.plain
def test_the_generated_parts_are_up_to_date(scratch):
    shutil.copytree(REFERENCE, scratch / "fresh")
    for page in (scratch / "fresh").glob("*.md"):
        page.write_text(re.sub(r"(?s)(<!-- generated: .*?\n).*?(<!-- end -->)", r"\1\2",
                               page.read_text()))
    run(REPOSITORY / "packaging/manual/reference", BIN, scratch / "fresh")
    changes = run("diff", "-ru0", REFERENCE, scratch / "fresh", status=None)
    assert changes.returncode == 0, f"run `packaging/manual/reference {BIN}`:\n{changes.stdout}"


def test_every_route_and_command_is_explained():
    routes = re.findall(r"(?m)^\| (`/v1/\S+`)", read("routes.md"))
    declared = sum(len(re.findall(r"(?m)^ROUTE\(", path.read_text()))
                   for path in REPOSITORY.glob("common/messages/*.def"))
    assert len(routes) == declared
    assert [each for each in routes if each not in read("api.md") + read("api-cluster.md")] == []
    commands = re.findall(r"(?m)^## gfsfs (\w+)", read("usage.md"))
    assert commands and [each for each in commands if f"`{each}" not in read("commands.md")] == []


def test_every_command_that_a_page_shows_has_the_flags_that_it_is_given():
    usages = {}
    for section in read("usage.md").split("\n## gfsfs ")[1:]:
        name = section.split()[0]
        usages[name] = usages.get(name, "--help --credentials ") + section
    shown = [(page.name, *found) for page in PAGES for found in re.findall(
        r"(?m)(?:^|`|\$ |\| |\()gfsfs (\w+) ([^`|#&()\n]*--[^`|#&()\n]*)", page.read_text())
        if found[0] in usages]
    assert shown and [(page, name, flag) for page, name, rest in shown
                      for flag in re.findall(r"(?<!\S)--(?:no-)?([a-z][\w-]*)", rest)
                      if not re.search(rf"--{flag}\b(?!-)", usages[name])] == []
