"""Replacing the cluster's keys and its authority while it is in use."""
import errno
import fcntl
import json
import shutil
import threading

import pytest

from harness import Background, Refusal, errno_of, gfsfs, gfsfs_until, wait_until
from harness.credentials import Credentials

pytestmark = pytest.mark.usefixtures("wired")


def install(path, credentials):
    shutil.copy(credentials, path.with_suffix(".new"))
    path.with_suffix(".new").rename(path)
    return Credentials(path)


def replace_keys(cluster, old):
    gfsfs("keys", cluster.target(), "--replace", "--credentials", old)
    wait_until(lambda: cluster.credentials.claims.get("keys") == old.claims.get("keys", 0) + 1,
               "the new admin's credentials")


def holdouts(cluster):
    return sorted(each["kind"] for each in cluster.call("/v1/keys")["holdouts"])


@pytest.mark.parametrize("masters", [{}, pytest.param({"masters": 3}, marks=pytest.mark.plain)])
def test_no_call_fails_and_in_the_end_the_old_keys_open_nothing(start_cluster, scratch, masters):
    cluster = start_cluster(0, copies=2, tls_ca=None, session_timeout="12s", **masters)
    old = install(scratch / "admin", cluster.credentials)
    for_servers = install(scratch / "server", cluster.token("server"))
    for_mount = install(scratch / "mount", cluster.token("write"))
    for _ in range(2):
        cluster.add_chunkserver(credentials=for_servers.path)
    cluster.wait_writable()
    mount = cluster.mount(credentials=for_mount)
    session, stop, lines = mount.counters().session, threading.Event(), []

    def append():
        while not stop.wait(0.05):
            with open(mount / "log", "a") as log:
                log.write(f"{len(lines)}\n")
            lines.append(f"{len(lines)}\n")

    with open(mount / "lock", "w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        writer = Background(append)
        try:
            wait_until(lambda: lines, "the first line")
            replace_keys(cluster, old)
            for each in old, cluster.credentials:  # on new connections, under either authority
                assert gfsfs("cat", cluster.target("/log"), env=each.env).stdout.startswith("0\n")
            assert old.text.partition("-----BEGIN")[2] not in cluster.credentials.text
            for command in (["token", cluster.target(), "--role", "admin"],
                            ["backup", cluster.target(), scratch / "backup"],
                            ["keys", cluster.target(), "--finish", "--force"]):
                assert "old ones cannot" in gfsfs(*command, "--credentials", old, status=1).stderr
            assert "not over" in gfsfs("keys", cluster.target(), "--replace", status=1).stderr
            assert "--force" in gfsfs("keys", cluster.target(), "--finish", status=1).stderr
            assert holdouts(cluster).count("chunkserver") == 2 and "mount" in holdouts(cluster)

            install(for_servers.path, cluster.token("server"))
            install(for_mount.path, cluster.token("write"))
            wait_until(lambda: holdouts(cluster) == [], "all to change over")
            term = cluster.leader().call("/v1/masters/role")["term"]
            assert "Only the latest" in gfsfs("keys", cluster.target(), "--finish").stdout
            assert cluster.leader().call("/v1/masters/role")["term"] != term
            count = len(lines)
            wait_until(lambda: len(lines) > count + 1 or writer.done(), "more lines")
        finally:
            stop.set()
        writer.result()
        assert mount.counters().session == session
        assert [len(each["locks"]) for each in cluster.call("/v1/sessions")["sessions"]] == [1]
    assert gfsfs("cat", cluster.target("/log")).stdout == "".join(lines)
    assert "have been replaced" in gfsfs("ls", cluster.target(), "--credentials", old,
                                         status=1).stderr
    gfsfs_until("status", cluster.target())


def test_force_shuts_a_holdout_out_and_the_keys_can_be_replaced_again(start_cluster, scratch):
    cluster = start_cluster(0, tls_ca=None)
    mount = cluster.mount(credentials=cluster.token("write"))
    for _ in range(2):
        replace_keys(cluster, install(scratch / "admin", cluster.credentials))
        gfsfs("keys", cluster.target(), "--finish", "--force")
        wait_until(lambda: errno_of((mount / "new").mkdir) == errno.EACCES, "the refusal")
    tokens = json.loads(gfsfs("token", "list", cluster.target(), "--json").stdout)["tokens"]
    assert [each["id"] for each in tokens if each["state"] == "valid"] == [cluster.credentials.id]
    cluster.call("/v1/keys/replace", keys=1)  # a repeat of the second
    assert not cluster.call("/v1/keys")["changing"]
    with pytest.raises(Refusal, match="not those"):
        cluster.call("/v1/keys/replace", keys=7)
    mount.kill()


def test_a_lost_master_is_recovered_with_the_new_credentials(start_cluster, scratch):
    cluster = start_cluster(0, copies=1, tls_ca=None)
    server = cluster.add_chunkserver(
        credentials=install(scratch / "server", cluster.token("server")).path)
    replace_keys(cluster, install(scratch / "old", cluster.credentials))
    new = install(scratch / "new", cluster.credentials)
    gfsfs("mkdir", cluster.target("/later"))
    wait_until(lambda: (lambda log: log["copies"] == 1 and log["behind_ms"] == 0)(
        cluster.status()["metalog"]), "the new metalog")
    cluster.master.stop()
    shutil.rmtree(cluster.master.data)
    cluster.master.start(recover=True, credentials=new.path)
    gfsfs_until("ls", cluster.target(), "--credentials", new, saying="later")
    cluster.wait_live(server)
