"""The dashboard, in a real browser. Starting one is slow, so a single test takes every step.

test_dashboard_clusters.py has the steps that need a cluster of another shape.
"""
import fcntl
import os
import re
import shlex
import stat
import time

import pytest

from harness import gfsfs, program, run, wait_until
from harness.browser import ENTER, TAB
from harness.process import REPOSITORY
from healing import MIB, QUICK, placement
from visiting import MARKUP, Visit, page_of

ODD_NAMES = {MARKUP.encode(): MARKUP, b"caf\xe9 \xff": r"caf\xe9 \xff", b"100%41 #?": "100%41 #?",
             b"line\nbreak\x1b": r"line\x0abreak\x1b", "gpj.\u202eexe".encode(): r"gpj.\u202eexe",
             "żółw 1234567890123456789".encode(): "żółw 1234567890123456789"}
ENTRIES = "#listing td.entry a"


def test_the_files_are_open_complete_and_guarded(shared_cluster):
    for file in (REPOSITORY / "master/dashboard/static").iterdir():
        path = "/" if file.name == "index.html" else f"/dashboard/{file.name}"
        with shared_cluster.master.connection() as connection:
            connection.request("GET", path)
            reply = connection.getresponse()
            assert reply.read() == file.read_bytes()
            assert reply.headers["Content-Type"] != "application/octet-stream"
            policy = reply.headers["Content-Security-Policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy and "*" not in policy
        assert set(re.findall(r"https?://[^'\" ]*", file.read_text())) <= {
            "http://www.w3.org/2000/svg"}
    assert shared_cluster.master.request("GET", "/dashboard/nothing.js")[0] == 404


def check_refusals(visit, browser):
    brief = visit.cluster.token("read", lifetime_ms=1)
    token = visit.cluster.token("read").token
    browser.open(visit.page)
    browser.submit("#token", token[:-9])
    browser.wait_text("#complaint", "not a whole token")
    browser.submit("#token", token[:-9] + token[-9:].swapcase())
    browser.wait_text("#complaint", "signature is wrong")
    visit.sign_in(visit.cluster.token("server"))
    browser.wait_text("#complaint", "role is too low")
    wait_until(lambda: any(row["state"] == "expired"
                           for row in visit.cluster.call("/v1/tokens")["tokens"]), "the expiry")
    visit.sign_in(brief)
    browser.wait_text("#complaint", "expired on")
    visit.picture("sign-in")
    assert browser.run("return sessionStorage.length") == 0


def check_a_reader_until_revoked(visit, browser):
    credentials = visit.cluster.token("read")
    browser.submit("#token", credentials.text)
    browser.wait_text("#mounts", "needs an admin")
    visit.cluster.revoke(credentials)
    assert "signed out" in browser.wait_text("#complaint", "revoked")


def check_a_subtree(visit, browser):
    visit.sign_in(visit.cluster.token("read", "/odd"))
    browser.click("nav a[href^='#/files']")
    browser.wait_text(ENTRIES, "żółw")
    visit.go("files/wide")
    browser.wait_text("[role=alert]", "wide does not exist")
    visit.go("")
    browser.click("#sign-out")


def check_overview(visit, browser, mount):
    credentials = visit.cluster.credentials
    browser.choose_file("#file", credentials.path)
    browser.wait_text("#verdict h1", "Your data is safe: any one storage host can fail")  # ec=2+1
    browser.reload()
    browser.wait_text("#mounts", str(mount))
    browser.wait_texts("#masters .badge", ["leader", "standby"])
    assert browser.texts("#racks h3 a") == [f"Rack {MARKUP[:7]}", "Rack a", "Rack c"]
    browser.wait("[...document.querySelectorAll('.tile b')]"
                 ".filter((score) => score.textContent > 0).length === 3")
    assert "free of" in browser.texts("#capacity")[0]
    browser.wait_texts("#tiers td:nth-child(-n+2)", ["hdd", "2 up", "ssd", "1 up"])
    browser.wait_text("#redundancy", "Can lose 2 hosts")
    browser.wait("document.querySelector('#traffic .line.accent')?.getBBox().height")
    visit.picture("overview")
    requested = browser.run("return [location.href, document.cookie,"
                            "...performance.getEntries().map((each) => each.name)]")
    assert not [url for url in requested if credentials.token in url
                or ("://" in url and not url.startswith(visit.page))]


def check_that_the_verdict_claims_no_more_than_it_knows(visit, browser):
    status = visit.cluster.status()
    sound = {"healthy": True, "writable": True, "counting": False, "redundancy": [0, 0, 5],
             "hosts_can_lose": 2, "repair": {"backlog": 0}, "chunks": {"missing": 0}}
    repair = {"healthy": False, "repair": {"backlog": 1}}
    cases = {"Safe": {}, "No servers": {"servers": []}, "Checking": {"counting": True},
             "Needs attention": {"healthy": False}, "Not writable": {"writable": False},
             "No redundancy": {"redundancy": [1, 0, 4], "hosts_can_lose": 0},
             "Degraded": {**repair, "redundancy": [0, 1, 4], "hosts_can_lose": 1},
             "At risk": {**repair, "redundancy": [1, 0, 4], "counting": True},
             "Data unavailable": {"chunks": {"missing": 1}, "writable": False}}
    assert list(cases) == browser.run(
        "return import('./dashboard/verdict.js')"
        ".then(({ verdictOf }) => arguments[0].map((status) => verdictOf(status).word))",
        [{**status, **sound, **changes} for changes in cases.values()])


def check_the_parts_of_the_space(browser):
    use = {"live_bytes": 40 * MIB, "snapshot_bytes": 20 * MIB, "trash_bytes": 10 * MIB,
           "dead_bytes": 5 * MIB, "ready_bytes": 25 * MIB}
    rows, segments = browser.run(
        "return import('./dashboard/overview.js').then(({ capacityCard }) => {"
        "  const all = (selector) => [...capacityCard(arguments[0]).querySelectorAll(selector)];"
        "  return [all('.facts div').map((row) => row.textContent),"
        "          all('rect').map((part) => Math.round(parseFloat(part.getAttribute('width'))))];"
        "})",
        {"use": use, "chunks": {"live_bytes": 70 * MIB}, "cleaning": {"reclaim_rate": MIB},
         "space": {"total_bytes": 100 * MIB, "free_bytes": 40 * MIB, "preallocated_bytes": 0},
         "forecast": {"span_ms": 86_400_000, "full_in_ms": 9 * 86_400_000}, "servers": []})
    assert rows == ["Live files40 MiB", "Snapshots20 MiB", "Trash10 MiB",
                    "Dead, freed at 1 MiB/s5 MiB", "Other use of the disks0 B",
                    "Time until full, going by the last 24 h9 days"]
    assert segments == [40, 20, 10, 5, 0]


def check_sites(visit, browser, mount):
    target, other = (visit.cluster.target(f"/{name}") for name in ("original", "mirrored"))
    (mount / "original").mkdir()
    gfsfs("sync", mount)
    gfsfs("mirror", target, other)
    browser.wait_texts("#mirrors .badge", ["complete", "complete"])
    browser.wait_text("#mirrors", f"to {other}")
    visit.picture("sites")
    status = visit.cluster.status()
    zone = {"name": "east", "servers": 2, "live_servers": 1, "can_be_lost": False,
            "sole_bytes": 2048}
    shown = browser.run(
        "return import('./dashboard/sites.js')"
        ".then(({ sitesRow }) => sitesRow(arguments[0]).textContent)",
        {**status, "zones": [zone],
         "placement": {"behind_bytes": 1024, "behind_ms": 14000, "late": True}})
    assert shown.startswith("Zoneslateeast1 of 2 chunkservers up, 2 KiB only herenot safe to lose"
                            "1 KiB has yet to reach another zone, the oldest for 14 s.")
    for end in target, other:
        gfsfs("mirror", "forget", end)
    browser.wait("!document.querySelector('#mirrors')")


def check_keyboard_and_theme(visit, browser):
    background = "return getComputedStyle(document.body).backgroundColor"
    browser.run("document.querySelector('nav a').focus()")
    browser.press(TAB + ENTER)
    browser.wait_text("h1", "Chunkservers")
    browser.press(TAB + TAB + "chunkd2")
    browser.wait_texts("tbody td:first-child b", ["chunkd2"])
    assert browser.run("return document.activeElement.value") == "chunkd2"
    light = browser.run(background)
    browser.devtools("Emulation.setEmulatedMedia",
                     features=[{"name": "prefers-color-scheme", "value": "dark"}])
    assert browser.run(background) != light
    visit.go("mounts")
    browser.wait_text("tbody", "writebehind")
    visit.picture("mounts-dark")
    browser.click("#theme")
    assert browser.run(background) == light


def check_names(visit, browser):
    visit.go("files/odd")
    browser.wait_text(ENTRIES, "żółw")
    shown = browser.texts(ENTRIES)
    assert sorted(shown) == sorted([*ODD_NAMES.values(), ".snapshots"])
    assert browser.texts("#listing img, #listing b") == []
    visit.picture("names")
    for row, name in enumerate(shown[1:], 2):
        browser.click(f"#listing tbody tr:nth-child({row}) a")
        browser.wait_text("#chunks", "3 copies")
        assert browser.texts("h1 .name") == ["odd", name]
        browser.click("h1 a:last-of-type")
    assert browser.run("return document.title").endswith("Files · gfsfs")


def check_large_numbers(visit, browser, mount):
    ino = (mount / "odd/.snapshots/first/100%41 #?").stat().st_ino
    assert int(float(ino)) != ino
    visit.go("files/odd/.snapshots/first")
    browser.wait_text("h1", "first")
    browser.click(f"{ENTRIES}[href*='100']")
    browser.wait_text("#attributes", f"Inode{ino}")
    browser.wait_text("#chunks", "3 copies")


def check_paging(visit, browser, entries):
    visit.go("files/wide")
    seen = []
    for page in range(1, 7):
        browser.wait_text("#listing .strip", f"{entries:,} items, page {page}.")
        seen += browser.texts(ENTRIES)
        browser.click(".pager button:last-child")
    assert len(set(seen)) == len(seen) == min(entries, 1200)
    visit.picture("paging")
    browser.submit("[role=search] input", f"n{entries - 1}")
    browser.wait_text("#matches .strip", f"1 match among {entries:,} names")
    assert browser.texts("#matches td.entry") == [f"n{entries - 1}"]


def check_that_the_place_is_in_the_address(visit, browser):
    browser.reload()
    browser.wait_text("#matches .strip", "1 match among")
    browser.run("history.back()")
    browser.wait_text("#listing .strip", ", page ")
    page = browser.texts("#listing .strip")
    browser.reload()
    browser.wait_texts("#listing .strip", page)
    assert "page 1." not in page[0] and browser.run(
        "return document.querySelector('[role=search] input').value") == ""


def check_searches(visit, browser, mount):
    visit.go("files")
    for text, found in [("photo [1].jpg", "past/photo [1].jpg"), ("écoles", "past/E\u0301coles"),
                        (f"{mount}/past/link ", "past/link"), ("PHOTO*", "past/photo [1].jpg")]:
        browser.submit("[role=search] input", text)
        browser.wait_texts("#matches td.entry", [found])
    (mount / "photo2").touch()
    browser.click("#refresh")
    browser.wait_text("#matches .strip", "2 matches")


def check_what_can_be_got_back(visit, browser, mount):
    visit.go("files/past/link")
    browser.wait_text("#attributes", "Symbolic link to/odd")
    visit.go("files/past/.snapshots")
    browser.wait_texts("#listing th", ["Name", "Taken", "By"])
    ino = visit.cluster.call("/v1/resolve", path="/past")["inodes"][0]["attr"]["ino"]
    [snapshot] = visit.cluster.call("/v1/snapshots/list", ino=ino)["snapshots"]
    taken = time.strftime("%F %T", time.localtime(snapshot["created"][0]))
    assert browser.texts("#listing td[data-title=Taken]") == [taken]  # its mtime is in 1970
    (mount / "past/photo [1].jpg").write_text("second")
    visit.go("files/past/photo%20%5B1%5D.jpg")
    browser.wait_text("#versions .command", "gfsfs get")
    browser.click("#versions a")
    browser.wait_text("#snapshot", "This is in the snapshot before")

    name = os.fsdecode(b"deleted it's \xff.txt")
    (mount / "past" / name).write_text("wanted")
    gfsfs("sync", mount)
    (mount / "past" / name).unlink()
    gfsfs("sync", mount)
    visit.go("files/past/deleted%20it's%20%25FF.txt")
    browser.wait_text("[role=alert]", r"deleted it's \xff.txt does not exist")
    command = browser.wait_text("#trash .command", "gfsfs trash restore")
    visit.go("trash/past")
    browser.wait_texts("#trash .command", [command])
    visit.picture("trash")
    run("bash", "-c", shlex.quote(str(program("gfsfs"))) + command.removeprefix("gfsfs"))
    assert (mount / "past" / name).read_text() == "wanted"


def check_locks_and_load(visit, browser, mount):
    with open(mount / "pulse", "r+b", buffering=0) as file:
        fcntl.lockf(file, fcntl.LOCK_EX, 10, 5)
        visit.go("mounts?filter=pulse")
        browser.wait_text("#locks tbody", f"/pulseexclusive fcntlbytes 5 to 14{os.getpid()}")
        wait_until(lambda: file.write(b"x") and "/pulse" in browser.texts("#busiest-files a"),
                   "the busiest file")
        visit.picture("mounts")
        visit.check_on_a_phone("mounts")


def check_space_and_quotas(visit, browser, mount):
    home = mount / "homes"
    for name, uid, size in (MARKUP, 4001, 3072), ("small", 4002, 1024):
        (home / name).mkdir(parents=True)
        (home / name / "f").write_bytes(b"x" * size)
        os.chown(home / name / "f", uid, -1)
    os.link(home / "small/f", home / "small/again")
    gfsfs("sync", mount)
    gfsfs("quota", home, "--default-user", "--bytes", 4096, "--soft-bytes", 2048)
    gfsfs("quota", home / "small", "--files", 2)
    gfsfs("snapshot", "create", home, "s")
    (home / "small/f").write_bytes(b"y" * 1024)
    visit.go("files/homes")
    browser.click(".heading a[href^='#/space']")
    browser.wait_texts("#by-user td", ["user 4001", "60%", "1", "3 KiB", "0 B", "0 B",
                                       "user 4002", "40%", "1", "1 KiB", "1 KiB", "0 B"])
    assert browser.texts("#by-directory td.entry") == [MARKUP, "small"]
    assert browser.texts("#quotas .gauge")[:3] == ["75%", "50%", "25%"]
    assert "past its soft limit" in browser.texts("#quotas tbody tr")[0]
    browser.wait_text("#quotas", "Default for each user")
    browser.wait_text("#capacity", "by the last")
    browser.wait_text("#tiers", "ssd")
    browser.wait_text("#capacity .facts", "Snapshots1 KiB")
    visit.picture("space")
    browser.click("#by-directory tr:last-child a")
    browser.wait_texts("#quotas td.entry", ["/homes/small"])
    visit.go("space/nowhere")
    browser.wait_text("[role=alert]", "cannot be shown")


def check_a_phone(visit, browser):
    for place, last in (("files/coded/file", "#chunks .chip"), ("space/homes/small", "#by-user td"),
                        ("servers", "td[data-title=Jobs]"), ("trash", "#trash .command"),
                        ("", "#mounts li")):
        visit.go(place)
        browser.wait("document.querySelectorAll(arguments[0]).length", last)
        visit.check_on_a_phone(place.partition("/")[0] or "overview", whole="td .name")


def check_a_master_that_hangs(visit, browser):
    visit.go("")
    browser.wait_text("#verdict h1", "Your data")
    visit.cluster.leader().pause()
    try:
        browser.wait_text("#outage", "has stopped answering")  # before any poll has timed out
    finally:
        for master in visit.cluster.masters:
            master.resume()
    browser.wait("!document.querySelector('#outage')")


def check_placement(visit, browser):
    wait_until(lambda: all(row["coding"] for row in
                           placement(visit.cluster, "/coded/file")["chunks"]),
               "the file to be encoded")
    for name, words in ("large", "3 copies"), ("coded/file", "3 of 2+1 fragments"):
        visit.go(f"files/{name}")
        browser.wait_text("#chunks .badge", words)
        chunks = placement(visit.cluster, f"/{name}")["chunks"]
        assert browser.texts("#chunks td.mono") == [row["chunk"] for row in chunks]
        browser.wait_texts("#chunks .chip > .name",
                           [server["host"] for row in chunks for server in row["servers"]])
    visit.picture("coded")


def check_an_outage(visit, browser):
    cluster = visit.cluster
    first, second, _ = cluster.chunkservers
    visit.go("files/large")
    first.kill()
    browser.wait_text("#chunks .badge", "2 of 3 copies")
    visit.picture("file")
    visit.go("")
    browser.wait_text("#racks .tile.bad", "chunkd1dead")
    browser.wait_text("#verdict h1", "at risk: 1 chunk has no spare copy")  # the coded one
    browser.wait_text("#verdict .problems", f"chunkd1 ({first.address}) is dead")
    browser.wait_text("title", "At risk")
    browser.wait_text("#repair", "Starts in")
    browser.wait_text("#capacity header", "used or down")
    visit.picture("degraded")
    visit.go("servers?troubled=yes")
    browser.wait_texts("tbody td:first-child b", ["chunkd1"])
    visit.go("")

    second.stop()
    browser.wait_text("#verdict h1", "Some data cannot be read")
    browser.wait_text("#redundancy", "Unavailable")
    assert "forget" not in browser.wait_text("#verdict .problems", "bring it back")
    assert browser.texts("#repair .figure")[0].startswith("0% done")
    visit.picture("unavailable")
    second.start()
    cluster.add_chunkserver(rack="a")
    cluster.call("/v1/servers/forget", server=first.address)
    browser.wait_text("#verdict h1", "Your data is safe")
    browser.wait_text("#repair", "0 chunks waiting")
    assert cluster.status()["work"]["copied_chunks"] > 0


def check_masters(visit, browser):
    cluster = visit.cluster
    leader, standby = cluster.leader(), cluster.standbys()[0]
    credentials = visit.cluster.token("read")
    cluster.wait_in_step()
    browser.open(f"{page_of(standby)}#/servers")
    visit.sign_in(credentials)
    browser.wait_text("#outage h1", "This master is a standby.")
    assert browser.run("return document.querySelector('#leader').href") == f"{visit.page}#/servers"
    visit.picture("standby")
    leader.stop()
    browser.wait_text("tbody", "chunkd3")
    standby.stop()
    browser.wait_text("#outage h1", "The state of the cluster is unknown.")
    assert browser.texts("#state") == ["No answer"]
    visit.picture("no-answer")
    browser.click("#sign-out")
    browser.wait_text("h1", "Sign in")
    assert browser.run("return sessionStorage.length") == 0


def fill(cluster, mount, entries):
    for name in "odd", "wide", "coded", "past":
        (mount / name).mkdir()
    for name in ODD_NAMES:
        (mount / "odd" / os.fsdecode(name)).write_text("x")
    gfsfs("sync", mount)
    gfsfs("policy", mount / "coded", "ec=2+1")
    (mount / "coded/file").write_bytes(os.urandom(MIB - 4096))
    (mount / "large").write_bytes(os.urandom(3 * MIB))
    # Rates are sampled, so a starved master might miss one burst.
    wait_until(lambda: (mount / "pulse").write_text("x") and any(
        sample["write_rate"] for sample in cluster.call("/v1/traffic")["samples"]), "some traffic")
    for number in range(entries):
        os.mknod(mount / f"wide/n{number}", stat.S_IFREG | 0o644)
    for name in "photo [1].jpg", "E\u0301coles":
        (mount / "past" / name).write_text("first")
    (mount / "past/link").symlink_to("/odd")
    os.utime(mount / "past", (0, 0))
    mount.remount()
    gfsfs("snapshot", "create", mount / "past", "before")
    gfsfs("snapshot", "create", mount / "odd", "first")


@pytest.mark.plain
@pytest.mark.timeout(400)
def test_an_administrator_s_visit(start_cluster, browser, soak):
    entries = 1_000_000 if soak else 1100
    cluster = start_cluster(0, masters=2, leader_lease="30s", encode_delay="100ms", **{
        **QUICK, "heartbeat_interval": "250ms", "trash_time": "1h"})
    for rack in "a", MARKUP[:7], "c":
        cluster.add_chunkserver(rack=rack, label="ssd" if rack == "a" else "hdd")
    cluster.wait_writable()
    mount = cluster.mount("writebehind")
    fill(cluster, mount, entries)
    visit = Visit(browser, cluster)

    check_refusals(visit, browser)
    check_a_reader_until_revoked(visit, browser)
    check_a_subtree(visit, browser)
    check_overview(visit, browser, mount)
    check_that_the_verdict_claims_no_more_than_it_knows(visit, browser)
    check_the_parts_of_the_space(browser)
    check_keyboard_and_theme(visit, browser)
    check_names(visit, browser)
    check_large_numbers(visit, browser, mount)
    check_paging(visit, browser, entries)
    check_that_the_place_is_in_the_address(visit, browser)
    check_searches(visit, browser, mount)
    check_what_can_be_got_back(visit, browser, mount)
    check_space_and_quotas(visit, browser, mount)
    check_locks_and_load(visit, browser, mount)
    check_placement(visit, browser)
    (mount / "photo2").unlink()
    gfsfs("sync", mount)
    check_a_phone(visit, browser)
    check_a_master_that_hangs(visit, browser)
    check_an_outage(visit, browser)
    check_sites(visit, browser, mount)
    mount.unmount()
    check_masters(visit, browser)
    visit.check_console()
