"""Credentials: making, finding, replacing and revoking them, and what works without any."""
import base64
import ctypes
import errno
import fcntl
import hashlib
import hmac
import json
import os
import re
import shutil
import stat
import struct
import threading
from pathlib import Path

import pytest

from harness import Credentials, Refusal, errno_of, gfsfs, program, run, shell, wait_until
from harness.namespace import Machine
from harness.tls import wiring

NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def at_home(home):
    """An environment in which only ~/.config/gfsfs is searched."""
    (home / ".config/gfsfs").mkdir(parents=True, exist_ok=True)
    return {"GFSFS_CREDENTIALS": "", "HOME": str(home), "XDG_CONFIG_HOME": ""}


def replace(path, credentials):
    shutil.copy(credentials, path.with_suffix(".new"))
    path.with_suffix(".new").rename(path)


def refusal_of(cluster, route, **fields):
    with pytest.raises(Refusal) as caught:
        cluster.call(route, **fields)
    return caught.value


def test_a_token_is_made_listed_and_revoked_and_no_secret_is_shown(shared_cluster, a, scratch):
    cluster, file = shared_cluster, scratch / "team"
    shell('"$GFSFS" token "$DIR" --role write --expires 30d --name "$NAME" --map-root 7:8 > "$OUT"',
          GFSFS=program("gfsfs"), DIR=a, NAME="x\nforged", OUT=file)
    team = Credentials(file)
    assert mode_of(file) == mode_of(cluster.credentials.path) == 0o600
    assert "-----BEGIN CERTIFICATE-----" in team.text and "PRIVATE" not in team.text
    key = base64.b64decode(json.loads((cluster.master.data / "key").read_text())["key"])
    signed, _, signature = team.token.rpartition(".")
    assert base64.urlsafe_b64decode(signature + "=") == hmac.digest(key, signed.encode(),
                                                                    hashlib.sha256)
    assert abs(team.claims["exp"] - team.claims["iat"] - 30 * 86400) < 60

    mount = cluster.mount(path=f"/{a.name}", credentials=team)
    a.rename(a.with_name(a.name + "moved"))
    listed = gfsfs("token", "list", cluster.target(), "--json").stdout
    row = next(row for row in json.loads(listed)["tokens"] if row["id"] == team.id)
    assert [row[field] for field in ("role", "state", "path", "map", "uid", "gid", "issuer")] == [
        "write", "valid", f"/{a.name}moved", "root", 7, 8, cluster.credentials.id]
    gfsfs("token", "revoke", cluster.target(), team.id)
    assert re.search(f"{team.id} +write +revoked", gfsfs("token", "list", cluster.target()).stdout)
    refused = gfsfs("du", cluster.target(), "--credentials", team, status=1).stderr
    assert "has been revoked" in refused and str(file) in refused

    log = cluster.master.log()
    assert f'audit: /v1/tokens/revoke {{"id":"{team.id}"}} by token {cluster.credentials.id}' in log
    assert "audit: /v1/tokens/create" in log and "\nforged" not in log
    shown = [listed, refused, Path("/proc/self/mountinfo").read_text(),
             gfsfs("du", cluster.target(), "--credentials", team.token, status=1).stderr,
             gfsfs("token", "revoke", cluster.target(), team.token, status=2).stderr,
             Path(f"/proc/{mount.pid}/cmdline").read_text(),
             *(process.log() for process in cluster.processes)]
    for secret in signature, cluster.credentials.token.rpartition(".")[2]:
        assert not any(secret in text for text in shown)


def test_a_mistaken_token_request_gets_its_cause(shared_cluster, a, scratch):
    (a / "file").touch()
    (scratch / "junk").write_text("password: hunter2\n")
    for arguments, status, cause in [
            ([a], 2, "role"),
            ([a, "--role", "root"], 2, "is not admin, write, read or server"),
            ([a, "--role", "read", "--map-all", "me"], 2, "in numbers"),
            ([a, "--role", "read", "--map-all", "1", "--map-root", "1"], 2, "either"),
            ([a, "--role", "server"], 1, "for the whole cluster"),
            ([a / "file", "--role", "read"], 1, "not a directory"),
            ([a, "--role", "read", "--output", scratch], 1, "not a regular file"),
            ([a, "--role", "read", "--credentials", scratch / "none"], 1, "No such file"),
            ([a, "--role", "read", "--credentials", scratch / "junk"], 1, "line 1 is neither"),
            (["revoke", a, "1234"], 1, "there is no token")]:
        failed = gfsfs("token", *arguments, status=status)
        assert cause in failed.stderr and "hunter2" not in failed.stderr and failed.stdout == ""


