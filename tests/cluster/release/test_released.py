"""What a release has stored or offered stays: this build may only have more.

released/ has a record for each release, which `close` writes. Each line is `KIND NAME: ITEM...`.
"""
import http.server
import re
import subprocess
import threading
from pathlib import Path

import pytest

from harness import Server, gfsfs, program, wait_until
from harness.cluster import option_names, reserve_port
from harness.process import REPOSITORY
from scraping import Exporter, fetch

RECORDS = Path(__file__).with_name("released")
# These are stored or sent by their place, so they grow only at the end.
ORDERED = ("tables", "packed", "enum")
PACKED_ELSEWHERE = ["log_batch", "image_block", "chunk_grant", "disk_roster", "metalog_content",
                    "metalog_frame", "tail_note"]


def source(pattern):
    text = "\n".join(path.read_text() for path in sorted(REPOSITORY.glob(pattern)))
    return re.sub(r"(?<![\w/\"])/\*.*?\*/", "", text, flags=re.S)


def declarations():
    text = source("common/messages/*.def")
    tables = re.findall(r"^TABLE\((\w+), (\w+)\)", source("master/store/tables.def"), re.M)
    messages = {name: re.findall(r"(\w+)\((?:(\w+), )?(\w+)\)", body)
                for name, body in re.findall(r"^MESSAGE\((\w+)\)(.*?)^END", text, re.M | re.S)}
    packed = [row for _, row in tables] + PACKED_ELSEWHERE
    for name in packed:
        packed += {inner for _, inner, _ in messages[name] if inner and inner not in packed}

    found = {"tables store": [f"{name}={row}" for name, row in tables]}
    for name, fields in messages.items():
        items = [f"{field}={kind}" + (f"({inner})" if inner else "")
                 for kind, inner, field in fields]
        found[f"json {name}"] = items
        if name in packed:
            found[f"packed {name}"] = items
    for path, request, reply in re.findall(r'^ROUTE\(\w+, "(.*?)", (\w+),\s+(\w+)', text, re.M):
        found[f"route {path}"] = [f"takes={request}", f"gives={reply}"]
    headers = source("common/*/*.h")
    paths = dict(re.findall(r'^#define (\w+) "(/.*?)"', headers + source("master/*/*.c"), re.M))
    for folder in "common", "master", "chunkd":
        found[f"raw-routes {folder}"] = [
            method + "=" + paths.get(stem, "") + rest for method, stem, rest in re.findall(
                r'http_raw_route \w+ = {\s*"(\w+)",\s*(\w*) ?(?:"(.*?)")?',
                source(f"{folder}/**/*.c"))]
    for first in ("ROLE_NONE", "MAP_NONE", "LEASE_READ", "SET_MODE", "LOCK_TYPE_NONE",
                  "ATTR_IMMUTABLE"):
        body = re.search(r"{\s*(%s\b.*?)}" % first, headers, re.S)[1]
        found[f"enum {first}"] = re.findall(r"[\w=]+", body.replace(" ", ""))
    words = re.search(r"standard_options\[\] = {(.*?)\n};", source("fuse/cli/*.c"), re.S)[1]
    found["options mount"] = re.findall(r'{(?:\.name = )?"(.*?)"', words)
    return found


def flags(command):
    """Of the command and its subcommands. They are its variables, YAML keys and -o options too."""
    name, *words = command.split()
    text = subprocess.run([program(name), *words, "--help"], check=True, text=True,
                          stdout=subprocess.PIPE).stdout
    found = {f"flags {command}": [flag for pair in re.findall(r"^  (?:(-\w), )?(--\S+)", text, re.M)
                                  for flag in pair if flag]}
    listed = text.partition("\nCommands:\n")[2].partition("\n\n")[0]
    for word in re.findall(r"^  (\w+)", listed, re.M) + ["list", "revoke"] * (words == ["token"]):
        found.update(flags(f"{command} {word}"))
    return found


def options():
    found = {**flags("gfsfs"), **flags("gfsfs-master"), **flags("gfsfs-chunkd")}
    for name in "gfsfs-master", "gfsfs-chunkd":
        found[f"keys {name}"] = sorted(filter(str.isidentifier, option_names(name)))
    return found


