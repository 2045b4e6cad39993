"""/metrics of every program, and what packaging/monitoring makes of it."""
import json
import os
import re

import pytest

from harness import gfsfs, run, shell, wait_until
from harness.cluster import reserve_port
from harness.process import REPOSITORY
from healing import MIB, QUICK, chunks_of, copies_on, damage, store, wait_settled
from scraping import Exporter, fetch, scrape

MONITORING = REPOSITORY / "packaging/monitoring"
SECRET = "confidential"


def total(servers, series):
    return sum(scrape(server)[series] for server in servers)


@pytest.fixture
def exporter():
    with reserve_port() as port:
        yield Exporter(port.getsockname()[1])


def grafana_queries():
    panels = json.loads((MONITORING / "grafana.json").read_text())["panels"]
    return [target["expr"].replace("$__rate_interval", "1m")
            for panel in panels for target in panel.get("targets", [])]


def check_selectors_match(queries, series):
    """Each metric that is named exists, with the labels and the plain values that are asked for."""
    selectors = re.findall(r"\b((?:gfsfs|process)_[a-z_]*[a-z])\b(?:\{([^}]*)\})?", queries)
    assert len(selectors) > 50
    for name, matchers in selectors:
        found = [each for each in series if each.partition("{")[0] == name]
        for label, operator, value in re.findall(r'(\w+)(=~|!~|!=|=)"([^"]*)"', matchers):
            wanted = f'{label}="{value}"' if operator == "=" else f'{label}="'
            found = [each for each in found if wanted in each or label == "cluster"]
        assert found, f"no program has {name}{{{matchers}}}"


def test_pages_are_valid_discreet_and_match_rules_and_manual(start_cluster, scratch, exporter):
    cluster = start_cluster(0)
    for zone in "east", "east", "west":
        cluster.add_chunkserver(zone=zone)
    cluster.wait_healthy()
    mount = cluster.mount(f"metrics={exporter.address}")
    (mount / SECRET).write_text(SECRET)
    (mount / SECRET).unlink()
    pages = []
    for each in [exporter, *cluster.servers]:
        for prefix in "", "/v1/chunks", "/dashboard":
            fetch(each, path=f"{prefix}/{SECRET}")
        fetch(each, method=SECRET.upper())
        pages.append(fetch(each))
        assert not re.search(rf"{SECRET}|{re.escape(str(scratch.parent))}|chunkd\d|127\.0\.",
                             pages[-1], re.IGNORECASE)
    for page in pages[:3]:  # a mount, the master and a chunkserver
        (scratch / "page").write_text(page)
        shell('promtool check metrics <"$page"', page=scratch / "page")

    rules = re.sub(r"(?m)^\s*#.*", "", (MONITORING / "alerts.yml").read_text())
    check_selectors_match(rules + "\n".join(grafana_queries()),
                          re.findall(r"(?m)^\w\S*", "".join(pages)))
    families = set(re.findall(r"(?m)^# TYPE (\w+)", "".join(pages)))
    manual = (REPOSITORY / "docs/reference/monitoring.md").read_text()
    assert set(re.findall(r"`((?:gfsfs|process)_\w*[a-z])[`{]", manual)) == families


@pytest.mark.plain
def test_every_alert_is_tested_and_every_query_parses(scratch):
    run("promtool", "test", "rules", MONITORING / "alerts_test.yml")
    assert set(re.findall(r"alert: (\w+)", (MONITORING / "alerts.yml").read_text())) == set(
        re.findall(r"- alertname: (\w+)", (MONITORING / "alerts_test.yml").read_text()))
    (scratch / "rules").write_text(json.dumps({"groups": [{"name": "grafana", "rules": [
        {"record": f"query{number}", "expr": query}
        for number, query in enumerate(grafana_queries())]}]}))
    run("promtool", "check", "rules", scratch / "rules")
    run("promtool", "check", "config", "--syntax-only", MONITORING / "prometheus.yml")


