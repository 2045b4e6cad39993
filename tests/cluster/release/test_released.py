"""What a release has stored or offered stays: this build may only have more.

Each line of released.txt is `KIND NAME: ITEM...`. At a release, add what is new to it with
`python3 -m release.test_released` in tests/cluster, which refuses to take anything away.
"""
import http.server
import re
import subprocess
import threading
from pathlib import Path

import pytest

from harness import Server, gfsfs, program, wait_until
from harness.process import REPOSITORY

RELEASED = Path(__file__).with_name("released.txt")
# These are stored or sent by their place, so they grow only at the end.
ORDERED = ("tables", "packed", "enum")
PACKED_ELSEWHERE = ["log_batch", "image_block", "chunk_grant"]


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
    for first in "ROLE_NONE", "MAP_NONE", "LEASE_READ", "SET_MODE", "LOCK_TYPE_NONE":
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


def all_flags():
    return {**flags("gfsfs"), **flags("gfsfs-master"), **flags("gfsfs-chunkd")}


def released():
    lines = (line.partition(":") for line in RELEASED.read_text().splitlines())
    return {name: items.split() for name, _, items in lines}


def breaks(old, new):
    """The lines of `old` that `new` does not keep."""
    return [name for name, items in old.items() if name not in new or not (
        new[name][:len(items)] == items if name.startswith(ORDERED) else {*items} <= {*new[name]})]


def test_stored_layouts_grow_only_at_their_ends_and_no_route_or_field_goes():
    old = {name: items for name, items in released().items() if not name.startswith("flags")}
    assert breaks(old, declarations()) == []


@pytest.mark.plain
def test_no_command_flag_or_key_goes():
    old = {name: items for name, items in released().items() if name.startswith("flags")}
    assert breaks(old, all_flags()) == []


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


if __name__ == "__main__":
    now = {**declarations(), **all_flags()}
    assert breaks(released(), now) == []
    RELEASED.write_text("".join(" ".join([f"{name}:", *now[name]]) + "\n" for name in sorted(now)))
