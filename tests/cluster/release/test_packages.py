"""The Debian packages, and docs/first-cluster.md followed word for word on three booted machines,
which are also shut down with changes in a mount's queue."""
import os
import re
import shutil
import signal
from pathlib import Path

import pytest

from debian_rig import HOUR, bootstrap, make_bootable, make_machines
from faults.network import Network
from harness import Background, run, wait_until
from harness.launcher import link
from harness.process import REPOSITORY
from manual.pages import DOCS, blocks

pytestmark = pytest.mark.soak

NAMES = ["store1", "store2", "store3"]
KEPT = "find /var/lib/gfsfs /srv /etc/gfsfs/*.credentials -type f -printf '%p %u %m\\n' | sort"


def listing(folder):
    return {path: path.lstat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def packages():
    """Built from an edited copy without .git, in a path with spaces; or from TEST_DEBS."""
    link.call("set_alarm", HOUR)
    out = Path(os.environ.get("TEST_DEBS", link.root / "the packages"))
    if "TEST_DEBS" not in os.environ:
        clone = link.root / "a clone"
        shutil.copytree(REPOSITORY, clone, ignore=lambda folder, names: [
            name for name in names
            if Path(folder) == REPOSITORY and re.match(r"\.git|build", name)])
        before = listing(clone)
        run("nice", clone / "packaging/build-debs", out, timeout=HOUR)
        assert listing(clone) == before
    found = sorted(out.iterdir())
    assert [path.name.split("_")[0] for path in found] == [
        "gfsfs-chunkd", "gfsfs-fuse", "gfsfs-master"]
    return found


def test_lintian_finds_no_error_but_the_licence(packages):
    report = run("nice", "lintian", "--allow-root", *packages, status=None, timeout=HOUR).stdout
    assert re.findall(r"^E: \S+ (.*)", report, re.M) == ["no-copyright-file"] * 3, report


def test_a_shallow_clone_gives_a_version_that_grows_with_each_edit(scratch):
    """Only as far as the build, whose place a stub takes."""
    clone, stub = scratch / "a clone", scratch / "stubs/dpkg-buildpackage"
    run("git", "clone", "--depth=1", f"file://{REPOSITORY}", clone)
    stub.parent.mkdir()
    stub.write_text('#!/bin/sh\ndpkg-checkbuilddeps && tail -n 1 README.md >'
                    '"../$(dpkg-parsechangelog -S Version).deb"\n')
    stub.chmod(0o755)

    def build():
        before = listing(clone)
        printed = run(clone / "packaging/build-debs", scratch / "out",
                      env={"PATH": f"{stub.parent}:{os.environ['PATH']}"}).stdout
        assert listing(clone) == before
        return Path(printed.splitlines()[-1])

    clean = build()
    (clone / "README.md").write_text("edited\n")
    dirty = build()
    assert dirty.read_text() == "edited\n" and dirty.stem.endswith(".dirty")
    run("dpkg", "--compare-versions", clean.stem, "lt", dirty.stem)


@pytest.fixture
def machines(packages, scratch):
    link.call("set_alarm", HOUR)
    bootstrap(scratch / "tree")
    make_bootable(scratch / "tree", packages)
    network = Network(scratch)
    made = make_machines(NAMES, scratch / "tree", network, scratch)
    try:
        boot(made)
        (made[0].tmp / "debs").mkdir()
        for package in packages:
            shutil.copy(package, made[0].tmp / "debs")
        yield made
    finally:
        for machine in made:
            machine.shut_down()
        network.close()


def boot(machines):
    for machine in machines:
        machine.boot()
    for machine in machines:
        machine.wait_booted()


def steps(page, heading):
    """The commands of a page, or of one of its sections, with the machines that they are for."""
    found = [(block.machines or NAMES, block.text) for block in blocks(DOCS / page)
             if block.language == "sh" and heading in (None, block.heading)]
    assert found, heading
    return found


def follow(page, machines, heading=None):
    for names, script in steps(page, heading):
        for machine in machines:
            if machine.name in names:
                machine.shell(re.sub(r"(?m)^(packaging/build-debs .*|apt-get update)$", "", script))


def wait_healthy(machine):
    wait_until(lambda: "is healthy" in machine.shell("gfsfs status store1:/", status=None),
               "a healthy cluster", 180)


def check_a_fresh_install_starts_nothing(machine):
    machine.shell("apt-get install -y /machines/store1/tmp/debs/*.deb")
    assert machine.shell("systemctl is-enabled gfsfs-master gfsfs-chunkd",
                         status=1).split() == ["disabled"] * 2
    machine.shell("systemd-analyze verify --man=no gfsfs-master.service gfsfs-chunkd.service")
    machine.shell("systemctl start gfsfs-master", status=1)
    assert machine.shell("find /var/lib/gfsfs -type f") == ""
    machine.shell("apt-get purge -y 'gfsfs-*'")


def add_a_slow_disk(machine, admin):
    """A mount that nothing else waits for, as with nofail, and that comes late at boot."""
    machine.shell("""
        mkdir -p /srv/platter '/srv/disk 1'
        echo '/srv/platter /srv/disk\\0401 none bind,nofail,x-systemd.requires=slow.service' \
            >>/etc/fstab
        printf '[Unit]\\nDefaultDependencies=no\\n[Service]\\nType=oneshot\\nExecStart=sleep 5\\n' \
            >/etc/systemd/system/slow.service
        mount '/srv/disk 1'
        install -d -o gfsfs -g gfsfs -m 700 '/srv/disk 1/gfsfs'
        sed -i '/^data:/s|]|, /srv/disk 1/gfsfs]|' /etc/gfsfs/chunkd.yaml
        systemctl daemon-reload
    """)
    operands = f"/mnt/gfsfs {machine.name} '/srv/disk 1/gfsfs'"
    admin.shell(f"gfsfs disk add {operands}; gfsfs disk drain {operands} --wait;"
                f"gfsfs disk remove {operands}")
    machine.shell("""
        umount '/srv/disk 1'; mount '/srv/disk 1'
        test -s '/srv/disk 1/gfsfs/identity'
        systemctl reload gfsfs-chunkd
    """)
    admin.shell(f"gfsfs disk add {operands}")


def check_a_reboot(machines):
    add_a_slow_disk(machines[1], machines[0])
    # The rig's shell is in no unit of the machine, so what it has mounted has no scope.
    machines[1].shell(f"umount /mnt/gfsfs; {LOGIN} root mount /mnt/gfsfs")
    for machine in reversed(machines):
        machine.shut_down()
    boot(machines[::-1])
    for machine in machines:
        wait_until(lambda: machine.shell("findmnt -no FSTYPE /mnt/gfsfs", status=None), "the mount")
        machine.shell("cmp /bin/bash /mnt/gfsfs/bash")
    wait_healthy(machines[0])

    order = r"(Unmounted \S+\.mount|Stopp(?:ing|ed) gfsfs-chunkd|Unmounting srv\S+)"
    last = machines[1].shell("journalctl --boot=-1 --output=cat _PID=1")
    assert [event.split("-")[0] for event in re.findall(order, last) if "gfsfs" in event
            or event.startswith("Unmounting")][-4:] == [
        "Unmounted mnt", "Stopping gfsfs", "Stopped gfsfs", "Unmounting srv"], last
    for machine in machines:
        journal = machine.shell("journalctl --output=cat")
        assert not re.search(r"ordering cycle|gfsfs\S*: .*(timed out|SIGKILL)", journal), journal


def check_a_master_that_is_not_ready_holds_nothing_up(machine):
    delay = "/etc/systemd/system/gfsfs-master.service.d/delay.conf"
    machine.shell(f"""mkdir -p $(dirname {delay})
        printf '%s\\n' [Service] 'ExecStartPre=sh -c "until test -e /run/go; do sleep 1; done"' \
            >{delay}""")
    machine.shut_down()
    machine.boot()
    machine.wait_for_systemd()
    states = "systemctl is-active systemd-user-sessions gfsfs-chunkd mnt-gfsfs.mount gfsfs-master"
    begun = ["active", "activating", "activating", "activating"]
    wait_until(lambda: machine.shell(states, status=None).split() == begun,
               "all but the master to have been started")
    machine.shell(f"rm {delay}; touch /run/go")
    machine.wait_booted()
    machine.shell("systemctl start mnt-gfsfs.mount")
    wait_healthy(machine)


def check_an_upgrade(machines, packages, scratch):
    later = scratch / "new-debs"
    later.mkdir()
    for package in packages:
        unpacked = scratch / package.stem
        run("dpkg-deb", "--raw-extract", package, unpacked)
        run("sed", "-i", "/^Version:/s/$/+1/", unpacked / "DEBIAN/control")
        for config in unpacked.glob("etc/gfsfs/*"):
            config.write_text(config.read_text() + "#new_key: 1\n")
        run("dpkg-deb", "-Znone", "--build", unpacked, later)
    pids = "systemctl show --value -p MainPID gfsfs-chunkd"
    for machine in machines:
        shutil.copytree(later, machine.tmp / later.name)
        before = machine.shell(pids)
        mounted = machine.shell("gfsfs mounts /mnt/gfsfs")
        follow("guides/upgrading.md", [machine], "Upgrade")
        daemons = [re.search(r"daemon \d+", said)[0]
                   for said in (mounted, machine.shell("gfsfs mounts /mnt/gfsfs"))]
        assert daemons[0] != daemons[1]
        assert machine.shell(pids) not in (before, "0\n")
        wait_healthy(machines[0])
        machine.shell("cp /bin/ls /mnt/gfsfs/$(hostname); cmp /bin/bash /mnt/gfsfs/bash")
    machines[1].shell("test ! -e /usr/bin/gfsfs-master")


def check_removal_keeps_the_cluster(machines):
    for machine in machines[::-1]:
        machine.shell("mkdir /root/saved; cp /etc/gfsfs/*.yaml /root/saved/")
        machine.shell("umount /mnt/gfsfs; apt-get remove -y gfsfs-chunkd; mount /mnt/gfsfs")
        machine.shell("systemctl is-active gfsfs-chunkd", status=3)
    for machine in machines[::-1]:
        before = machine.shell(KEPT)
        follow("guides/upgrading.md", [machine], "Uninstall")
        assert "identity gfsfs " in before and machine.shell(KEPT) == before
        assert machine.shell("find /usr/bin /usr/sbin /etc/systemd /etc/gfsfs -name '*gfsfs-*'"
                             " -o -name '*.gfsfs' -o -name '*.yaml'") == ""
        assert machine.shell("systemctl list-units --state=running --no-legend 'gfsfs*'") == ""

    for machine in machines:
        machine.shell("""
            apt-get install -y /tmp/debs/*.deb
            cp /root/saved/* /etc/gfsfs/
            for file in $(ls -r /root/saved); do systemctl start gfsfs-${file%.yaml}; done
        """)
    machines[2].shell("mount -t gfsfs store1:/ /mnt/gfsfs; cmp /bin/bash /mnt/gfsfs/bash; "
                      "cmp /bin/ls /mnt/gfsfs/store2; umount /mnt/gfsfs")


def test_the_manual_leads_from_packages_to_a_cluster_and_back(packages, machines, scratch):
    check_a_fresh_install_starts_nothing(machines[2])
    follow("first-cluster.md", machines)
    machines[2].shell("cmp /bin/bash /mnt/gfsfs/bash")
    check_a_reboot(machines)
    check_a_master_that_is_not_ready_holds_nothing_up(machines[0])
    check_an_upgrade(machines, packages, scratch)
    check_removal_keeps_the_cluster(machines)


# network.service stands for whatever takes the network down. The user ann can log in and mount.
PREPARE_SHUTDOWNS = r"""
    umount /mnt/gfsfs
    sed -i '/ fuse.gfsfs /d' /etc/fstab
    useradd --create-home ann
    install -D -o ann -m 600 /etc/gfsfs/mount.credentials ~ann/.config/gfsfs/mount.credentials
    chown ann /mnt/gfsfs
    printf '%s\n' [Unit] Before=network.target Wants=network.target [Service] Type=oneshot \
        RemainAfterExit=yes 'ExecStop=touch /tmp/network-down' [Install] \
        WantedBy=multi-user.target >/etc/systemd/system/network.service
    systemctl enable --now network.service
"""
MOUNT = "mount -t gfsfs -o writebehind store1:/ /mnt/gfsfs"
LOCAL_MOUNT = ("sh -ec 'gfsfs local up /root/cluster --chunkservers 1; gfsfs mount 127.0.0.1:7700:/"
               " /mnt/gfsfs -o writebehind,credentials=/root/cluster/credentials'")
FSTAB = ("echo 'store1:/ /mnt/gfsfs fuse.gfsfs _netdev,nofail,writebehind 0 0' >>/etc/fstab;"
         "systemctl daemon-reload;")
LOGIN = "systemd-run --wait --pipe --property=PAMName=login --uid"
WAYS_TO_MOUNT = {
    "fstab": f"{FSTAB} systemctl start mnt-gfsfs.mount",
    "fstab-busy": f"""{FSTAB} systemctl start mnt-gfsfs.mount
        systemd-run -p DefaultDependencies=no -p WorkingDirectory=/mnt/gfsfs sleep infinity""",
    "fstab-by-hand": f"{FSTAB} {LOGIN} root mount /mnt/gfsfs",
    "session": f"{LOGIN} root {MOUNT}",
    # The machine has no udev, which would let everyone open the device.
    "user": f"""umount /dev/fuse; rm /dev/fuse; mknod -m 666 /dev/fuse c 10 229
        {LOGIN} ann gfsfs mount store1:/ /mnt/gfsfs -o writebehind""",
    # It would kill a daemon of its own at once, and it still writes as it stops.
    "service": f"""systemd-run --remain-after-exit -p Type=oneshot -p KillSignal=SIGKILL \
        -p 'ExecStop=sh -c "sleep 1; mkdir /mnt/gfsfs/$(hostname)-service/last"' {MOUNT}""",
}


def shut_down_with_a_queue(machine, server, folder, as_user=""):
    """The only chunkserver is paused until the shutdown has had time to go too far."""
    machine.shell(f"{as_user} mkdir {folder}; sed -i '/ fuse.gfsfs /d' /etc/fstab")
    (machine.tmp / "network-down").unlink(missing_ok=True)
    chunkd = server.process_of("gfsfs-chunkd")
    os.kill(chunkd, signal.SIGSTOP)
    machine.shell(f"{as_user} sh -ec 'for n in $(seq 20); do echo $n >{folder}/$n; done'")

    shutdown = Background(machine.shut_down)
    assert not shutdown.done(4), folder
    assert "(stopped)" in Path(f"/proc/{chunkd}/status").read_text(), folder
    assert not (machine.tmp / "network-down").exists(), folder
    os.kill(chunkd, signal.SIGCONT)
    shutdown.result()
    assert (machine.tmp / "network-down").exists(), folder

    boot([machine])
    journal = machine.shell("journalctl --boot=-1 --output=cat")
    trouble = r"ordering cycle|no scope|gfsfs\S*: .*(timed out|SIGKILL)"
    assert not re.search(trouble, journal), folder


def check_the_queue_was_stored(machine, mount, folder):
    machine.shell(f"""
        {mount}
        test "$(cat {folder}/{{1..20}})" = "$(seq 20)"
        [[ {folder} != *-service ]] || test -d {folder}/last
        umount /mnt/gfsfs
    """)


def test_a_shutdown_waits_until_the_queue_is_stored(machines):
    """On the machine that has the cluster, on one that has only a mount, and with `local up`."""
    server, *others = machines
    follow("first-cluster.md", machines)
    server.shell("chmod 777 /mnt/gfsfs; gfsfs policy /mnt/gfsfs copies=1")
    for machine in machines:
        machine.shell(PREPARE_SHUTDOWNS)
    for machine in others:
        machine.shell("systemctl disable --now gfsfs-chunkd")
    for machine in others[0], server:
        for way, script in WAYS_TO_MOUNT.items():
            folder = f"/mnt/gfsfs/{machine.name}-{way}"
            machine.shell(script)
            shut_down_with_a_queue(machine, server, folder,
                                   "runuser -u ann --" if way == "user" else "")
            wait_until(lambda: re.search(r":7701 +live", server.shell("gfsfs status store1:/",
                                                                      status=None)), "a server")
            check_the_queue_was_stored(machine, MOUNT, folder)

    machine = others[1]
    machine.shell(f"""apt-get install -y /machines/store1/tmp/debs/gfsfs-master_*.deb
        {LOGIN} root {LOCAL_MOUNT}""")
    shut_down_with_a_queue(machine, machine, "/mnt/gfsfs/local")
    check_the_queue_was_stored(machine, LOCAL_MOUNT, "/mnt/gfsfs/local")
