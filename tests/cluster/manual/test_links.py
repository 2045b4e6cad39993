"""Whatever the manual points at exists, and so does whatever points at the manual."""
import os
import re
from pathlib import Path

from harness.process import REPOSITORY
from manual.pages import FENCE, PAGES, headings

SOURCE_FOLDERS = ["common", "master", "chunkd", "fuse", "packaging", "tests"]


def anchors(page):
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            for heading in headings(page.read_text())}


def links(page):
    """Each as it is written, with the file that it leads to and the anchor there."""
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', FENCE.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        yield link, Path(os.path.normpath(page.parent / path)) if path else page, anchor


def test_every_link_leads_to_a_file_and_a_heading():
    assert [(page.name, link) for page in PAGES for link, target, anchor in links(page)
            if not target.exists() or (anchor and anchor not in anchors(target))] == []


def test_the_readme_leads_to_every_page():
    readme, *pages = PAGES
    assert set(pages) - {target for _, target, _ in links(readme)} == set()


def test_every_source_file_that_a_page_names_exists():
    path = rf"`((?:docs|{'|'.join(SOURCE_FOLDERS)})/[a-z0-9_./-]*)[` ]"
    named = {(page.name, name) for page in PAGES for name in re.findall(path, page.read_text())}
    assert named and [each for each in named if not (REPOSITORY / each[1]).exists()] == []


def test_comments_and_messages_name_pages_and_headings_that_exist():
    named = set()
    for path in (path for folder in SOURCE_FOLDERS for path in (REPOSITORY / folder).rglob("*")):
        if path.is_file() and path.suffix != ".pyc":
            # A string in C may go on in the next line.
            text = re.sub(r'"[ \\]*\n *"', "", path.read_text(errors="replace"))
            named |= {(path.name, *found) for found in re.findall(
                r'(?:"([A-Z][\w ]+)\\?" in )?(docs/[\w/-]+\.md)', text)}
    assert any(heading for _, heading, _ in named)
    assert [(source, heading, page) for source, heading, page in named
            if not (REPOSITORY / page).exists()
            or heading not in ["", *headings((REPOSITORY / page).read_text())]] == []
