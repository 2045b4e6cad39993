"""Export by NFS-Ganesha."""
import contextlib
import errno
import os

import pytest
from nfs import Client, Ganesha

from harness import errno_of, wait_until
from harness.namespace import Machine


@pytest.mark.plain
def test_a_client_goes_on_through_a_restart_a_remount_and_a_failover(start_cluster, scratch):
    cluster = start_cluster(1, masters=2, copies=1, leader_lease="7s", suspect_time="7s")
    point = scratch / "export"
    point.mkdir()
    with contextlib.ExitStack() as stack:
        machine = Machine(scratch / "machine")
        stack.callback(machine.kill)
        other = cluster.mount()
        machine.run("mount", "-t", "fuse.gfsfs", cluster.target(), point)
        server = stack.enter_context(contextlib.closing(Ganesha(machine, point, scratch)))
        server.start()
        client = stack.enter_context(contextlib.closing(Client(server)))
        client.mkdir("/d")
        file, doomed, text = client.create("/d/f"), client.create("/doomed"), b""
        name = other / "d/f"

        def go_on(word):
            nonlocal text
            client.write(file, len(text), word)
            text += word
            assert name.read_bytes() == text
            with open(name, "ab") as direct:
                direct.write(b"; ")
            text += b"; "
            assert client.read(file, 1000) == text

        with contextlib.closing(Client(server, version=4)) as newer:
            newer.write(newer.create("/d/four"), 0, b"4")
        assert (other / "d/four").read_bytes() == b"4"
        go_on(b"start")
        server.kill()
        name = name.rename(other / "moved")
        server.start()
        go_on(b"restart")

        server.kill()
        device = machine.run("stat", "--format=%d", point).stdout
        machine.run("umount", point)
        os.unlink(other / "doomed")

        def remount_as_another_device():
            machine.run("mount", "-t", "tmpfs", "none", "/mnt")
            machine.run("mount", "-t", "fuse.gfsfs", cluster.target(), point)
            if machine.run("stat", "--format=%d", point).stdout != device:
                return True
            machine.run("umount", point)

        wait_until(remount_as_another_device, "the mount to get another device number")
        server.start()
        go_on(b"remount")
        assert errno_of(client.stat, doomed) == errno.ESTALE

        cluster.leader().kill()
        go_on(b"failover")
        server.kill()
        machine.run("umount", point)