def test_asking_again_gives_the_same_token_and_never_anothers(shared_cluster):
    cluster, other = shared_cluster, shared_cluster.token("admin")
    request = {"id": os.urandom(8).hex(), "role": "read", "lifetime_ms": 3600000}
    assert cluster.call("/v1/tokens/create", request) == cluster.call("/v1/tokens/create", request)
    for fields in request, {"id": cluster.credentials.id, "role": "admin"}:
        assert refusal_of(cluster, "/v1/tokens/create", **fields,
                          credentials=other).error == "EEXIST"


def test_a_session_belongs_to_its_token_and_a_reader_changes_nothing(shared_cluster, a):
    cluster = shared_cluster
    owner, other, reader = cluster.token(), cluster.token(), cluster.token("read")
    session, reading = os.urandom(8).hex(), os.urandom(8).hex()
    cluster.call("/v1/sessions/open", session=session, protocol=1, credentials=owner)
    for route in "sessions/open", "sessions/poll", "sessions/close", "sessions/pass", "change", \
            "getattr", "lookup", "list", "extents", "xattrs", "acquire", "locks/test":
        assert refusal_of(cluster, f"/v1/{route}", session=session, protocol=1, ino=1, name="x",
                          heir=other.id, credentials=other).error == "SESSION_UNKNOWN", route
    assert refusal_of(cluster, "/v1/sessions/pass", session=session, heir=reader.id,
                      credentials=owner).error == "EXDEV"
    cluster.revoke(owner)
    assert session not in json.dumps(cluster.call("/v1/sessions"))

    (a / "file").write_text("x")
    cluster.call("/v1/sessions/open", session=reading, protocol=1, credentials=reader)
    assert refusal_of(cluster, "/v1/change", session=reading, credentials=reader, ops=[
        {"seq": 1, "unlink": {"parent": a.stat().st_ino, "name": "file"}}]).status == 403
    cluster.revoke(reader)
    mount = cluster.mount(path=f"/{a.name}", credentials=cluster.token("read"))
    with open(mount / "file") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        assert file.read() == "x"
    assert errno_of((mount / "new").touch) == errno.EROFS


def test_a_mount_outlives_its_tokens(start_cluster, scratch):
    cluster = start_cluster(chunkservers=1, copies=1, session_timeout="8s")
    first, second, file = cluster.token(), cluster.token(), scratch / "credentials"
    replace(file, first)
    mount, other = cluster.mount(f"credentials={file}"), cluster.mount()
    (mount / "f").write_text("x")

    with open(mount / "f", "a") as held, open(other / "f") as rival:
        fcntl.flock(held, fcntl.LOCK_EX)
        replace(file, second)
        wait_until(lambda: f"goes on with token {second.id}" in mount.log(), "the change of tokens")
        cluster.revoke(first)
        held.write("y")
        held.flush()
        assert errno_of(fcntl.flock, rival, fcntl.LOCK_SH | fcntl.LOCK_NB) == errno.EAGAIN
        os.fsync(held.fileno())

        cluster.revoke(second)
        fcntl.flock(rival, fcntl.LOCK_SH | fcntl.LOCK_NB)
        wait_until(lambda: "has been revoked" in mount.log(), "the mount to say why")
        errno_of(held.close)
    wait_until(lambda: errno_of((mount / "f").read_text) == errno.EACCES, "reads to fail")
    assert errno_of((mount / "g").touch) == errno.EACCES

    replace(file, cluster.token())
    wait_until(lambda: not errno_of((mount / "f").read_text), "the new file to be used")
    assert (mount / "f").read_text() == "xy"
    (mount / "g").write_text("z")
    assert (other / "g").read_text() == "z"


def test_an_expiry_ends_sessions_and_bites_on_an_open_connection(shared_cluster):
    cluster = shared_cluster
    for lifetime_ms in 1000, 4000, 16000, 64000:  # the first that this machine is quick enough for
        brief, session = cluster.token(lifetime_ms=lifetime_ms), os.urandom(8).hex()
        if cluster.master.request("POST", "/v1/sessions/open", json.dumps(
                {"session": session, "protocol": 1}).encode(), brief.headers)[0] == 200:
            break
    lasting = cluster.token()
    with cluster.master.connection() as first, cluster.master.connection() as second:
        def status(connection, credentials):
            connection.request("GET", "/v1/masters/role", headers=credentials.headers)
            response = connection.getresponse()
            response.read()
            return response.status

        status(first, brief)
        wait_until(lambda: f"session {session} has ended with its token" in cluster.master.log(),
                   "the session to end", timeout=120)
        assert status(first, brief) == 401
        assert status(second, lasting) == 200
        cluster.revoke(lasting)
        assert status(second, lasting) == 401


