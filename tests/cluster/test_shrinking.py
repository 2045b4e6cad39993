"""Reads that race with another mount making the file shorter."""
import os

import pytest

from harness import Background


@pytest.mark.parametrize("size", [1000, 40_000], ids=["one page", "several pages"])
def test_a_read_finds_no_zeros_and_no_error_where_the_file_was_just_cut(a, b, soak, size):
    def cut_and_refill():
        for _ in range(3000 if soak else 100):
            os.truncate(a / "file", 10)
            with open(a / "file", "r+b") as file:
                file.write(b"x" * size)

    (a / "file").write_bytes(b"x" * size)
    writer = Background(cut_and_refill)
    while not writer.done():
        assert set((b / "file").read_bytes()) == set(b"x")
    writer.result()
