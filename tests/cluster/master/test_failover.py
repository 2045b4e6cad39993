"""Several masters on etcd: losing the leader, losing the quorum, and catching up."""
import base64
import contextlib
import errno
import fcntl
import json
import os
import re
import shutil
import threading

import pytest

from harness import Background, Refusal, errno_of, gfsfs, gfsfs_until, program, shell, wait_until
from harness.replicated import ReplicatedCluster
from harness.tls import wiring

# The lease outlasts the stalls of a busy machine, so that leaders change only when a test says so.
QUICK = {"leader_lease": "7s", "heartbeat_interval": "100ms", "suspect_time": "7s", "copies": 1}


@pytest.fixture
def replicated(start_cluster):
    return lambda masters=3, **settings: start_cluster(1, masters=masters, **{**QUICK, **settings})


def refusal_of(server, route, **fields):
    with pytest.raises(Refusal) as caught:
        server.call(route, **fields)
    return caught.value


def exit_of(master, **settings):
    """Starts a master that must refuse to run, and returns its last words."""
    master.start(wait=False, **settings)
    assert master.wait() == 1
    return master.log().splitlines()[-1]


class Appender:
    def __init__(self, path, name):
        self.name, self.count = name, 0
        self._stop = threading.Event()
        self._work = Background(self._run, path)

    def _run(self, path):
        with open(path, "ab", buffering=0) as file:
            while not self._stop.wait(0.005):
                file.write(f"{self.name} {self.count}\n".encode())
                os.fsync(file.fileno())
                self.count += 1

    def wait_for_progress(self):
        start = self.count
        wait_until(lambda: self.count > start + 3 or self._work.done(), f"{self.name} to append")

    def finish(self):
        self._stop.set()
        self._work.result()
        return [f"{self.name} {number}" for number in range(self.count)]


class Session:
    """Changes the namespace over HTTP, which is quicker than a mount."""

    def __init__(self, cluster, id="00000000000000a1"):
        self.cluster, self.id, self.seq = cluster, id, 0
        cluster.call("/v1/sessions/open", session=id, protocol=1)

    def request(self, *ops):
        self.seq += len(ops)
        first = self.seq - len(ops) + 1
        return {"session": self.id, "floor": first, "quiet": True,
                "ops": [{"seq": first + index, **op} for index, op in enumerate(ops)]}

    def send(self, *ops):
        request = self.request(*ops)

        def attempt():
            self.cluster.call("/v1/sessions/poll", session=self.id,
                              term=self.cluster.role_of(self.cluster.leader())["term"])
            try:
                return self.cluster.call("/v1/change", request)["results"]
            except Refusal as refusal:
                assert refusal.error == "BUSY"
                return None

        results = wait_until(attempt, "the change")
        assert not any("error" in result for result in results), results


def set_xattr(value, name="user.a"):
    return {"setxattr": {"ino": 1, "name": name, "value": base64.b64encode(value).decode()}}


def hand_over(cluster, master):
    gfsfs_until("handover", cluster.target(), master.address, saying=f"{master.address} leads")


def route_through_proxy(cluster, master):
    """Makes it the leader, with a proxy on its way to etcd."""
    proxy = cluster.etcd_proxy()
    master.stop()
    master.start(etcd=f"http://{proxy.address}")
    cluster.wait_in_step()
    hand_over(cluster, master)
    return proxy


def is_append(txn):
    return txn["conditions"] == 2


