"""On loopback, a token goes only to a user who may have it."""
import contextlib
import os
import shutil
import socket

import pytest

from harness import Credentials, gfsfs, program, run

STRANGER = 4321


@contextlib.contextmanager
def port_of_stranger(host):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, 0), family=family) as listener:
        os.fchown(listener.fileno(), STRANGER, STRANGER)
        listener.setblocking(False)
        yield listener


def received_by(listener):
    data = b""
    with contextlib.suppress(BlockingIOError):
        while True:
            with listener.accept()[0] as connection:
                data += connection.makefile("rb").read()
    return data.decode()


@pytest.mark.parametrize("bound, called", [("127.0.0.1", "127.0.0.1"), ("::1", "[::1]")])
def test_a_port_that_another_user_holds_gets_no_token(shared_cluster, scratch, bound, called):
    file = shutil.copy(shared_cluster.credentials, scratch / "credentials")
    with port_of_stranger(bound) as listener:
        target = f"{called}:{listener.getsockname()[1]}:/"
        for command in ("status", target), ("mount", target, scratch):
            refusal = gfsfs(*command, status=None, env=Credentials(file).env)
            assert refusal.returncode != 0 and f"held by user {STRANGER}" in refusal.stderr
        assert received_by(listener) == ""


def test_a_master_is_called_only_if_its_user_made_the_token_or_owns_the_file(shared_cluster,
                                                                             scratch):
    home = scratch / "home"
    home.mkdir()
    os.chown(home, STRANGER, STRANGER)
    as_stranger = ["setpriv", f"--reuid={STRANGER}", f"--regid={STRANGER}", "--clear-groups",
                   "env", "-u", "GFSFS_CREDENTIALS", f"HOME={home}", program("gfsfs"), "local"]
    masters = run(*as_stranger, "up", home / "c", "--port", 0, "--chunkservers", 1).stdout.strip()
    listing = "ls", f"{masters}:/", "--credentials"
    gfsfs(*listing, shutil.copy(home / "c/credentials", scratch / "theirs"))

    ours = shutil.copy(shared_cluster.credentials, scratch / "ours")
    assert f"held by user {STRANGER}" in gfsfs(*listing, ours, status=1).stderr
    os.chown(ours, STRANGER, STRANGER)
    assert "the master is of cluster" in gfsfs(*listing, ours, status=1).stderr
    run(*as_stranger, "down", home / "c")
