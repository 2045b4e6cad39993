"""The dashboard of clusters that are large, spread over sites, or in trouble."""
import fcntl
import os

import pytest

from coding import policy, server_at
from harness import Background, Mount, gfsfs, wait_until
from harness.cluster import reserve_port
from healing import IMPATIENT, MIB, QUICK, placement, start_quick, store
from lagging import Lag
from visiting import MARKUP, visit_as_admin

HOSTS = "tbody td:first-child b"


def mount_on(cluster, host, *options):
    mount = Mount(cluster.folder / f"on-{host}", cluster.target(), options)
    mount.prefix = ["unshare", "--uts", "sh", "-c", 'hostname "$0" && exec "$@"', host]
    cluster.mounts.append(mount)
    mount.start()
    return mount


@pytest.mark.plain
def test_300_servers_fit_on_the_overview(start_cluster, browser):
    """They call once, with no room, and then fall silent. Nothing is ever sent to them."""
    cluster = start_cluster(3, **{**QUICK, **IMPATIENT})
    with reserve_port() as port:
        for number in range(297):
            cluster.call("/v1/heartbeat", protocol=1, boot="1".zfill(16), sequence=1, server={
                "id": f"{number + 1:016x}", "host": f"store{number}", "rack": f"r{number // 20}",
                "address": f"127.0.{1 + number // 200}.{1 + number % 200}:{port.getsockname()[1]}"},
                chunk_format=2)
    visit = visit_as_admin(browser, cluster)
    browser.wait("document.querySelectorAll('#racks .square').length === 300")
    assert len(browser.texts("#verdict > div > .problems li")) <= 4
    visit.picture("many")
    visit.check_on_a_phone("many")
    # Not with the mouse: the page shifts under it as these servers fall silent.
    browser.run("document.querySelector(arguments[0]).click()", "#racks h3 a[href$='%20r1']")
    browser.wait_text(".heading", "20 of 300 servers")
    browser.submit("input[type=search]", "store39")
    browser.wait_texts(HOSTS, ["store39"])
    browser.wait_text("tr.group", "20 of 20 down")
    browser.reload()
    browser.wait_texts(HOSTS, ["store39"])
    visit.check_console()


@pytest.mark.soak
def test_slow_and_failed_disks_are_named(start_cluster, browser):
    cluster, _ = start_quick(start_cluster, 3, slow_time="200ms")
    slow, broken, _ = cluster.chunkservers
    second = broken.folder / f"`{MARKUP}`"
    gfsfs("disk", "add", cluster.target(), broken.address, second, "--label", "ssd")
    lag = Lag(slow)
    slow.restart()
    cluster.wait_live(slow)
    visit = visit_as_admin(browser, cluster)
    browser.click("#tiers a")
    browser.wait_texts(HOSTS, [broken.name])
    visit.go("")

    second.rename(broken.folder / "gone")
    browser.wait_text("#racks .tile.warn", "chunkd2disk failed")
    browser.wait_text("#verdict h1", "but 1 disk has a fault")
    browser.wait_text("#verdict .problems", f"{second} of chunkserver chunkd2")
    with lag:
        lag.set(800)
        (cluster.mounts[0] / "file").write_bytes(bytes(MIB))
        browser.wait_text("#racks .tile.warn", "chunkd1disk slow")
        visit.picture("disks")
        visit.check_on_a_phone("disks")
        visit.go("servers?troubled=yes")
        browser.wait_texts(HOSTS, [slow.name, broken.name])
        browser.wait_text("tbody small", f"{slow.data} has taken")
        browser.wait_text("tbody small", f"{second} is failed")
        visit.picture("servers-disks")
        visit.check_on_a_phone("servers-disks")
    assert browser.texts("main img") == []
    gfsfs("disk", "remove", cluster.target(), broken.address, second)
    browser.wait_text("main", "No chunkserver matches.")
    visit.check_console()


