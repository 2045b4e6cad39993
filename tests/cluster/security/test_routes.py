"""Every route of every server, against every kind of wrong token.

The rules are written here a second time on purpose: a new route, or a changed rule, fails until
someone has said in this table who may call it.
"""
import base64
import json
import os
import re
from types import SimpleNamespace

import pytest

from harness import wait_until
from harness.credentials import bearer
from harness.process import REPOSITORY
from layout import payload_size

CLUSTER = {"admin"}
SERVER = CLUSTER | {"server"}
ADMIN = CLUSTER | {"subtree admin", "mapped admin"}
WRITE = ADMIN | {"write"}
READ = WRITE | {"read"}
ANY = READ | SERVER
OPEN, GRANT = "needs nothing", "needs a grant, and takes no token for one"


# Each of these checks what an admin of the directory `inside` gets when it aims outside.

def refused(site, route):
    assert site.ask(route, {})["error"] == "EACCES"


def by_inode(site, route):
    request = {"name": "secret", "path": "secret", "policy": "inherit", "id": "00000000000000a7",
               "set": {"bytes": 1 << 40}, "keep": 1, "lock": {"type": 1}, "session": site.session}
    absent = site.ask(route, {**request, "ino": 1 << 40})
    assert absent["error"] == "ESTALE"
    for ino in 1, site.outside, site.secret:
        reply = site.ask(route, {**request, "ino": ino})
        assert reply == {**absent, "message": absent["message"].replace(str(1 << 40), str(ino))}
    inside = site.ask(route, {**request, "ino": site.inside})
    assert inside.get("error") not in ("ESTALE", "EACCES", "SESSION_UNKNOWN")


def by_path(site, route):
    there, absent = (site.ask(route, {"path": f"{site.top}/outside/{name}"})
                     for name in ("secret", "absent"))
    assert there["error"] == "ENOENT" and str(there).replace("secret", "absent") == str(absent)
    assert site.ask(route, {"ino": site.inside, "path": "../outside"}).get("error")
    assert site.ask(route, {"path": f"{site.top}/inside"})["inodes"]


def by_operation(site, route):
    reply = site.ask(route, {"session": site.session, "ops": [
        {"seq": 1, "unlink": {"parent": site.outside, "name": "secret"}},
        {"seq": 2, "link": {"ino": site.secret, "parent": site.inside, "name": "mine"}}]})
    assert [result.get("error") for result in reply["results"]] == ["ESTALE", "ESTALE"]


def by_session(site, route):
    request = {"session": site.other_session, "protocol": 1, "heir": site.confined.id}
    assert site.ask(route, request)["error"] == "SESSION_UNKNOWN"


def by_chunk(site, route):
    reply = site.ask(route, {"chunks": [site.chunk], "chunk": site.chunk, "server": site.holder})
    assert site.chunk not in json.dumps(reply)
    assert site.chunk not in json.dumps(site.cluster.status()["faults"])


def names_no_file(site, route):
    reply = site.ask(route, {"ino": site.outside})
    assert "error" not in reply and not re.search("secret|outside", json.dumps(reply))


def only_own_mounts(site, route):
    reply = site.ask(route, {})
    assert "error" not in reply and site.other_session not in json.dumps(reply)