def test_a_request_whose_body_comes_after_the_revocation_is_refused(shared_cluster):
    admin = shared_cluster.token("admin")
    body = json.dumps({"id": os.urandom(8).hex(), "role": "admin"}).encode()
    with shared_cluster.master.connection() as connection:
        connection.request("POST", "/v1/tokens/create", headers={
            **admin.headers, "Content-Length": str(len(body)), "Expect": "100-continue"})
        assert b" 100 " in connection.sock.recv(4096)  # so the header has been admitted
        shared_cluster.revoke(admin)
        connection.send(body)
        assert connection.getresponse().status == 401


def test_each_cluster_gets_only_its_own_token_from_a_shared_folder(shared_cluster, start_cluster,
                                                                   scratch):
    ours, theirs = start_cluster(chunkservers=0), shared_cluster
    env, folder = at_home(scratch), scratch / ".config/gfsfs"
    proxy = ours.proxy()
    target = f"{proxy.address}:/"
    assert f"in {folder} or /etc/gfsfs; put" in gfsfs("du", target, env=env, status=1).stderr
    shutil.copy(theirs.credentials, folder / "a")
    (folder / "notes").write_text("not credentials")
    os.mkfifo(folder / "pipe")
    assert "only credentials for other clusters" in gfsfs("du", target, env=env, status=1).stderr

    revoked = ours.token("admin")
    ours.revoke(revoked)
    for name, credentials in ("b", revoked), ("c", ours.token("server")), ("d", ours.token("read")):
        shutil.copy(credentials, folder / name)
    gfsfs("du", target, env=env)
    gfsfs("token", "list", theirs.target(), env=env)
    assert "have the role read" in gfsfs("token", "list", target, env=env, status=1).stderr
    assert proxy.tokens and theirs.credentials.token not in proxy.tokens

    assert "has been revoked" in gfsfs("du", target, env={**env, **revoked.env}, status=1).stderr
    gfsfs("du", target, "--credentials", ours.credentials, env={**env, **revoked.env})


def test_fstab_finds_credentials_without_a_home(shared_cluster, scratch):
    machine, point = Machine(scratch / "machine"), scratch / "point"
    point.mkdir()
    bare = ["env", "-u", "HOME", "-u", "GFSFS_CREDENTIALS", "-u", "XDG_CONFIG_HOME"]
    try:
        machine.fstab.write_text(f"{shared_cluster.target()} {point} fuse.gfsfs _netdev 0 0\n")
        machine.run("sh", "-ec", f"""cp /etc/passwd {scratch}; mount -t tmpfs none /etc
            cp {scratch}/passwd {machine.fstab} /etc; mkdir /etc/gfsfs""")
        assert "-o credentials=FILE" in machine.run(*bare, "mount", point, status=32).stderr
        machine.run("cp", shared_cluster.token("read"), "/etc/gfsfs/any-name")
        machine.run(*bare, "mount", point)
        machine.run("ls", point)
        machine.run("umount", point)
    finally:
        machine.kill()


class Relay:
    """Speaks CONTROL_RELAY of fuse/mount/control.h, as a command does."""

    LAYOUT = struct.Struct("QIHH16000s")
    COMMAND = 3 << 30 | LAYOUT.size << 16 | ord("g") << 8 | 0x45

    @classmethod
    def call(cls, path, route, **fields):
        """As nobody: setfsuid changes only its own thread."""
        text = f"{route}\n{json.dumps(fields)}".encode()
        piece = bytearray(cls.LAYOUT.pack(0, len(text), 0, 0, text))
        fd = os.open(path, os.O_RDONLY)

        def send():
            ctypes.CDLL(None).setfsuid(65534)
            fcntl.ioctl(fd, cls.COMMAND, piece)

        thread = threading.Thread(target=send)
        thread.start()
        thread.join()
        os.close(fd)
        _, length, _, _, data = cls.LAYOUT.unpack(piece)
        return json.loads(data[:length])