@pytest.mark.soak
def test_the_age_of_the_metadata_s_copy_grows_while_its_holders_are_silent(start_cluster, browser):
    cluster = start_cluster(3, **{**QUICK, "suspect_time": "1h", "dead_time": "1h"})
    visit = visit_as_admin(browser, cluster)
    browser.wait_text("#metalog", "on 3 chunkserversup to date")
    for server in cluster.chunkservers:
        server.pause()
    cluster.token("read")  # a change
    browser.wait("/[2-9] s behind/.test(document.querySelector('#metalog').textContent)")
    visit.picture("metalog")
    for server in cluster.chunkservers:
        server.resume()
    browser.wait_text("#metalog", "up to date")
    visit.check_console()


@pytest.mark.soak
def test_the_advice_on_dead_servers_follows_the_repair(start_cluster, browser):
    cluster, mount = start_quick(start_cluster, 6, repair_delay="100ms", rack="a")
    store(cluster, mount, "file", 1000)
    [chunk] = placement(cluster, "/file")["chunks"]
    holders = [server_at(cluster, each) for each in chunk["servers"]]
    visit = visit_as_admin(browser, cluster, "servers?troubled=yes")

    def advice(words):
        """What the page and the command say, once the page says this."""
        visit.go("")
        shown = browser.wait_text("#verdict .problems", words)
        printed = gfsfs("status", cluster.target(), status=1).stdout
        assert words in printed
        return shown + printed

    for server in holders:
        server.kill()
    browser.wait_texts("tbody td .badge", ["dead"] * 3)
    assert browser.texts("tr.group") == ["Rack a3 of 6 down"]
    said = advice("bring it back, since it may have the last copies")
    assert "forget" not in said and "being replaced" not in said

    holders[0].start()
    browser.wait_text("#verdict h1", "Every chunk has all its copies, but 2 chunkservers are not")
    assert "being replaced" not in advice("no chunk lacks its copies")
    visit.picture("repaired")
    visit.check_console()


@pytest.mark.soak
def test_two_zones_with_mounts_on_several_hosts_over_https(wired, start_cluster, browser):
    cluster = start_cluster(0, **QUICK, seal_time="1h", session_timeout="2m")
    for zone in "east", "east", "west", "west":
        cluster.add_chunkserver(zone=zone, rack="a")
    cluster.wait_writable()
    policy(cluster, "/", "copies=4", "on=@east,@west", "lag=1h")
    build, render = mount_on(cluster, "build1", "zone=west"), mount_on(cluster, "render2")
    (build / "file").write_bytes(bytes(1000))

    visit = visit_as_admin(browser, cluster)
    assert browser.run("return location.protocol") == "https:"
    browser.wait_texts("#zones li", [
        "east2 of 2 chunkservers upsafe to lose",
        "west2 of 2 chunkservers up, 1000 B only herenot safe to lose"])
    browser.wait_text("#redundancy", "1 host can fail, but no whole rack")
    browser.wait_text("#zones", "1000 B has yet to reach another zone")
    assert browser.texts("#racks h3 a") == ["Zone east, rack a", "Zone west, rack a"]
    browser.wait_texts("#mounts li", [f"build1{build}", f"render2{render}"])
    visit.picture("zones")
    visit.check_on_a_phone("zones")

    with open(render / "file", "r+b", buffering=0) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        visit.go("mounts")
        browser.wait_text("#locks tbody", f"/fileexclusive flockthe whole file{os.getpid()}render2")
        assert len(set(browser.texts("td[data-title=From] > .name"))) == 2
        wait_until(lambda: file.write(b"x")
                   and browser.texts("#busiest-mounts b")[:1] == ["render2"], "the busiest mount")
        visit.picture("hosts")
        visit.check_on_a_phone("hosts")
    browser.submit("input[type=search]", "build")
    browser.wait_texts(".flush " + HOSTS, ["build1"])

    (build / "held").write_text("cached")
    build.pause()
    reader = Background((render / "held").write_text, "changed")
    try:
        browser.wait_text(".flush td:first-child .badge", "has kept others waiting")
        visit.picture("holdup")
    finally:
        build.resume()
    reader.result()
    visit.check_console()