ROUTES = {
    "GET /": (OPEN, None),
    "GET /dashboard/*": (OPEN, None),
    "GET /healthz": (OPEN, None),
    "GET /metrics": (OPEN, None),
    "GET /v1/chunks/*": (GRANT, None),
    "PUT /v1/chunks/*": (GRANT, None),
    "GET /v1/backup": (SERVER, refused),
    "/v1/backups": (SERVER, refused),
    "/v1/acquire": (WRITE, by_inode),
    "/v1/certificates/sign": (SERVER, refused),
    "/v1/change": (READ, by_operation),
    "/v1/config": (CLUSTER, refused),
    "/v1/config/own": (SERVER, refused),
    "/v1/damage": (ANY, by_chunk),
    "/v1/extents": (READ, by_inode),
    "/v1/find": (READ, by_inode),
    "/v1/fsck/poll": (CLUSTER, refused),
    "/v1/fsck/start": (CLUSTER, refused),
    "/v1/getattr": (READ, by_inode),
    "/v1/heartbeat": (SERVER, refused),
    "/v1/keys": (CLUSTER, refused),
    "/v1/keys/finish": (CLUSTER, refused),
    "/v1/keys/replace": (CLUSTER, refused),
    "/v1/list": (READ, by_inode),
    "/v1/locate": (READ, by_chunk),
    "/v1/locks/test": (READ, by_inode),
    "/v1/lookup": (READ, by_inode),
    "/v1/masters": (ANY, names_no_file),
    "/v1/masters/digest": (SERVER, refused),
    "/v1/masters/forget": (CLUSTER, refused),
    "/v1/masters/handover": (CLUSTER, refused),
    "/v1/masters/role": (ANY, names_no_file),
    "/v1/masters/stranded": (ANY, names_no_file),
    "/v1/metadata/check": (CLUSTER, refused),
    "/v1/metalog/offer": (SERVER, refused),
    "/v1/metalog/poll": (SERVER, refused),
    "/v1/mirrors/change": (WRITE, by_inode),
    "/v1/mirrors/send": (WRITE, by_inode),
    "/v1/mirrors/show": (READ, by_inode),
    "/v1/mirrors/steps": (READ, by_inode),
    "/v1/policy": (READ, by_inode),
    "/v1/policy/set": (WRITE, by_inode),
    "/v1/quota": (ADMIN, by_inode),
    "/v1/quotas": (READ, by_inode),
    "/v1/resolve": (READ, by_path),
    "/v1/disks/order": (CLUSTER, refused),
    "/v1/disks/poll": (CLUSTER, refused),
    "/v1/servers/drain": (CLUSTER, refused),
    "/v1/servers/forget": (CLUSTER, refused),
    "/v1/servers/locate": (SERVER, refused),
    "/v1/servers/maintenance": (CLUSTER, refused),
    "/v1/sessions": (READ, only_own_mounts),
    "/v1/sessions/close": (READ, by_session),
    "/v1/sessions/evict": (CLUSTER, refused),
    "/v1/sessions/open": (READ, by_session),
    "/v1/sessions/pass": (READ, by_session),
    "/v1/sessions/poll": (READ, by_session),
    "/v1/sessions/report": (READ, by_session),
    "/v1/snapshots/all": (READ, by_inode),
    "/v1/snapshots/create": (WRITE, by_inode),
    "/v1/snapshots/delete": (WRITE, by_inode),
    "/v1/snapshots/diff": (READ, by_inode),
    "/v1/snapshots/list": (READ, by_inode),
    "/v1/snapshots/protect": (ADMIN, by_inode),
    "/v1/snapshots/restore": (WRITE, by_inode),
    "/v1/snapshots/schedule": (WRITE, by_inode),
    "/v1/statfs": (READ, names_no_file),
    "/v1/status": (READ, names_no_file),
    "/v1/tokens": (CLUSTER, refused),
    "/v1/tokens/create": (CLUSTER, refused),
    "/v1/tokens/revoke": (CLUSTER, refused),
    "/v1/top": (READ, only_own_mounts),
    "/v1/traffic": (READ, names_no_file),
    "/v1/trash/empty": (WRITE, by_inode),
    "/v1/trash/list": (READ, by_inode),
    "/v1/trash/restore": (WRITE, by_inode),
    "/v1/usage": (READ, by_inode),
    "/v1/usage/history": (READ, by_inode),
    "/v1/versions": (READ, by_inode),
    "/v1/watch": (READ, by_inode),
    "/v1/xattrs": (READ, by_inode),
}
GUARDED = [route for route, (rule, _) in ROUTES.items() if rule not in (OPEN, GRANT)]


def routes_in_the_source():
    text = "".join(path.read_text() for folder in ("common", "master", "chunkd", "fuse")
                   for path in (REPOSITORY / folder).rglob("*")
                   if path.suffix in (".c", ".h", ".def"))
    macros = dict(re.findall(r'^#define (\w+) "([^"]*)"', text, re.M))
    raw = re.findall(r'struct http_raw_route \w+ = \{\s*"(\w+)",\s*([^,]+),', text)
    assert len(raw) == len(re.findall(r"^ +http_server_add_raw\(", text, re.M))
    assert len(re.findall(r"struct route \w+ = ", text)) == 1, "a route without a ROUTE line"
    return set(re.findall(r'^ROUTE\(\s*\w+,\s*"([^"]+)"', text, re.M)) | {
        f"{method} " + "".join(macros.get(word, word.strip('"')) for word in path.split())
        for method, path in raw}


def send(server, route, headers, body=b"{}"):
    method, _, path = route.rpartition(" ")
    return server.request(method or "POST", path, None if method == "GET" else body, headers)


