"""Clean Debian machines, which boot systemd in namespaces of their own."""
import os
import re
import shutil
import signal
from pathlib import Path
from typing import Optional

from faults.network import Host, Network
from harness import Process, Result, run, wait_until

HOUR = 3600

# The rig's stand-in for copying to another machine, whose /root and /tmp are under /machines.
SCP = r"""#!/bin/bash
target=${*: -1} path=${target#*:}
exec cp "${@:1:$#-1}" "/machines/${target%%:*}${path:-/root}"
"""

# The machine gets a control group of its own, and all its mounts end with this namespace.
BOOT = r"""
    for point in $(findmnt --raw --noheadings --types fuse.gfsfs --output TARGET); do
        umount --internal-only --no-canonicalize --lazy "$(printf %b "$point")" || true
    done
    echo $$ >$CGROUP/cgroup.procs
    mount -t tmpfs none /run
    mount -t overlay -o lowerdir=$TREE,upperdir=$FOLDER/upper,workdir=$FOLDER/work none $FOLDER/root
    mount --bind $CGROUPS /sys/fs/cgroup
    exec systemd-nspawn --boot --register=no --keep-unit --console=passive --link-journal=no \
        --resolv-conf=off --timezone=off --directory=$FOLDER/root --machine=$NAME --bind=/dev/fuse \
        --bind=$SHARED:/machines --bind=$SHARED/$NAME/root:/root --bind=$SHARED/$NAME/tmp:/tmp
"""


def mirror() -> str:
    """The first of this machine's apt sources that is Debian itself."""
    return run("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)",
               "Release: bookworm", "Identifier: Packages").stdout.split()[0]


def chroot(tree: Path, script: str) -> Result:
    """Runs a script in a tree, with this machine's network and nothing of its environment."""
    __tracebackhide__ = True
    return run("unshare", "--mount", "--pid", "--fork", "--kill-child", f"--root={tree}",
               "env", "-i", "PATH=/usr/local/bin:/usr/sbin:/usr/bin", "HOME=/root",
               "DEBIAN_FRONTEND=noninteractive", "bash", "-ec", script, timeout=HOUR)


def bootstrap(tree: Path) -> None:
    """TEST_DEBIAN_TREE may name an earlier result of the same debootstrap, to copy."""
    if earlier := os.environ.get("TEST_DEBIAN_TREE"):
        run("cp", "-a", earlier, tree, timeout=HOUR)
    else:
        run("nice", "debootstrap", "--variant=minbase", "bookworm", tree, mirror(), timeout=HOUR)
    shutil.copy("/etc/hosts", tree / "etc/hosts")
    (tree / "etc/dpkg/dpkg.cfg.d/quick").write_text("force-unsafe-io\n")


def make_bootable(tree: Path, packages: list[Path]) -> None:
    """Adds systemd. What `packages` depend on is only downloaded, as the machines are offline."""
    (tree / "tmp/debs").mkdir()
    for package in packages:
        shutil.copy(package, tree / "tmp/debs")
    chroot(tree, """
        echo 'APT::Install-Recommends "false";' >/etc/apt/apt.conf.d/lean
        apt-get update -qq
        apt-get install -y -qq systemd systemd-sysv dbus libpam-systemd
        apt-get install -y -qq --download-only /tmp/debs/*.deb
        echo 'Acquire::Retries "0";' >>/etc/apt/apt.conf.d/lean
        rm -rf /tmp/debs /etc/machine-id /etc/hostname
        touch /etc/machine-id /etc/tmpfiles.d/tmp.conf
        systemctl mask console-getty
    """)
    (tree / "usr/local/bin/scp").write_text(SCP)
    (tree / "usr/local/bin/scp").chmod(0o755)


class DebianMachine(Process):
    def __init__(self, name: str, host: Host, tree: Path, folder: Path) -> None:
        super().__init__(name, folder / f"{name}.log")
        self.host = host
        self.tmp = folder / "shared" / name / "tmp"
        cgroups = run("findmnt", "-nft", "cgroup2", "-o", "TARGET").stdout.strip()
        own = re.search(r"^0::(.*)", Path("/proc/self/cgroup").read_text(), re.M)[1]
        self._cgroup = Path(cgroups + own) / f"gfsfs-test-{os.getpid()}-{name}"
        self._variables = {"NAME": name, "TREE": tree, "FOLDER": folder / name, "CGROUPS": cgroups,
                           "SHARED": folder / "shared", "CGROUP": self._cgroup}
        self._init = 0
        for part in "upper/etc", "work", "root":
            (folder / name / part).mkdir(parents=True)
        self.etc = folder / name / "upper/etc"  # to be written only while it is shut down
        self.tmp.mkdir(parents=True)
        self.tmp.chmod(0o1777)
        self.tmp.with_name("root").mkdir()

    def boot(self) -> None:
        self._cgroup.mkdir()
        self.launch([*self.host.prefix, "unshare", "--mount", "bash", "-euc", BOOT],
                    {"SYSTEMD_NSPAWN_UNIFIED_HIERARCHY": "1",
                     **{name: str(value) for name, value in self._variables.items()}})

    def _find_init(self) -> int:
        assert self.running, self.log()
        for pid in Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text().split():
            if os.path.exists(f"/proc/{pid}/root/run/systemd/private") and os.path.exists(
                    f"/proc/{pid}/root/machines"):
                return int(pid)
        return 0

    def wait_for_systemd(self) -> None:
        self._init = wait_until(self._find_init, f"systemd on {self.name}")

    def wait_booted(self) -> None:
        self.wait_for_systemd()
        self.shell("systemctl is-system-running --wait", status=None)

    def shell(self, script: str, status: Optional[int] = 0) -> str:
        __tracebackhide__ = True
        return run("nsenter", f"--target={self._init}", "--all", "--root", "--wd", "env", "-i",
                   "PATH=/usr/local/bin:/usr/sbin:/usr/bin", "HOME=/root",
                   "DEBIAN_FRONTEND=noninteractive", "bash", "-exo", "pipefail", "-c", script,
                   status=status, timeout=600).stdout

    def process_of(self, name: str) -> int:
        """The id, out here, of the machine's process with that name."""
        pids = [int(pid) for procs in self._cgroup.rglob("cgroup.procs")
                for pid in procs.read_text().split()]
        found = run("ps", "-o", "pid=,comm=", "-p", ",".join(map(str, pids))).stdout.split()
        return int(found[found.index(name) - 1])

    def shut_down(self) -> None:
        if self.running:
            self.send(signal.SIGTERM)
            self.wait(timeout=300)
        for folder, _, _ in os.walk(self._cgroup, topdown=False):
            os.rmdir(folder)


def make_machines(names: list[str], tree: Path, network: Network,
                  folder: Path) -> list[DebianMachine]:
    """As after Debian's installer, each machine's own name stands for a loopback address."""
    machines = [DebianMachine(name, network.add(name), tree, folder) for name in names]
    for machine in machines:
        (machine.etc / "hostname").write_text(machine.name + "\n")
        (machine.etc / "hosts").write_text("127.0.0.1 localhost\n" + "".join(
            f"{'127.0.1.1' if each is machine else each.host.address} {each.name}\n"
            for each in machines))
    return machines
