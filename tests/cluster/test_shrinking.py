"""Reads that race with another mount making the file shorter."""
import os

import pytest

from harness import Background


@pytest.mark.parametrize("size", [1000, 40_000, 3_000_000], ids=["page", "pages", "requests"])
def test_a_read_finds_no_zeros_and_no_error_where_the_file_was_just_cut(a, b, soak, size):
    def cut_and_refill():
        for _ in range((30 if soak else 1) * (100 if size < 1 << 20 else 15)):
            os.truncate(a / "file", 10)
            with open(a / "file", "r+b") as file:
                file.write(b"x" * size)

    (a / "file").write_bytes(b"x" * size)
    writer = Background(cut_and_refill)
    while not writer.done():
        assert not (b / "file").read_bytes().strip(b"x")
    writer.result()