def check_traffic(cluster, mount, exporter):
    data = store(cluster, mount, "file", MIB // 2)
    written = total(cluster.chunkservers, 'gfsfs_chunkserver_received_bytes_total{peer="writer"}')
    assert written >= len(data)
    assert total(cluster.chunkservers, "gfsfs_chunkserver_flush_duration_seconds_count") >= 3
    used = total(cluster.chunkservers, 'gfsfs_chunkserver_disk_used_bytes{disk="1"}')
    assert used > 3 * len(data)

    for _ in range(2):
        fd = os.open(mount / "file", os.O_RDONLY | os.O_DIRECT)
        assert os.pread(fd, 4000, 0) == data[:4000]
        os.close(fd)
    (mount / "new").write_bytes(bytes(1234))
    assert not (mount / "absent").exists()
    own = scrape(exporter)
    assert own["gfsfs_mount_connected"] == 1
    assert own["gfsfs_mount_read_bytes_total"] == 8000
    assert own["gfsfs_mount_written_bytes_total"] == 1234
    assert own['gfsfs_mount_errors_total{errno="ENOENT"}'] >= 1
    wait_until(lambda: (now := scrape(exporter))  # a call is timed after its reply
               and now['gfsfs_mount_call_duration_seconds_bucket{call="create",le="+Inf"}'] == 1
               and now['gfsfs_mount_call_duration_seconds_sum{call="create"}'] > 0, "its duration")
    for cache in "data", "metadata":
        for result in "hit", "miss":
            assert own[f'gfsfs_mount_cache_lookups_total{{cache="{cache}",result="{result}"}}'] > 0
    assert total(cluster.chunkservers, 'gfsfs_chunkserver_sent_bytes_total{peer="reader"}') >= 4000

    def count_by_redundancy():
        return sum(value for series, value in scrape(cluster.leader()).items()
                   if "_redundancy_chunks{" in series)

    mount.remount()  # which seals its chunk
    wait_settled(cluster)
    # An append that was sent again leaves an unused chunk, which counts in the total until it goes.
    wait_until(lambda: count_by_redundancy() == cluster.status()["chunks"]["total"], "the counts")
    wait_until(lambda: scrape(cluster.leader())["gfsfs_master_sessions"] == 1, "one session")
    leader, status = scrape(cluster.leader()), cluster.status()
    assert leader["gfsfs_cluster_live_bytes"] == len(data) + 1234
    assert leader["gfsfs_cluster_size_bytes"] == status["space"]["total_bytes"]
    assert leader["gfsfs_master_operations_total"] >= 5
    assert leader["gfsfs_master_commit_duration_seconds_count"] >= 5
    assert leader['gfsfs_http_requests_total{method="POST",route="/v1/change",code="200"}'] >= 4


def check_damage_and_repair(cluster):
    server, leader = cluster.chunkservers[0], cluster.leader()
    damage(copies_on(server)[chunks_of(cluster, "/file")[0]], 7)
    gfsfs("fsck", cluster.target(), status=1)
    assert scrape(server)["gfsfs_chunkserver_damaged_copies_total"] == 1
    assert scrape(leader)["gfsfs_cluster_copy_faults_total"] >= 1
    wait_until(lambda: scrape(leader)['gfsfs_cluster_chunk_actions_total{action="mend"}'],
               "the copy to be mended")

    server.stop()
    chunks = cluster.status()["chunks"]["total"]
    expected = {'gfsfs_cluster_chunkservers{state="dead"}': 1, "gfsfs_cluster_healthy": 0,
                "gfsfs_cluster_repair_backlog_chunks": chunks, "gfsfs_cluster_writable": 1,
                'gfsfs_cluster_chunks{health="degraded"}': chunks,
                'gfsfs_cluster_tolerated_failures{domain="host"}': 1}
    wait_until(lambda: expected.items() <= scrape(leader).items(), "the loss to show")
    assert cluster.status()["repair"]["peak"] == chunks
    server.start()
    wait_until(lambda: scrape(leader)["gfsfs_cluster_healthy"], "the return to show")
    wait_until(lambda: not any(cluster.status()["repair"].values()), "repair to be over")


def check_leadership(cluster):
    leader, standby = cluster.leader(), cluster.standbys()[0]
    cluster.wait_in_step()
    own = wait_until(lambda: (now := scrape(standby))["gfsfs_master_ready"] == 1 and now,
                     "the standby to be ready")
    assert own["gfsfs_master_leader"] == 0
    assert own["gfsfs_master_log_position"] > 0
    assert not [series for series in own if series.startswith("gfsfs_cluster_")]
    assert scrape(leader)["gfsfs_master_leader"] == 1
    leader.stop()
    expected = {"gfsfs_master_leader": 1, "gfsfs_cluster_healthy": 1}
    wait_until(lambda: expected.items() <= scrape(standby).items(), "the standby to lead")
    standby.stop()
    wait_until(lambda: total(cluster.chunkservers, "gfsfs_chunkserver_connected") == 0,
               "the chunkservers to miss the master")


def test_the_figures_follow_what_happens(start_cluster, exporter):
    cluster = start_cluster(masters=2, leader_lease="30s",
                            **{**QUICK, "suspect_time": "20s", "dead_time": "20s"})
    mount = cluster.mount(f"metrics={exporter.address}")
    check_traffic(cluster, mount, exporter)
    mount.unmount()
    check_damage_and_repair(cluster)
    check_leadership(cluster)


def test_a_mount_that_cannot_serve_its_metrics_says_why(shared_cluster, scratch):
    with reserve_port() as port:
        port.listen()
        taken = port.getsockname()[1]
        for value, words in [(f"127.0.0.1:{taken}", "in use"), (taken, "option metrics"),
                             (f"0.0.0.0:{taken}", "write metrics=http://0.0.0.0")]:
            result = gfsfs("mount", shared_cluster.target(), scratch, "-o", f"metrics={value}",
                           status=None)
            assert result.returncode != 0 and words in result.stderr
            assert not os.path.ismount(scratch)