def test_programs_only_see_a_pause_when_leaders_die(replicated):
    cluster = replicated()
    a, b = cluster.mount(), cluster.mount()
    (a / "log").touch()
    gfsfs("snapshot", "create", a, "empty")
    with open(a / "locked", "w") as locked, open(a / "gone", "w+b", buffering=0) as gone:
        fcntl.flock(locked, fcntl.LOCK_EX)
        gone.write(b"unlinked but open")
        os.fsync(gone.fileno())
        (b / "gone").unlink()
        (a / "leased").touch()
        gfsfs("lease", a / "leased", "--for", "10m")
        appenders = [Appender(a / "log", "a"), Appender(b / "log", "b")]
        for _ in range(2):
            leader = cluster.leader()
            for appender in appenders:
                appender.wait_for_progress()
            leader.kill()
            for appender in appenders:
                appender.wait_for_progress()
        written = [appender.finish() for appender in appenders]

        with open(b / "locked") as other:
            assert errno_of(fcntl.flock, other, fcntl.LOCK_EX | fcntl.LOCK_NB) == errno.EAGAIN
        os.posix_fadvise(gone.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(gone.fileno(), 100, 0) == b"unlinked but open"
        assert os.fstat(gone.fileno()).st_nlink == 0
        assert "/leased" in gfsfs("sessions", cluster.target()).stdout
    lines = (cluster.mount() / "log").read_text().splitlines()
    assert [[line for line in lines if line[0] == name] for name in "ab"] == written
    assert (b / ".snapshots/empty/log").read_text() == ""
    assert "has ended" not in a.log() + b.log()

    report = gfsfs_until("status", cluster.target(), status=1, saying=" is down").stdout
    dead = [master for master in cluster.masters if not master.running]
    assert all(f"master {master.address} is down" in report for master in dead)
    dead[0].start()
    cluster.wait_in_step()
    assert "stop it first" in gfsfs("forget", cluster.target(), dead[0].address, status=1).stderr
    gfsfs_until("forget", cluster.target(), dead[1].address)
    assert sorted(row["role"] for row in cluster.wait_healthy()["masters"]) == ["leader", "standby"]
    cluster.wait_in_step()


def test_a_paused_leader_returns_to_serve_nothing(replicated):
    cluster = replicated(2, session_timeout="10m")  # a caller that stayed with it would hang
    mount = cluster.mount()
    (mount / "old").touch()
    session = Session(cluster)
    old = cluster.leader()
    old.pause()
    read = Background(old.call, "/v1/resolve", {"path": "/old"})
    change = Background(old.call, "/v1/change", session.request(set_xattr(b"stale", "user.late")))
    wait_until(cluster.find_leader, "the standby to lead")
    session.send(set_xattr(b"new"))
    (mount / "old").rename(mount / "new")

    old.resume()
    for call in read, change:
        with pytest.raises(Refusal, match="STANDBY"):
            call.result()
    cluster.wait_in_step()
    assert os.listxattr(mount) == ["user.a"]
    wait_until(lambda: refusal_of(old, "/v1/status").server == cluster.leader().address,
               "the standby to name the leader")
    gfsfs("where", f"{old.address}:/new")  # a standby is all that a caller needs to know


def test_a_leader_that_is_cut_off_from_etcd_steps_aside(replicated):
    cluster = replicated(2)
    old, new = cluster.masters
    proxy = route_through_proxy(cluster, old)
    mount = cluster.mount()

    # Whether the request or its answer is lost, the leader finds out what became of the append.
    for lose in proxy.drop_reply, proxy.drop_request:
        for _ in range(2):
            lost = lose(where=is_append)
            with open(mount / "log", "a") as log:
                log.write("x")
            lost.wait()
    assert (mount / "log").read_text() == "x" * 4

    proxy.cut()
    (mount / "made").mkdir()
    assert cluster.leader() is new
    assert refusal_of(old, "/v1/resolve", path="/made").error == "STANDBY"
    # Between the end of its term and its next look at etcd, it knows of no problem.
    wait_until(lambda: proxy.address in cluster.problem_of(old), "it to miss etcd as a standby")
    gfsfs_until("status", cluster.target(), status=1, saying="could not take over")
    assert "no standby is ready" in gfsfs("handover", cluster.target(), status=1).stderr
    assert "there is no master" in gfsfs("handover", cluster.target(), "x:1", status=1).stderr
    old.restart(etcd=cluster.etcd_urls)
    cluster.wait_in_step()
    assert json.loads(gfsfs_until("handover", mount, "--json").stdout)["address"] == old.address


def test_without_a_quorum_changes_wait_and_then_resume(replicated):
    cluster = replicated(2, etcd_members=3, session_timeout="6s")
    mount = cluster.mount()
    with open(mount / "locked", "w") as locked:
        fcntl.flock(locked, fcntl.LOCK_EX)
        cluster.etcd[0].kill()
        (mount / "one down").mkdir()
        gfsfs_until("status", cluster.target(), status=1, saying=cluster.etcd[0].url)

        cluster.etcd[1].kill()
        making = Background(os.mkdir, mount / "two down")
        wait_until(lambda: not cluster.find_leader(), "the leader's lease to run out")
        # This takes longer than the session's timeout.
        refused = gfsfs_until("status", cluster.target(), "--timeout=7s", status=1, saying="etcd")
        assert refused.stdout == ""
        assert not making.done()
        cluster.etcd[0].start()
        making.result()
        locked.write("the session and its lock have lasted")
        locked.flush()
        os.fsync(locked.fileno())
    assert sorted(os.listdir(cluster.mount())) == ["locked", "one down", "two down"]
    cluster.wait_in_step()


def bytes_in_log(member):
    def key(text):
        return base64.b64encode(text.encode()).decode()
    rows = member.call("/v3/kv/range", key=key("/gfsfs/log/"), range_end=key("/gfsfs/log0"))
    return sum(len(row["value"]) * 3 // 4 for row in rows.get("kvs", []))


def test_a_commit_may_be_larger_than_etcd_takes_in_a_request(replicated, soak):
    cluster = replicated(2, etcd_log_size="64MiB")
    count = 300 if soak else 30  # the first is also more than the store's own log keeps
    Session(cluster).send(*[set_xattr(os.urandom(60000)) for _ in range(count)])
    cluster.wait_in_step()
    assert not any("copied the store" in master.log() for master in cluster.masters)


def test_a_commit_whose_leader_dies_between_its_parts_never_happened(replicated):
    cluster = replicated(2)
    old = cluster.leader()
    proxy = route_through_proxy(cluster, old)
    session = Session(cluster)
    first_part = proxy.hold_reply(times=99, where=lambda txn: txn["bytes"] > 99999)
    request = session.request(*[set_xattr(bytes(60000), f"user.{n}") for n in range(12)])
    sending = Background(errno_of, old.call, "/v1/change", request)
    first_part.wait()
    old.kill()
    sending.done(60)
    session.send(set_xattr(b"next"))
    old.start(etcd=cluster.etcd_urls)
    cluster.wait_in_step()
    assert os.listxattr(cluster.mount()) == ["user.a"]


@pytest.mark.soak
def test_a_commit_that_only_the_leaders_disk_has_never_happened(replicated):
    cluster = replicated(2)
    old, new = cluster.masters
    proxy = route_through_proxy(cluster, old)
    session = Session(cluster)
    proxy.hold_request(times=99, where=lambda txn: txn["bytes"] > 2000)
    sending = Background(errno_of, old.call, "/v1/change",
                         session.request(set_xattr(b"in doubt" * 300, "user.b")))
    wait_until(lambda: b"in doubt" in (old.data / "redo").read_bytes(), "the leader's flush")
    old.kill()
    sending.done(60)
    session.send(set_xattr(b"next"))

    # If etcd were lost now, the position would tell which store has all that was acknowledged.
    said = exit_of(old, etcd=cluster.etcd_urls, etcd_prefix="/lost")
    assert int(re.findall(r"is at position (\d+)", said)[-1]) < cluster.role_of(new)["position"]
    old.start(etcd_prefix=None)
    cluster.wait_in_step()
    assert "copied the store" not in old.log()
    assert os.listxattr(cluster.mount()) == ["user.a"]


def test_leaving_etcd_keeps_the_last_change_of_a_leader_that_was_killed(replicated):
    cluster = replicated(1)
    Session(cluster).send(set_xattr(b"last"))
    cluster.master.kill()
    assert "--leave-etcd" in exit_of(cluster.master, etcd=None)
    shell("$master --data $data --leave-etcd", data=cluster.master.data,
          master=program("gfsfs-master"))
    cluster.master.start()
    assert os.listxattr(cluster.mount()) == ["user.a"]


def test_a_leader_that_hands_over_in_the_middle_of_a_commit_stays_as_a_standby(replicated):
    cluster = replicated(2, leader_lease="30s", session_timeout="10m")
    old, new = cluster.masters
    proxy = route_through_proxy(cluster, old)
    session = Session(cluster)
    append = proxy.hold_reply(where=lambda txn: txn["bytes"] > 60000)
    sending = Background(old.call, "/v1/change", session.request(set_xattr(bytes(60000), "user.b")))
    append.wait()
    hand_over(cluster, new)
    append.release()
    with contextlib.suppress(Refusal):  # etcd has the change, whatever its sender is told
        sending.result()
    session.send(set_xattr(b"next"))
    cluster.wait_in_step()
    assert cluster.standbys() == [old]
    assert sorted(os.listxattr(cluster.mount())) == ["user.a", "user.b"]


def test_etcd_stays_small_and_masters_that_are_far_behind_copy_the_store(replicated, soak):
    cluster = replicated(2, etcd_log_size="64KiB")
    etcd = cluster.etcd[0]
    session = Session(cluster)
    away = cluster.standbys()[0]
    away.kill()
    for _ in range(3000 if soak else 30):
        session.send(set_xattr(os.urandom(50000)))
    wait_until(lambda: bytes_in_log(etcd) < 128 << 10, "the log to be trimmed")
    wait_until(lambda: session.send(set_xattr(b"x")) or
               int(etcd.call("/v3/maintenance/status")["dbSizeInUse"]) < 1 << 20,
               "etcd to be compacted")

    away.start()
    fresh = cluster.add_master()
    fresh.start(etcd=cluster.etcd_urls)
    cluster.wait_in_step()
    assert all("copied the store" in master.log() for master in (away, fresh))
    hand_over(cluster, fresh)
    session.send(set_xattr(b"last"))
    cluster.wait_in_step()


def test_a_leader_whose_store_fails_after_the_append_loses_nothing(replicated):
    cluster = replicated(2)
    mount = cluster.mount()
    (mount / "log").write_text("a")
    old = cluster.leader()
    shell("prlimit --pid $pid --fsize=8192:", pid=old.pid)
    with open(mount / "log", "a") as log:
        log.write("b")
    assert cluster.leader() is not old
    assert (cluster.mount() / "log").read_text() == "ab"
    shell("prlimit --pid $pid --fsize=unlimited:", pid=old.pid)
    cluster.wait_in_step()


def test_one_master_becomes_several_and_survives_the_loss_of_etcd(replicated):
    cluster = replicated(2)
    first, second = cluster.masters
    etcd = cluster.etcd[0]
    mount = cluster.mount()
    (mount / "replicated").write_text("1")
    cluster.wait_in_step()
    hand_over(cluster, first)
    second.stop()
    first.stop()

    assert "--leave-etcd" in exit_of(first, etcd=None)
    assert "is now a single" in shell("$master --data $data --leave-etcd", data=first.data,
                                      master=program("gfsfs-master"))
    first.start()
    (mount / "alone").write_text("2")
    assert "single master" in gfsfs("handover", cluster.target(), status=1).stderr
    first.stop()
    assert "may have changes that it lacks" in exit_of(first, etcd=cluster.etcd_urls)

    etcd.kill()
    shutil.rmtree(etcd.data)
    etcd.start()
    assert "etcd holds no log" in exit_of(second)
    first.start()
    (mount / "again").write_text("3")
    assert "empty folder" in exit_of(second)
    shutil.rmtree(second.data)
    second.start()
    cluster.wait_in_step()
    first.kill()
    cluster.leader()
    fresh = cluster.mount()
    assert [(fresh / name).read_text() for name in ("replicated", "alone", "again")] == list("123")
    assert "has ended" not in mount.log()

    shutil.rmtree(first.data)
    first.start(etcd=None)
    first.stop()
    assert "belongs to another cluster" in exit_of(first, etcd=cluster.etcd_urls)


def test_a_store_is_not_given_up_for_an_etcd_that_has_gone_back(replicated, scratch):
    cluster = replicated(1)
    etcd = cluster.etcd[0]
    session = Session(cluster)
    etcd.pause()
    shutil.copytree(etcd.data, scratch / "earlier")
    etcd.resume()
    session.send(set_xattr(b"newer"))
    cluster.master.stop()
    etcd.kill()
    shutil.rmtree(etcd.data)
    shutil.move(scratch / "earlier", etcd.data)
    etcd.start()
    assert "has changes that the log in etcd lacks" in exit_of(cluster.master)


def test_etcd_is_reached_over_tls_with_a_client_certificate(scratch):
    shell("""
        cd $folder
        new="openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        for ca in ca other; do $new -subj /CN=$ca -keyout $ca.key -out $ca.crt; done
        for name in etcd master; do
            $new -subj /CN=$name -keyout $name.key -out $name.crt -CA ca.crt -CAkey ca.key \\
                -addext subjectAltName=IP:$address -addext basicConstraints=CA:FALSE
        done""", folder=scratch, address=wiring.router_address)
    own = {"etcd_ca": scratch / "ca.crt", "etcd_cert": scratch / "master.crt",
           "etcd_key": scratch / "master.key"}
    cluster = ReplicatedCluster(scratch / "cluster", masters=1, **own, **QUICK)
    cluster.etcd[0].settings.update(cert_file=scratch / "etcd.crt", key_file=scratch / "etcd.key",
                                    trusted_ca_file=scratch / "ca.crt", client_cert_auth="true")
    try:
        cluster.start(0)
        Session(cluster).send(set_xattr(b"secret"))
        standby = cluster.add_master()
        for wrong, reason in [({"etcd_ca": scratch / "other.crt"}, "certificate problem"),
                              ({"etcd_cert": None, "etcd_key": None}, "etcd at https")]:
            standby.start(etcd=cluster.etcd_urls, **{**own, **wrong})
            wait_until(lambda: reason in cluster.problem_of(standby), reason)
            assert os.listdir(standby.data) == []
            standby.stop()
        assert "not https" in exit_of(standby, etcd=f"http://{cluster.etcd[0].address}", **own)
        assert "cannot read" in exit_of(standby, etcd=cluster.etcd_urls, etcd_key=scratch / "none")
        standby.start(**own)
        cluster.wait_in_step()
    finally:
        assert not cluster.close()
