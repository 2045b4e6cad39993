"""TLS between the hosts of a private network. `--tls` runs all the other tests that way too."""
import contextlib
import json
import os
import shutil
import socket
import ssl
import time

import pytest

from harness import Refusal, gfsfs, program, run, wait_until
from harness.tls import Authority, host_of, open_socket, wiring
from healing import copies_on

pytestmark = pytest.mark.usefixtures("wired")

ETH_P_ALL = 3
SO_RCVBUFFORCE = 33
SECRET = b"the launch code is 0000 "


@contextlib.contextmanager
def tapped():
    """Yields a buffer that gets what has crossed the router by the end of the block."""
    seen = bytearray()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)) as tap:
        tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        yield seen
        with contextlib.suppress(BlockingIOError):
            while True:
                seen += tap.recv(1 << 17, socket.MSG_DONTWAIT)


def shown_by(server):
    with open_socket(server.address, tls=True) as connection:
        return connection.getpeercert(binary_form=True)


def verified(server, **trusted):
    """What the certificate says, once Python has checked its chain and its name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(**trusted)
    with context.wrap_socket(open_socket(server.address, tls=False),
                             server_hostname=host_of(server.address)) as connection:
        return connection.getpeercert()


def issuer_of(server, **trusted):
    with contextlib.suppress(ssl.SSLCertVerificationError):
        return verified(server, **trusted)["issuer"][0][0][1]


def port_of(server):
    return server.address.rpartition(":")[2]


@pytest.mark.parametrize("tls", ["auto", "off"])
def test_nothing_can_be_read_on_the_wire_unless_the_master_says_tls_off(start_cluster, tls):
    with tapped() as wire:
        cluster = start_cluster(chunkservers=0, tls=tls, copies=2, tls_ca=None, gc_delay="100ms",
                                heartbeat_interval="100ms")
        del cluster.settings["tls"]  # the credentials alone tell the chunkservers
        first = cluster.add_chunkserver()
        cluster.add_chunkserver()
        cluster.wait_writable()
        mount = cluster.mount()
        (mount / "secret-name").write_bytes(SECRET * 20000)
        mount.remount()
        cluster.add_chunkserver()
        gfsfs("drain", cluster.target(), first.address)
        wait_until(lambda: not copies_on(first), "the copy to move")
        assert (mount / "secret-name").read_bytes() == SECRET * 20000
    assert len(wire) > 4 * len(SECRET) * 20000
    for text in SECRET, b"secret-name", b"Bearer", b"HTTP/1.1":
        assert (text in wire) == (tls == "off"), text


def test_a_cluster_on_loopback_can_be_opened_to_the_network(start_cluster, scratch):
    cluster = start_cluster(chunkservers=2, copies=2, listen="127.0.0.1:0", tls_ca=None,
                            suspect_time="20s", dead_time="20s")
    master, port = cluster.master, port_of(cluster.master)
    old = shutil.copy(master.data / "credentials", scratch / "old")
    near = cluster.mount(f"credentials={old}")
    (near / "before").write_text("1")

    master.restart(listen=f"0.0.0.0:{port}")
    master.address = f"127.0.0.1:{port}"
    for widened in cluster.chunkservers:
        # In between, each chain has one member with TLS and one without.
        address = widened.address
        widened.restart(listen=f"0.0.0.0:{port_of(widened)}")
        widened.address = address
        wait_until(lambda: "new certificate" in widened.log(), "its certificate")
        wait_until(lambda: f"{address}; give it --advertise" in master.log(), "the warning")
        cluster.wait_healthy()
        data = os.urandom(1 << 20)
        (near / widened.name).write_bytes(data)
        gfsfs("fsck", cluster.target(), "--credentials", old)
        assert (cluster.mount() / widened.name).read_bytes() == data

    far, trace = f"{wiring.router_address}:{port}", scratch / "trace"
    listing = run(*wiring.next_host().prefix, "strace", "-f", "-e", "trace=%file", "-o", trace,
                  program("gfsfs"), "ls", f"{far}:/", "--credentials", old,
                  env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert "before" in listing.stdout
    assert "/certs" not in trace.read_text() and "cert.pem" not in trace.read_text()
    curl = ["curl", "-sS", "--noproxy", "*"]
    assert run(*curl, "--cacert", old, f"https://{far}/healthz").stdout == "ok\n"
    for address in far, master.address:
        assert "only TLS" in json.loads(run(*curl, f"http://{address}/healthz").stdout)["message"]

    # libcurl resolves any name under localhost by itself.
    by_name = ["ls", f"meta.localhost:{port}:/", "--credentials", old]
    said = gfsfs(*by_name, status=1).stderr
    assert "--tls-name meta.localhost" in said and wiring.router_address in said
    master.restart(tls_name=["meta.localhost", "2001:db8::1"])
    (near / "after").write_text("2")
    assert "after" in gfsfs(*by_name).stdout


def test_a_mismatch_says_what_to_change(start_cluster, scratch):
    cluster = start_cluster(chunkservers=1, copies=1, tls_ca=None)
    other = start_cluster(chunkservers=0, tls="off", tls_ca=None)
    text = cluster.credentials.text
    wary = other.credentials.text.replace("tls: off\n", "")

    def complaint(address, credentials):
        (scratch / "tried").write_text(credentials)
        return gfsfs("status", f"{address}:/", "--credentials", scratch / "tried", status=1).stderr

    assert "remove the line `tls: off`" in complaint(cluster.address, "tls: off\n" + text)
    assert "hold no certificate" in complaint(cluster.address, text.partition("-----")[0])
    assert "another cluster" in complaint(cluster.address, wary)
    assert "not a master" in complaint(cluster.chunkservers[0].address, text)
    with tapped() as wire:
        assert "add the line `tls: off`" in complaint(other.address, wary)
    assert wire and b"Bearer" not in wire and b"POST /" not in wire
    (scratch / "none").mkdir()
    assert "put the cluster's credentials" in gfsfs(
        "status", cluster.target(), "--credentials", scratch / "none", status=1).stderr

    lax = cluster.add_chunkserver(wait=False, tls="off")
    wait_until(lambda: "remove --tls off" in lax.log(), "the chunkserver to complain")
    assert len(cluster.status()["servers"]) == 1


def test_certificates_are_renewed_and_no_call_is_dropped(start_cluster):
    # A server has half of this to renew its certificate in.
    cluster = start_cluster(chunkservers=2, copies=2, tls_lifetime="12s", tls_ca=None)
    trusted = {"cafile": cluster.master.data / "credentials"}
    mount = cluster.mount()
    session = mount.counters().session
    last_expiry = max(ssl.cert_time_to_seconds(verified(server, **trusted)["notAfter"])
                      for server in cluster.servers)
    written = ""
    while True:
        expired = time.time() > last_expiry + 1
        with open(mount / "log", "a") as log:
            written += f"{len(written)}\n"
            log.write(written.splitlines(keepends=True)[-1])
        assert gfsfs("cat", cluster.target("/log")).stdout == written  # on new connections
        for server in cluster.servers:
            verified(server, **trusted)
        if expired:
            break
        time.sleep(1)
    assert mount.counters().session == session
    assert "certificate" not in mount.log()


def test_an_operators_authority_signs_and_can_be_replaced(start_cluster, scratch):
    root = Authority(scratch, "root")
    first, second = Authority(scratch, "first", root), Authority(scratch, "second", root)
    bundle, key = scratch / "ca.pem", scratch / "ca.key"

    def install(authority):
        shutil.copy(authority.own.key, key)
        bundle.write_text(f"# ours\n{authority.own.certificate.read_text()}"
                          f"{root.own.certificate.read_text()}")

    install(first)
    cluster = start_cluster(chunkservers=1, copies=1, tls_ca=bundle, tls_ca_key=key)
    for server in cluster.servers:
        assert issuer_of(server, cafile=root.own.certificate) == "first"
    (cluster.mount() / "file").write_text("signed")

    install(second)
    wait_until(lambda: issuer_of(cluster.master, cafile=root.own.certificate) == "second",
               "the master to use the new authority")
    assert gfsfs("cat", cluster.target("/file")).stdout == "signed"
    with pytest.raises(Refusal, match="not a certificate request"):
        cluster.call("/v1/certificates/sign", request="please", names=["a"])


def test_an_operators_own_files_are_read_again_when_they_change(start_cluster, scratch):
    authority = Authority(scratch, "operator")
    cluster = start_cluster(chunkservers=1, copies=1, tls_ca=authority.own.certificate)
    master, address = cluster.master, host_of(cluster.address)
    old, new = authority.issue("old", address), authority.issue("new", address)
    for server in cluster.servers:
        pair = old if server is master else authority.issue("chunks", host_of(server.address))
        server.restart(tls_cert=pair.certificate, tls_key=pair.key)
    mount = cluster.mount()
    (mount / "file").write_text("mine")
    before = shown_by(master)
    assert before == ssl.PEM_cert_to_DER_cert(old.certificate.read_text())
    facts = verified(master, cafile=authority.own.certificate)
    expiry = ssl.cert_time_to_seconds(facts["notAfter"])
    metric = f"\ngfsfs_tls_certificate_expiry_timestamp_seconds {expiry}\n"
    assert metric.encode() in master.request("GET", "/metrics")[1]

    os.replace(new.certificate, old.certificate)
    wait_until(lambda: "the key does not belong" in master.log(), "half a change to be noticed")
    assert shown_by(master) == before
    os.replace(new.key, old.key)
    wait_until(lambda: shown_by(master) != before, "the new certificate")
    assert gfsfs("cat", cluster.target("/file")).stdout == "mine"

    for flags, words in [
            (["--tls-cert", old.certificate], "both"),
            (["--tls-cert", old.certificate, "--tls-key", authority.own.key], "does not belong"),
            (["--tls-cert", scratch / "absent", "--tls-key", old.key], "absent"),
            (["--tls-ca", old.key], "does not hold certificates"),
            (["--tls-ca", old.certificate, "--tls-ca-key", old.key], "CA:TRUE"),
            (["--tls-name", "*.example"], "--tls-name")]:
        assert words in run(program("gfsfs-master"), "--data", scratch / "refused",
                            "--listen=127.0.0.1:0", *flags, status=1).stderr
