"""SIGHUP, and `gfsfs config`, which shows what is in force."""
import json
import signal

import pytest

from harness import gfsfs, gfsfs_until, wait_until


def member(cluster, name):
    found = json.loads(gfsfs("config", cluster.target(), name, "--json").stdout)["members"]
    assert len(found) == 1
    return found[0]


def settings_of(cluster, name):
    config = member(cluster, name).get("config", {"settings": []})
    return {each["name"]: each for each in config["settings"]}


def give_file(server, text, **flags):
    """Flags beat the file, so those that the file is to set go."""
    file = server.folder / "settings.yaml"
    file.write_text(text)
    server.stop()
    server.start(config=file, **flags)
    return file


def reload(server):
    before = server.log().count("the configuration is")
    server.send(signal.SIGHUP)
    wait_until(lambda: server.log().count("the configuration is") > before, "the reload")
    return server.log()


def test_a_master_takes_what_it_can_and_names_what_needs_a_restart(start_cluster):
    cluster = start_cluster(1, copies=1)
    file = give_file(cluster.master, "trash_time: 1h\n", trash_time=None)
    cluster.wait_writable()
    file.write_text("trash_time: 3h\nstore_cache: 32MiB\nlog_level: debug\n")
    assert "trash_time is 3h (was 1h)" in reload(cluster.master)
    wait_until(lambda: "only at a restart: store_cache" in cluster.master.log(), "the warning")
    wait_until(lambda: cluster.call("/v1/trash/list", ino=1)["trash_time_ms"] == 3 * 3600 * 1000,
               "the new time")
    shown = gfsfs("config", cluster.target(), "master").stdout
    assert "trash_time: 3h\n" in shown and "store_cache: 128MiB  # 32MiB after a restart" in shown
    assert "weight_cpu" not in shown
    assert "weight_cpu: 0.25" in gfsfs("config", cluster.target(), "master", "--all").stdout


@pytest.mark.parametrize("text, cause", [
    ("trash_time: 3h\ncopeis: 2\n", "did you mean copies"),
    ("trash_time: 3h\nrepair_rate: 1\n", "repair_rate"),
    ("trash_time: 3h\ntls_ca: /no/such/file\n", "/no/such/file"),
    (None, "No such file")])
def test_a_bad_file_changes_nothing_and_is_reported(start_cluster, text, cause):
    cluster = start_cluster(0)
    file = give_file(cluster.master, "trash_time: 1h\n", trash_time=None, repair_rate=None)
    file.write_text(text) if text else file.unlink()
    assert cause in reload(cluster.master).partition("nothing has changed")[2]
    assert cause in member(cluster, "master")["config"]["problem"]
    assert settings_of(cluster, "master")["trash_time"]["value"] == "1h"
    file.write_text("trash_time: 2h\n")
    reload(cluster.master)
    assert member(cluster, "master")["config"]["problem"] == ""


def test_a_shorter_repair_delay_counts_for_a_server_that_is_away_already(start_cluster):
    cluster = start_cluster(3, copies=2)
    file = give_file(cluster.master, "repair_delay: 1h\n", repair_delay=None)
    cluster.wait_live(*cluster.chunkservers)
    cluster.wait_writable()
    gfsfs("put", file, cluster.target("/file"))
    where = json.loads(gfsfs("where", cluster.target("/file"), "--json").stdout)
    next(each for each in cluster.chunkservers if each.address in json.dumps(where)).kill()
    wait_until(lambda: cluster.status()["chunks"]["degraded"] > 0, "the loss")
    file.write_text("repair_delay: 100ms\n")
    reload(cluster.master)
    wait_until(lambda: cluster.status()["work"]["copied_chunks"] > 0, "the repair")


def test_a_chunkserver_changes_its_rack_and_reopens_its_log(start_cluster):
    cluster = start_cluster(1, copies=1)
    server = cluster.chunkservers[0]
    log = server.folder / "own.log"
    file = give_file(server, "rack: a\n", log_file=log)
    wait_until(lambda: settings_of(cluster, server.address).get("rack", {}).get("value") == '"a"',
               "its settings")
    log.rename(server.folder / "own.log.1")
    file.write_text("rack: b\n")
    server.send(signal.SIGHUP)
    wait_until(lambda: cluster.status()["servers"][0]["server"]["rack"] == "b", "the new rack")
    wait_until(lambda: settings_of(cluster, server.address).get("rack", {}).get("value") == '"b"',
               "the news")
    wait_until(lambda: 'rack is "b"' in log.read_text(), "the new log")

    cluster.master.restart()
    wait_until(lambda: settings_of(cluster, server.address), "a new master to hear them")
    server.kill()
    wait_until(lambda: member(cluster, server.address)["absence"] == "it is down", "its death")


def test_a_standby_leads_with_what_it_has_reloaded(start_cluster):
    cluster = start_cluster(0, masters=3)
    standby = next(each for each in cluster.masters if each is not cluster.leader())
    file = give_file(standby, "trash_time: 1h\n", trash_time=None)
    file.write_text("trash_time: 3h\n")
    reload(standby)
    wait_until(lambda: settings_of(cluster, standby.address).get("trash_time", {}).get("value")
               == "3h", "the standby's settings")
    gfsfs_until("handover", cluster.target(), standby.address)
    wait_until(lambda: cluster.call("/v1/trash/list", ino=1)["trash_time_ms"] == 3 * 3600 * 1000,
               "the new time")


def test_a_mount_tells_each_master_its_options(start_cluster):
    cluster = start_cluster(1, copies=1)
    cluster.mount("writebehind", "read_cache=8MiB")
    for _ in range(2):
        wait_until(lambda: settings_of(cluster, "mount"), "the mount's report")
        shown = gfsfs("config", cluster.target(), "mount").stdout
        assert "writebehind: true" in shown and "read_cache: 8MiB" in shown
        cluster.master.restart()
    assert "no member is called x" in gfsfs("config", cluster.target(), "x", status=1).stderr
