"""gfsfs local up and down."""
import os
import signal
import socket
from pathlib import Path

import pytest

from harness import (Background, Mount, Process, daemons, gfsfs, gfsfs_until, program, shell,
                     wait_until)

# On the machine's own loopback, another test could take the port of a server that is down.
own_ports = pytest.mark.usefixtures("wired")


@pytest.fixture
def folder(scratch):
    return scratch / "my cluster"


def up(folder, *flags, status=0):
    return gfsfs("local", "up", folder, *flags, status=status)


def pids(folder):
    return {path.parent.name: int(path.read_text()) for path in folder.glob("*/pid")}


def addresses(folder):
    return {path.parent.name: path.read_text() for path in folder.glob("*/address")}


def kill(pid):
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: pid not in daemons(), "the server to give up its port and its folder")


def flags_of(pid):
    return Path(f"/proc/{pid}/cmdline").read_text().split("\0")


@own_ports
def test_files_survive_down_and_up_at_the_same_addresses(folder, scratch):
    printed = shell('echo "[$("$GFSFS" local up "$DIR" --port 0 2>&1 5>&1)]"',
                    GFSFS=program("gfsfs"), DIR=folder)
    first = addresses(folder)
    assert printed == f"[{first['master1'].strip()}]\n"
    assert sorted(pids(folder)) == ["chunkd1", "chunkd2", "chunkd3", "master1"]
    assert sorted(pids(folder).values()) == sorted(daemons())
    assert all((folder / name / part).exists() for name in first for part in ("log", "data"))
    assert (folder / "credentials").stat().st_mode & 0o777 == 0o600
    assert "credentials" in gfsfs("status", f"{printed[1:-2]}:/", status=1).stderr

    mount = Mount(scratch / "mount", f"{printed[1:-2]}:/", [f"credentials={folder}/credentials"])
    mount.start()
    (mount / "f").write_text("kept")
    assert gfsfs("where", mount / "f").stdout.count("(chunkd") == 3
    assert "still mounted" in gfsfs("local", "down", folder).stderr
    assert not daemons() and not pids(folder)
    assert gfsfs("local", "down", folder).stdout == ""

    assert up(folder).stdout == first["master1"]
    mount.remount()
    assert (mount / "f").read_text() == "kept"
    mount.unmount()


@own_ports
def test_up_starts_only_what_is_not_running(folder):
    address = up(folder, "--port", 0).stdout
    before = pids(folder)
    assert up(folder, "--port", 0).stdout == address
    assert pids(folder) == before

    for name in "master1", "chunkd2":
        kill(before[name])
    assert up(folder, "--chunkservers", 4).stdout == address
    after = pids(folder)
    assert {name for name in after if after[name] != before.get(name)} == {
        "master1", "chunkd2", "chunkd4"}
    assert sorted(after.values()) == sorted(daemons())
    assert "chunkd4 may hold data" in up(folder, "--chunkservers", 3, status=1).stderr


def test_two_ups_at_once_make_one_cluster(folder):
    both = [Background(up, folder, "--port", 0, "--chunkservers", 1) for _ in range(2)]
    assert both[0].result().stdout == both[1].result().stdout
    assert len(daemons()) == 2


@own_ports
def test_settings_go_to_the_servers_that_know_them_and_are_remembered(folder):
    up(folder, "--port", 0, "--chunkservers", 2, "--set", "chunk_size=2MiB", "--set", "rack=r 1",
       "--set", "log-level=warning", "--labels", "ssd,hdd@west")
    assert "keep their old settings" in up(folder, "--set", "log_level=").stderr
    gfsfs("local", "down", folder)
    up(folder)
    running = pids(folder)
    master, chunkserver = flags_of(running["master1"]), flags_of(running["chunkd2"])
    assert len(running) == 3
    assert "--chunk_size=2MiB" in master and "--copies=2" in master
    assert "--rack=r 1" in chunkserver and "--rack=r 1" not in master
    assert {"--label=hdd", "--zone=west"} <= {*chunkserver}
    assert "--label=ssd" in flags_of(running["chunkd1"])
    assert "--log_level=warning" not in master + chunkserver


@pytest.mark.parametrize("flags, cause", [
    (["--set", "chunk_sise=2MiB"], "did you mean chunk_size?"),
    (["--set", "chunk_size=huge"], '"huge" is not a size'),
    (["--set", "copies"], "KEY=VALUE"),
    (["--set", "data=/tmp"], "cannot be set"),
    (["--labels", "ssd,h d"], "is not a label"),
    (["--port", "70000"], "not a port"),
    (["--chunkservers", "0"], "out of range"),
])
def test_a_bad_flag_starts_nothing_and_is_not_remembered(folder, flags, cause):
    refused = up(folder, "--port", 0, *flags, status=2)
    assert cause in refused.stderr and refused.stdout == ""
    assert not daemons() and not list(folder.glob("*"))


