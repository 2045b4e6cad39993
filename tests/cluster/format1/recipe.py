"""How release 0.1.0 made cluster.tar.xz and manifest.json. They are never made again."""
import os
import re
import struct

from harness import Background, gfsfs
from harness.process import REPOSITORY
from stored import FORMAT1, add_chunkservers
from storing import (SESSION, issue_tokens, leave_a_session, live_last_era, live_two_eras, make,
                     save)

SLICE = 4096


def prepare_chores(cluster, busy):
    """The restore takes the master several steps, so the other two can begin meanwhile."""
    for name in "restoring", "swept", "purged":
        (busy / name).mkdir(parents=True)
        (busy / name / "0").touch()
    for number in range(1, 800):
        os.link(busy / "restoring/0", busy / f"restoring/{number}")
    (busy / "restoring/back").write_text("from the snapshot")
    for name in "restoring", "purged":
        gfsfs("snapshot", "create", cluster.target(f"/busy/{name}"), "then")
        os.chmod(busy / name / ("back" if name == "restoring" else "0"), 0o600)
    return {name: (busy / name).stat().st_ino for name in ("restoring", "swept", "purged")}


def records_in(redo):
    """Of the latest generation: the slice after each, and its rows as (table, key, deleted)."""
    at, latest = 1, redo[SLICE:SLICE + 8]
    while redo[at * SLICE:at * SLICE + 8] == latest:
        [length] = struct.unpack_from("<I", redo, at * SLICE + 12)
        record, rows = b"", []
        while len(record) < length:
            record += redo[at * SLICE + 16:(at + 1) * SLICE - 4][:length - len(record)]
            at += 1
        while record:
            table, deleted, key, value = struct.unpack_from("<BBHI", record)
            rows.append((table, record[8:8 + key], deleted))
            record = record[8 + key + value:]
        yield at, rows


def crash_amid_chores(cluster, inodes, backup):
    """Leaves `redo` as it was at the first instant at which every table had a row."""
    master = cluster.master
    for server in cluster.chunkservers:  # or they would learn of positions that are cut off
        server.kill()
    calls = [Background(cluster.call, route, request) for route, request in [
        ("/v1/snapshots/restore", {"ino": inodes["restoring"], "name": "then", "id": SESSION}),
        ("/v1/snapshots/delete", {"ino": inodes["purged"], "name": "then"}),
        ("/v1/policy/set", {"ino": inodes["swept"], "policy": "copies=2"})]]
    for call in calls:
        call.result()
    master.kill()

    declared = (REPOSITORY / "master/store/tables.def").read_text()
    tables = re.findall(r"^TABLE\((\w+)", declared, re.M)
    keys = {number: set() for number, name in enumerate(tables)
            if bytes([len(name)]) + name.encode() not in backup}
    redo = (master.data / "redo").read_bytes()
    for end, rows in records_in(redo):
        for table, key, deleted in rows:
            if table in keys:
                (keys[table].discard if deleted else keys[table].add)(key)
        if all(keys.values()):
            assert end > 10, "most of the last era should be in redo"
            (master.data / "redo").write_bytes(redo[:end * SLICE].ljust(len(redo), b"\0"))
            return
    raise AssertionError(f"run it again; no rows at one time in {[tables[at] for at in keys]}")


def make_cluster(cluster, out):
    cluster.master.start(listen="127.0.0.1:7700")
    tokens = {"server": cluster.token("server", name="servers")}
    add_chunkservers(FORMAT1, cluster, tokens["server"], ports=True)
    mount = cluster.mount()
    inodes = prepare_chores(cluster, mount / "busy")
    twins, snapshots = live_two_eras(cluster, mount)
    tokens.update(issue_tokens(cluster))

    mount.unmount()
    cluster.master.stop()  # which empties redo
    cluster.master.start()
    cluster.wait_healthy()
    session = leave_a_session(cluster)
    mount.start()
    manifest = {**live_last_era(cluster, twins, snapshots), "session": session}
    gfsfs("backup", cluster.target(), out / "backup")
    crash_amid_chores(cluster, inodes, (out / "backup").read_bytes())
    mount.kill()
    save(cluster, tokens, out)
    return manifest


def test_make(scratch):
    make(FORMAT1, make_cluster, scratch)
