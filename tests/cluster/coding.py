"""For tests of policies and erasure coding."""
import json
import random
from pathlib import Path
from typing import Any

from harness import Cluster, Mount, Server, gfsfs, wait_until
from healing import Start, copies_on, placement, start_quick


def start_coding(start_cluster: Start, chunkservers: int, **settings: Any) -> tuple[Cluster, Mount]:
    return start_quick(start_cluster, chunkservers, **{"encode_delay": "0s", **settings})


def policy(cluster: Cluster, path: str, *arguments: str) -> Any:
    return json.loads(gfsfs("policy", cluster.target(path), *arguments, "--json").stdout)


def wait_applied(cluster: Cluster, path: str = "/") -> Any:
    ino = cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]

    def progress() -> Any:
        return cluster.call("/v1/policy", ino=ino, wait_ms=10000)
    try:
        return wait_until(lambda: (now := progress())["done"] and now,
                          f"the policies under {path} to be applied")
    except AssertionError as error:
        raise AssertionError(f"{error}: {progress()} {cluster.status()}") from None


def store_encoded(cluster: Cluster, mount: Mount, coding: str, size: int) -> bytes:
    """Writes /file, and returns once it is in fragments only, and in no cache."""
    data = random.Random(size).randbytes(size)
    policy(cluster, "/", coding)
    (mount / "file").write_bytes(data)
    mount.remount()
    assert wait_applied(cluster)["encoded_bytes"] == size
    return data


def server_at(cluster: Cluster, info: Any) -> Server:
    return next(each for each in cluster.chunkservers if each.address == info["address"])


def fragments_of(cluster: Cluster, path: str, chunk: int = 0) -> list[tuple[Server, Path]]:
    """Where each fragment of the file's nth chunk is."""
    found = []
    for fragment in placement(cluster, path)["chunks"][chunk]["fragments"]:
        server = server_at(cluster, fragment["servers"][0])
        found.append((server, copies_on(server)[fragment["chunk"]]))
    return found


def forms_of(cluster: Cluster, path: str) -> set[str]:
    """How the file's chunks are stored: as "ec=6+3" or "copies=3", say."""
    return {chunk["coding"] or f"copies={len(chunk['servers'])}"
            for chunk in placement(cluster, path)["chunks"]}


def wait_only(cluster: Cluster, *paths: str) -> None:
    """Until the running servers hold each part of these files where `where` says, and no more."""
    def tidy() -> bool:
        wanted = {(server["address"], part["chunk"]) for path in paths
                  for chunk in placement(cluster, path)["chunks"]
                  for part in chunk["fragments"] or [chunk] for server in part["servers"]}
        return wanted == {(server.address, chunk) for server in cluster.chunkservers
                          if server.running for chunk in copies_on(server)}
    wait_until(tidy, "all else to be deleted")