def encode(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")


@pytest.fixture
def site(shared_cluster, mounts, a):
    cluster, top = shared_cluster, f"/{a.name}"
    for name in "inside", "outside":
        (a / name).mkdir()
    (a / "outside/secret").write_text("bytes")
    inodes = {path.name: path.stat().st_ino for path in a.rglob("*")}
    location = cluster.call("/v1/extents", ino=inodes["secret"])["map"]["chunks"][0]
    confined = cluster.token("admin", f"{top}/inside")

    def ask(route, request):
        return json.loads(send(cluster.master, route, confined.headers,
                               json.dumps(request).encode())[1])

    return SimpleNamespace(cluster=cluster, top=top, confined=confined, ask=ask, **inodes,
                           chunk=location["chunk"], holder=location["servers"][0],
                           other_session=f"{mounts[0].counters().session:016x}")


def test_the_table_has_every_route():
    assert sorted(routes_in_the_source()) == sorted(ROUTES)


def test_no_route_takes_a_missing_expired_revoked_or_altered_token(shared_cluster, start_cluster):
    cluster = shared_cluster
    expired, revoked, reader = (cluster.token("admin", lifetime_ms=1), cluster.token("admin"),
                                cluster.token("read"))
    cluster.revoke(revoked)
    head, claims, signature = cluster.credentials.token.split(".")
    promoted = encode({**reader.claims, "role": "admin"})
    unrecorded = encode({**cluster.credentials.claims, "direct": True, "exp": 1 << 40})
    wrong = [
        ({"Authorization": ""}, "has no token"),
        ({"Authorization": f"Basic {cluster.credentials.token}"}, "has no token"),
        (bearer("junk"), "malformed"),
        (expired.headers, "expired at"),
        (revoked.headers, "has been revoked"),
        (bearer(f"{head}.{promoted}.{reader.token.split('.')[2]}"), "signature is wrong"),
        (bearer(f"{head}.{unrecorded}.{signature}"), "signature is wrong"),
        (bearer(f"{head}.{claims}.{signature[::-1]}"), "signature is wrong"),
        (bearer(f"{head}.{claims}."), "signature is wrong"),
        (bearer(f"{head}.{claims}.hello"), "send a signed token"),
        (bearer(f"{encode({'alg': 'none'})}.{claims}."), "not signed with HS256"),
        (start_cluster(chunkservers=0).credentials.headers, "the credentials are for"),
    ]
    wait_until(lambda: send(cluster.master, "/v1/status", expired.headers)[0] != 200, "the expiry")
    for route in [*GUARDED, "/v1/no-such-route"]:
        for headers, cause in wrong:
            status, body = send(cluster.master, route, headers)
            assert status == 401 and cause in json.loads(body)["message"], (route, cause, body)


def test_each_route_lets_in_its_roles_and_no_others(site):
    cluster = site.cluster
    tokens = {role: cluster.token(role) for role in ("read", "write", "admin", "server")}
    tokens["subtree admin"] = site.confined
    tokens["mapped admin"] = cluster.token("admin", map="root", uid=7, gid=7)
    for route in GUARDED:
        let_in = set()
        for role, credentials in tokens.items():
            # The body is only looked at past the guard, and it keeps the handler from running.
            status, body = send(cluster.master, route, credentials.headers, b"{")
            assert status in (403, 200 if route.startswith("GET") else 400), (route, role, body)
            let_in |= {role} if status != 403 else set()
        assert let_in == ROUTES[route][0], route


def test_no_route_reaches_outside_a_subtree(site, a):
    for route in GUARDED:
        print(route)
        site.session = os.urandom(8).hex()  # a new one, so that no lease is left in the way
        assert site.ask("/v1/sessions/open", {"session": site.session, "protocol": 1})["term"]
        try:
            ROUTES[route][1](site, route)
        finally:
            site.ask("/v1/sessions/close", {"session": site.session})
    assert (a / "outside/secret").read_text() == "bytes"
    assert site.cluster.call("/v1/snapshots/list", ino=site.outside)["snapshots"] == []


def test_open_routes_name_no_file_and_no_token_opens_a_chunk(site):
    cluster = site.cluster
    one_slice = bytes(payload_size(site.chunk) + 4)
    for route, (rule, _) in ROUTES.items():
        if rule == OPEN:
            status, body = send(cluster.master, route.replace("*", "app.js"), {"Authorization": ""})
            assert status == 200 and site.top.encode() not in body, route
            assert not re.search(rb"/secret|/outside", body), route
        for server in cluster.chunkservers if rule == GRANT else []:
            target = route.replace("*", f"{site.chunk}?slice=0&count=1")
            for headers in {}, cluster.credentials.headers:
                for grant in "", "&grant=junk", f"&grant={site.confined.token}":
                    status, body = send(server, target + grant, headers, one_slice)
                    assert status in (401, 403) and b"bytes\0" not in body, (route, body)
    for route in GUARDED:
        assert send(cluster.chunkservers[0], route, cluster.credentials.headers)[0] == 404


def test_every_route_names_a_mismatch_of_protocols(shared_cluster):
    for route, (rule, _) in ROUTES.items():
        server = shared_cluster.chunkservers[0] if rule == GRANT else shared_cluster.master
        status, body = send(server, route, {"Gfsfs-Protocol": "2", "Authorization": ""})
        assert status == 400 and b"speaks protocol 2, and the server speaks protocol 1" in body
