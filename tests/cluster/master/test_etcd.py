"""Setting etcd up as the manual says, and what `status` tells when etcd is in trouble."""
import json
import os
import re
from pathlib import Path

import pytest

from harness import Background, gfsfs, shell, wait_until
from harness.replicated import ReplicatedCluster

MANUAL = (Path(__file__).parents[3] / "docs/reference/failover.md").read_text()
QUICK = {"leader_lease": "7s", "heartbeat_interval": "100ms", "suspect_time": "1m", "copies": 1}


def block_with(word):
    return next(block for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.S) if word in block)


def read_as_systemd(text):
    """As EnvironmentFile=: only a whole line can be a comment."""
    lines = [line.strip() for line in text.splitlines()]
    assert not set(text) & set("'\"\\"), "this reader knows no quoting"
    return dict(line.split("=", 1) for line in lines if line and line[0] not in "#;")


@pytest.fixture
def unstarted(scratch):
    """Makes a cluster whose etcd a test can set up."""
    made = []
    yield lambda **settings: made.append(
        ReplicatedCluster(scratch / "cluster", **QUICK, **settings)) or made[-1]
    assert not made[0].close()


@pytest.mark.plain
def test_the_manuals_settings_for_etcd_work_as_written(unstarted):
    cluster = unstarted(masters=1, etcd_members=3)
    for number, member in enumerate(cluster.etcd, 1):
        text = block_with("ETCD_NAME").replace("NAME=meta1", f"NAME=meta{number}")
        text = text.replace("URLS=http://10.0.0.1", f"URLS=http://10.0.0.{number}")
        for place, each in enumerate(cluster.etcd, 1):
            text = text.replace(f"10.0.0.{place}:2379", each.settings["listen"])
            text = text.replace(f"10.0.0.{place}:2380", each.settings["peer_listen"])
        assert "10.0.0." not in text
        member.launch(["etcd"], {"ETCD_DATA_DIR": str(member.data), **read_as_systemd(text)})
    cluster.master.start(etcd=cluster.etcd_urls)
    wait_until(lambda: cluster.find_leader() or not cluster.etcd[0].running, "a leader")
    assert all(member.running for member in cluster.etcd), cluster.etcd[0].log()
    cluster.token()


@pytest.mark.plain
def test_status_names_a_full_etcd_and_the_manuals_remedy_works(unstarted):
    cluster = unstarted(masters=1, etcd_compaction="false")
    cluster.settings["leader_lease"] = cluster.master.settings["leader_lease"] = "2s"
    cluster.etcd[0].settings["quota_backend_bytes"] = 4 << 20
    cluster.start(1)
    mount = cluster.mount()
    put = {"key": "b3RoZXI=", "value": "A" * 200000}  # as another program might

    def is_refused():
        return cluster.etcd[0].request("POST", "/v3/kv/put", json.dumps(put).encode())[0] != 200

    def answered_status():
        """On a busy machine, the time may run out in the middle of a request."""
        result = gfsfs("status", cluster.target(), "--timeout=300ms", status=1)
        return "no answer yet" not in result.stderr and result

    wait_until(is_refused, "etcd to be full")
    waiting = Background(os.mkdir, mount / "during")
    wait_until(lambda: "for now: etcd is out of space" in cluster.master.log(), "the term to end")
    for _ in range(3):
        said = wait_until(answered_status, "the master to answer in time").stderr
        assert "NOSPACE" in said and "alarm disarm" in said and "check that" not in said
    shell(block_with("alarm disarm").replace("http://10.0.0.1:2379", cluster.etcd_urls))
    waiting.result()
    (mount / "after").write_text("after")
    cluster.wait_healthy()


def test_a_master_passes_over_what_is_not_etcd_and_needs_no_gateway(unstarted):
    cluster = unstarted(masters=1)
    web_server = cluster.proxy()
    cluster.master.start(etcd=f"{cluster.etcd_urls},http://{web_server.address}")
    wait_until(lambda: f"{web_server.address}: it does not answer in gRPC" in cluster.master.log(),
               "the hint")
    cluster.etcd[0].start(enable_grpc_gateway="false")
    cluster.leader()