@own_ports
def test_a_port_in_use_is_named_and_a_picked_one_is_picked_anew(folder):
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        assert f"port {port} is in use" in up(folder, "--port", port, status=1).stderr
        assert not daemons()
        picked = int(up(folder, "--port", 0, "--chunkservers", 1).stdout.split(":")[1])
        assert "local down" in up(folder, "--port", port, status=1).stderr
    gfsfs("local", "down", folder)
    with socket.create_server(("127.0.0.1", picked)):
        assert "moves to another" in up(folder).stderr


def test_a_server_that_cannot_start_gives_its_reason(folder):
    (folder / "chunkd1/data").mkdir(parents=True)
    (folder / "chunkd1/data/identity").write_text("gfsfs chunkserver format 999\n")
    failed = up(folder, "--port", 0, status=1)
    assert "chunkd1 has exited" in failed.stderr and "format 999" in failed.stderr
    assert failed.stdout == ""


def test_a_paused_server_is_reported_by_up_and_stopped_by_down(folder):
    up(folder, "--port", 0, "--chunkservers", 1)
    pid = pids(folder)["chunkd1"]
    os.kill(pid, signal.SIGSTOP)
    wait_until(lambda: "\nState:\tT" in Path(f"/proc/{pid}/status").read_text(), "it to pause")
    assert "does not answer" in up(folder, "--timeout", "100ms", status=1).stderr
    assert gfsfs("local", "down", folder).stderr == ""
    wait_until(lambda: not daemons(), "the servers to exit")


def test_a_stale_pid_file_never_hits_another_process(folder, start_cluster, scratch):
    other_master = start_cluster(chunkservers=0).master
    bystander = Process("bystander", scratch / "log")
    bystander.launch(["sleep", "600"])
    for name, process in ("master1", other_master), ("chunkd1", bystander):
        (folder / name).mkdir(parents=True)
        (folder / name / "pid").write_text(f"{process.pid}\n")
    gfsfs("local", "down", folder)
    assert other_master.running and bystander.running
    bystander.kill()


def test_down_on_the_wrong_folder_says_so(scratch):
    assert "holds no local cluster" in gfsfs("local", "down", scratch, status=1).stderr


@own_ports
def test_the_users_credentials_do_not_concern_a_local_clusters_servers(folder):
    environment = {"GFSFS_CREDENTIALS": f"{folder}/credentials"}
    masters = gfsfs("local", "up", folder, "--port", 0, "--masters", 3, "--chunkservers", 1,
                    env=environment).stdout.strip()
    gfsfs("ls", f"{masters}:/", env=environment)


@own_ports
def test_one_master_becomes_three_with_etcd_and_one_again(folder, scratch):
    single = up(folder, "--port", 0, "--chunkservers", 1).stdout.strip()
    mount = Mount(scratch / "mount", f"{single}:/", [f"credentials={folder}/credentials"])
    mount.start()
    (mount / "f").write_text("kept")
    assert "local down" in up(folder, "--masters", 3, status=1).stderr
    gfsfs("local", "down", folder)
    refused = gfsfs("local", "up", folder, "--masters", 3, status=1, env={"PATH": str(scratch)})
    assert "apt install etcd-server" in refused.stderr

    masters = up(folder, "--masters", 3, "--set", "leader_lease=7s").stdout.strip()
    assert masters.split(",")[0] == single and masters.count(",") == 2
    assert sorted(pids(folder)) == ["chunkd1", "etcd1", "etcd2", "etcd3", "master1", "master2",
                                    "master3"]
    assert sorted(pids(folder).values()) == sorted(daemons())
    status = gfsfs_until("status", f"{masters}:/", "--credentials", folder / "credentials")
    assert status.stdout.count("standby") == 2
    gfsfs_until("handover", mount, masters.split(",")[2])
    (mount / "g").write_text("followed")  # through a mount that was given only the first
    kill(pids(folder)["etcd2"])
    assert up(folder).stdout.strip() == masters
    gfsfs_until("handover", mount, single)
    gfsfs("local", "down", folder)
    assert not daemons()

    assert "cannot be left out" in up(folder, "--masters", 1, status=1).stderr
    shell('cd "$DIR"; "$MASTER" --data master1/data --leave-etcd; rm -r master[23] etcd?',
          DIR=folder, MASTER=program("gfsfs-master"))
    assert up(folder, "--masters", 1).stdout.strip() == single
    mount.remount()
    assert (mount / "f").read_text() + (mount / "g").read_text() == "keptfollowed"
    mount.unmount()