def test_a_user_without_credentials_has_the_mount_ask_and_gains_nothing(start_cluster, scratch):
    cluster = start_cluster(chunkservers=1, copies=1, trash_time="1h")
    mount, frozen = cluster.mount(credentials=cluster.credentials), cluster.mount("ro")
    shutil.copy(program("gfsfs"), scratch)
    home, private = mount / "home", mount / "private"
    for folder in home / "sub", home / "other", private:
        folder.mkdir(parents=True)
    (private / "secret").write_text("x")
    private.chmod(0o700)
    names = [f"{number:03}{'n' * 200}" for number in range(100)]  # more than one piece, both ways
    for name in names:
        (home / "sub" / name).touch()
    (home / "sub/file").write_text("bytes")
    run("chown", "-R", "65534:65534", home)

    def user(*arguments, status=0):
        return run(*NOBODY, scratch / "gfsfs", *arguments, status=status, env=at_home(scratch))

    user("status", mount, status=None)
    assert cluster.chunkservers[0].address in user("where", home / "sub/file").stdout
    found = user("find", mount).stdout
    assert names[-1] in found and "secret" not in found
    user("snapshot", "create", home, "before")
    run(*NOBODY, "find", home / "sub", "-type", "f", "-delete")
    assert names[-1] in user("trash", "list", home).stdout
    user("trash", "restore", home / "sub/file", "--to", home / "other/file")
    user("trash", "restore", home / "sub")
    assert sorted(os.listdir(home / "sub")) == names and (home / "other/file").exists()
    assert "before" in user("snapshot", "list", frozen / "home").stdout

    assert "read-only" in user("snapshot", "delete", frozen / "home", "before", status=1).stderr
    user("snapshot", "create", mount, status=1)
    assert "Permission denied" in user("du", private, status=1).stderr
    user("quota", home, "--bytes", "1GiB", status=1)
    for arguments in (["token", home, "--role", "read"], ["backup", mount, "-"],
                      ["sessions", mount], ["policy", home, "copies=1"], ["du", cluster.target()]):
        assert "credentials" in user(*arguments, status=1).stderr

    as_root = {"actor": {"uid": 0, "groups": [0]}}
    matches = Relay.call(mount, "/v1/find", ino=1, name="s*", **as_root)["matches"]
    assert [match["path"] for match in matches] == ["home/sub"]
    assert Relay.call(home, "/v1/getattr", ino=private.stat().st_ino)["error"] == "EACCES"
    assert Relay.call(mount, "/v1/tokens/create", ino=1, role="admin")["error"] == "EACCES"
    file = home / "other/file"
    assert "grants" not in Relay.call(file, "/v1/extents", ino=file.stat().st_ino, grant=True)

    (scratch / "digested").write_text("x")
    gfsfs("put", scratch / "digested", cluster.target() + "home/digested")
    ino = (home / "digested").stat().st_ino
    assert "sha256" in cluster.call("/v1/getattr", ino=ino)["inodes"][0]
    assert "sha256" not in Relay.call(home / "digested", "/v1/getattr", ino=ino)["inodes"][0]

    # Root's directory is given the name of one that is the user's in the snapshot.
    (home / "roots").mkdir(0o700)
    (home / "roots/secret").write_text("x")
    run(*NOBODY, "sh", "-ec", f"cd {home}; rm -r other; mv roots other")
    assert "may not change" in user("snapshot", "restore", home, "before").stderr
    assert (home / "other").stat().st_uid == 0 and os.listdir(home / "other") == ["secret"]
    assert (home / "sub/file").read_text() == "bytes"
    os.chown(mount, 65534, 65534)
    assert "secret" not in user("find", mount).stdout

    gfsfs("backup", mount, scratch / "backup", env=at_home(scratch))  # root gets the mount's
    assert mode_of(scratch / "backup") == 0o600


def test_there_is_a_way_back_in_and_a_restore_keeps_the_tokens(start_cluster, scratch):
    cluster = start_cluster(chunkservers=0)
    master, first = cluster.master, cluster.credentials
    first.path.unlink()
    master.restart()
    assert Credentials(first.path).text == first.text
    early = cluster.token("read")
    gfsfs("backup", cluster.target(), scratch / "backup")
    late = cluster.token("read")

    cluster.revoke(first)
    first.path.unlink()
    master.restart()
    assert not first.path.exists()
    shell('"$MASTER" --data "$DATA" --rescue > "$OUT"', MASTER=program("gfsfs-master"),
          DATA=master.data, OUT=scratch / "rescue")
    rescue = Credentials(scratch / "rescue")
    assert mode_of(rescue.path) == 0o600 and rescue.claims["exp"] - rescue.claims["iat"] == 900
    gfsfs("token", cluster.target(), "--role", "admin", "--output", scratch / "new", env=rescue.env)
    gfsfs("sessions", cluster.target(), "--credentials", scratch / "new")

    master.stop()
    shutil.rmtree(master.data)
    run(program("gfsfs-master"), "--data", master.data, "--restore", scratch / "backup")
    master.start()
    cluster.call("/v1/status", credentials=early)
    assert "older backup" in refusal_of(cluster, "/v1/status", credentials=late).message


