"""`gfsfs top` and `gfsfs sessions`: who makes the load."""
import contextlib
import json
import os
import subprocess

import pytest

from harness import Refusal, gfsfs, wait_until

USER = 4242


@contextlib.contextmanager
def appending(path, size, user=0):
    with subprocess.Popen(["sh", "-c", 'while head -c "$1" /dev/zero >>"$0"; do sleep 0.05; done',
                           path, str(size)], user=user) as writer:
        try:
            yield
        finally:
            writer.kill()


def top(cluster, *flags):
    return json.loads(gfsfs("top", cluster.target(), "--json", *flags).stdout)


def test_the_busiest_mount_user_and_file_come_first_until_they_rest(start_cluster):
    cluster = start_cluster(1, copies=1)
    one, other = cluster.mount(), cluster.mount()
    os.chmod(one, 0o777)
    seen = {}

    def both_show():
        seen.update(top(cluster, "--sort", "bytes"))
        return [mount["rates"]["written_bytes"] > 0 for mount in seen["mounts"]] == [True, True]

    with appending(one / "large", 20000, USER), appending(other / "small", 1):
        wait_until(both_show, "both mounts' reports")
        wait_until(lambda: f"{USER}\n" in gfsfs("top", cluster.target()).stdout, "the table")
        wait_until(lambda: any(each["rates"]["written_bytes"] for each in
                               cluster.call("/v1/sessions")["sessions"]), "a session's rates")
    assert [mount["mountpoint"] for mount in seen["mounts"]] == [str(one), str(other)]
    assert [user["uid"] for user in seen["users"]] == [USER, 0]
    assert [file["path"] for file in seen["files"]][:2] == ["/large", "/small"]
    assert seen["files"][0]["rates"]["written_bytes"] == seen["mounts"][0]["rates"]["written_bytes"]
    assert 0 < seen["total"]["mean_us"] <= seen["total"]["slowest_us"]
    wait_until(lambda: top(cluster)["mounts"] == [], "the load to end")
    shown = gfsfs("sessions", cluster.target()).stdout
    assert f"token {cluster.credentials.id}, version " in shown and "unknown address" not in shown


def test_a_tenant_sees_only_its_own_mounts_and_no_name_outside(start_cluster):
    cluster = start_cluster(0)
    for name in "team", "secret":
        gfsfs("mkdir", cluster.target(f"/{name}"))
    team, secret = (cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]
                    for path in ("/team", "/secret"))
    tenant = cluster.token("write", "/team")
    own, other = "00000000000000a1", "00000000000000a2"
    load = {"span_ms": 2000, "total": {"calls": 10},
            "files": [{"key": team, "calls": 6}, {"key": secret, "calls": 4}]}
    seen = {}

    def both_show():
        for session, credentials in (own, tenant), (other, None):
            cluster.call("/v1/sessions/open", session=session, protocol=1, credentials=credentials)
            cluster.call("/v1/sessions/report", load, session=session, credentials=credentials)
        seen.update(tenant=cluster.call("/v1/top", credentials=tenant), admin=top(cluster),
                    sessions=cluster.call("/v1/sessions", credentials=tenant)["sessions"])
        return len(seen["admin"]["mounts"]) == 2

    wait_until(both_show, "both reports to be fresh")
    assert [(file["path"], file["rates"]["calls"]) for file in seen["admin"]["files"]] == [
        ("/team", 6), ("/secret", 4)]
    assert [(file["path"], file["rates"]["calls"]) for file in seen["tenant"]["files"]] == [
        ("/team", 3), ("", 2)]
    assert [each["session"] for each in seen["tenant"]["mounts"] + seen["sessions"]] == [own, own]
    with pytest.raises(Refusal, match="up to 32"):
        cluster.call("/v1/sessions/open", session="00000000000000a3", protocol=1)
        cluster.call("/v1/sessions/report", session="00000000000000a3", users=[{}] * 33)