def metrics(start_cluster):
    """The type of each family. Only those that have a sample show their labels."""
    cluster = start_cluster(0, copies=1)
    for zone in "east", "west":
        cluster.add_chunkserver(zone=zone, label="ssd")
    with reserve_port() as port:
        exporter = Exporter(port.getsockname()[1])
        (cluster.mount(f"metrics={exporter.address}") / "file").write_text("x")
    pages = "".join(fetch(each) for each in [exporter, *cluster.servers])
    found = {f"metric {name}": [kind]
             for name, kind in re.findall(r"(?m)^# TYPE (\w+) (\w+)", pages)}
    for name, labels in re.findall(r"(?m)^(\w+){(.*)}", pages):
        found[f"labels {name}"] = sorted({*found.get(f"labels {name}", []),
                                          *re.findall(r'(\w+)="', labels)})
    return found


def released(*kinds):
    """The lines of those kinds, for each release."""
    records = {}
    for path in RECORDS.glob("*.txt"):
        lines = (line.partition(":") for line in path.read_text().splitlines())
        records[path.stem] = {name: items.split() for name, _, items in lines
                              if name.partition(" ")[0] in kinds}
    return records


def breaks(old, new):
    """The lines of `old` that `new` does not keep."""
    return [name for name, items in old.items() if name not in new or not (
        new[name][:len(items)] == items if name.startswith(ORDERED) else {*items} <= {*new[name]})]


def assert_kept(kinds, now):
    records = released(*kinds)
    assert all(records.values()) and {"0.1.0", "0.2.0"} <= records.keys()
    for release, old in records.items():
        old = {name: items for name, items in old.items()
               if name in now or not name.startswith("labels")}
        assert breaks(old, now) == [], f"release {release} has these"


def test_stored_layouts_grow_only_at_their_ends_and_no_route_or_field_goes():
    assert_kept([*ORDERED, "json", "route", "raw-routes", "options"], declarations())


@pytest.mark.plain
def test_no_command_flag_or_key_goes():
    assert_kept(["flags", "keys"], options())


@pytest.mark.plain
def test_no_metric_or_label_goes(start_cluster):
    assert_kept(["metric", "labels"], metrics(start_cluster))


def test_a_reordering_breaks_only_what_goes_by_its_place():
    old = {"packed row": ["a", "b"], "json row": ["a", "b"]}
    assert breaks(old, dict.fromkeys(old, ["a", "b", "c"])) == []
    assert breaks(old, dict.fromkeys(old, ["a", "c", "b"])) == ["packed row"]
    assert breaks(old, dict.fromkeys(old, ["a"])) == breaks(old, {}) == list(old)


@pytest.fixture
def as_protocol_2(start_cluster):
    """A master's address, at which each caller seems to speak the next protocol."""
    master = start_cluster(0, tls="off").master

    class Relay(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            version = str(int(self.headers["Gfsfs-Protocol"]) + 1)
            status, reply = master.request(self.command, self.path, body,
                                           {"Gfsfs-Protocol": version})
            self.send_response(status)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        do_GET = do_POST

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever, args=(0.02,), daemon=True).start()
        yield f"127.0.0.1:{relay.server_port}", master.credentials
        relay.shutdown()


def test_commands_mounts_and_chunkservers_name_a_mismatch_of_protocols(as_protocol_2, scratch):
    address, credentials = as_protocol_2
    words = "speaks protocol 2, and the server speaks protocol 1"
    (scratch / "mount").mkdir()
    for command in ["status"], ["ls"], ["mount", scratch / "mount", "--connect-timeout", "1m"]:
        assert words in gfsfs(command[0], f"{address}:/", *command[1:], status=1,
                              env=credentials.env).stderr
    server = Server("gfsfs-chunkd", scratch / "chunkd", master=address, credentials=credentials)
    server.start(wait=False)
    try:
        wait_until(lambda: words in server.log(), "the chunkserver to name the mismatch")
    finally:
        server.kill()
        server.release_port()