def test_a_chunkserver_waits_for_credentials_that_work(start_cluster, scratch):
    cluster, file = start_cluster(chunkservers=0), scratch / "credentials"
    replace(file, cluster.token("write"))
    server = cluster.add_chunkserver(wait=False, credentials=file)
    wait_until(lambda: "this needs the role server" in server.log(), "the refusal")
    assert cluster.status()["servers"] == []
    replace(file, cluster.token("server"))
    server.wait_listening()
    cluster.wait_live(server)


def test_tokens_follow_failover_and_a_late_master_joins_with_one_file(start_cluster, scratch):
    cluster = start_cluster(chunkservers=0, masters=2, leader_lease="30s")
    kept, revoked = cluster.token("read"), cluster.token("read")
    cluster.revoke(revoked)
    cluster.wait_in_step()
    standby = cluster.standbys()[0]
    assert standby.credentials.text == cluster.leader().credentials.text
    for route in "/v1/masters/role", "/v1/masters/digest", "/v1/status", "/v1/backup", "/v1/none":
        for headers in {"Authorization": ""}, revoked.headers:
            assert standby.request("GET", route, headers=headers)[0] == 401
    # A standby that is slow to answer is passed over.
    wait_until(lambda: gfsfs("handover", cluster.target(), status=None).returncode == 0
               and cluster.leader() is standby, "the standby to lead")
    cluster.call("/v1/status", credentials=kept)
    assert refusal_of(cluster, "/v1/status", credentials=revoked).status == 401

    # A store that has left etcd founds a new log, which does not reach back to the keys.
    old, new = standby, cluster.standbys()[0]
    joining = cluster.token("server")
    for master in new, old:
        master.stop()
    run(program("gfsfs-master"), "--data", old.data, "--leave-etcd")
    old.start(etcd_prefix="/again")
    cluster.leader()
    shutil.rmtree(new.data)
    new.env = at_home(scratch)
    new.start(etcd_prefix="/again")
    wait_until(lambda: "credentials" in cluster.problem_of(new), "the copy to be refused")
    shutil.copy(joining, scratch / ".config/gfsfs")
    cluster.wait_in_step()
    cluster.revoke(joining)
    cluster.wait_in_step()
    wait_until(lambda: [row["problem"] for row in cluster.call("/v1/masters")["masters"]]
               == ["", ""], "the leader to hear from the other")


def test_refusals_are_logged_escaped_and_within_bounds(start_cluster):
    master = start_cluster(chunkservers=0).master
    for _ in range(100):
        assert master.request("GET", "/v1/a%0Aforged", headers={"Authorization": ""})[0] == 401
    master.stop()
    line = rf"audit: refused /v1/a\x0aforged to {wiring.router_address}"
    assert master.log().count(line) in range(20, 41)
    assert re.search(r"audit: \d+ more refusals were not logged", master.log())


@pytest.mark.usefixtures("wired")  # where no other test takes its ports while it is down
def test_local_up_replaces_the_servers_token_and_says_how_to_replace_the_admins(scratch):
    folder = scratch / "local"
    target = gfsfs("local", "up", folder, "--port", 0, "--chunkservers", 1).stdout.strip() + ":/"
    admin, servers = Credentials(folder / "credentials"), Credentials(folder / "server.credentials")
    assert servers.claims["role"] == "server" and mode_of(servers.path) == 0o600
    gfsfs("token", "revoke", target, servers.id, env=admin.env)
    gfsfs("local", "up", folder)
    assert Credentials(servers.path).id != servers.id

    gfsfs("token", target, "--role", "admin", "--output", scratch / "next", env=admin.env)
    gfsfs("token", "revoke", target, admin.id, env=admin.env)
    gfsfs("local", "down", folder)
    assert "--rescue" in gfsfs("local", "up", folder, status=1).stderr
    shutil.copy(scratch / "next", admin.path)
    gfsfs("local", "up", folder)
    gfsfs("local", "down", folder)
