"""Large trees of empty files, made through the master's own route, and a few changes to them."""
import itertools
import os
import secrets
from pathlib import Path

import rig

FILES_A_DIRECTORY = 100
DIRECTORIES_A_REQUEST = 40


def plant(cluster: rig.Cluster, top: Path, files: int) -> None:
    """Makes top/DIRECTORY/FILE, both by number."""
    session, seq, parent = secrets.token_hex(8), itertools.count(1), os.stat(top).st_ino
    cluster.call("/v1/sessions/open", session=session, protocol=1)

    def send(ops: list[dict[str, object]]) -> list[int]:
        numbered = [{"seq": next(seq), "create": op} for op in ops]
        cluster.call("/v1/sessions/poll", session=session)
        results = cluster.call("/v1/change", session=session, quiet=True, ops=numbered,
                               floor=numbered[0]["seq"])["results"]
        return [result["number"] for result in results]

    names = range(files // FILES_A_DIRECTORY)
    for first in names[::DIRECTORIES_A_REQUEST]:
        directories = send([{"parent": parent, "name": str(name), "mode": 0o40755}
                            for name in names[first:first + DIRECTORIES_A_REQUEST]])
        send([{"parent": directory, "name": str(name), "mode": 0o100644}
              for directory in directories for name in range(FILES_A_DIRECTORY)])
    cluster.call("/v1/sessions/close", session=session)


def change_ten(top: Path) -> None:
    for number in range(4):
        (top / f"{number}/1").write_text("changed")
    for number in 4, 5:
        (top / f"{number}/new").write_text("new")
        (top / f"{number + 2}/1").unlink()
        (top / f"{number + 4}/1").rename(top / f"0/moved{number}")
