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


@pytest.mark.parametrize("pages", [0, 38])
def test_a_file_that_is_opened_after_a_cut_reads_to_its_end(a, b, pages):
    size = pages * 4096 + 716
    (a / "file").write_bytes(b"x" * 300_000)
    with open(b / "file", "rb", buffering=0) as held:
        assert len(held.read()) == 300_000
        os.truncate(a / "file", size)
        with open(b / "file", "r+b", buffering=0) as fresh:
            # A page that is only partly written gets no read-ahead, and so no second try.
            os.pwrite(fresh.fileno(), b"x", size - 2)
            assert os.pread(fresh.fileno(), 716, size - 716) == b"x" * 716
