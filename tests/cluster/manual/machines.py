"""Machines on a private network, which start in milliseconds and have the packages "installed".

Whatever the guides write to is the machine's own; only /run/site is shared. The programs in
stand_ins/ take the place of systemd, apt and ssh. release/test_packages.py has the real ones, but
takes minutes.
"""
import shutil
from pathlib import Path
from typing import Optional

from faults.network import Network
from harness import Result, program
from harness.namespace import Machine
from harness.process import REPOSITORY

SET_UP = r"""
    hostname $1
    mkdir /run/site /run/upper /run/work
    mount --bind $2 /run/site
    mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work none /etc
    for folder in /home /mnt /root /srv /var/backups /var/lib; do
        mount -t tmpfs -o mode=755 none $folder
    done
    ln -s /proc/self/fd /dev/fd
    rm -rf /etc/gfsfs
    sed "s/.* $1$/127.0.1.1 $1/" /run/site/hosts >/etc/hosts # as Debian has it
    : >/etc/fstab
    sed -i /^gfsfs:/d /etc/passwd /etc/group
    echo gfsfs:x:770:770::/nonexistent:/bin/false >>/etc/passwd
    echo gfsfs:x:770: >>/etc/group
    install -d /etc/gfsfs /var/lib/gfsfs
    touch /etc/gfsfs/master.yaml /etc/gfsfs/chunkd.yaml
    install -d -o gfsfs -g gfsfs -m 700 /var/lib/gfsfs/master /var/lib/gfsfs/chunkd
    install -d -o etcd -g etcd -m 700 /var/lib/etcd
"""


class Site:
    def __init__(self, folder: Path, names: list[str]) -> None:
        self._folder = folder
        self._network = Network(folder)
        self._machines: dict[str, Machine] = {}
        (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(
            f"{self._network.add(name).address} {name}\n" for name in names))
        shutil.copytree(Path(__file__).with_name("stand_ins"), folder / "bin")
        for name in "gfsfs-master", "gfsfs-chunkd":
            shutil.copy(program(name), folder / "bin")
            shutil.copy(REPOSITORY / f"packaging/systemd/{name}.service", folder)
        shutil.copy("/lib/systemd/system/etcd.service", folder)
        shutil.copy(REPOSITORY / "packaging/systemd/gfsfs-mirror@.service", folder)
        shutil.copy("/sbin/runuser", folder / "bin")

    def start(self) -> None:
        for name, host in self._network.hosts.items():
            home = self._folder / name
            machine = self._machines[name] = Machine(home, [*host.prefix, "unshare", "--uts"])
            (home / "root").symlink_to(f"/proc/{machine.pid}/root")
            machine.run("bash", "-euc", SET_UP, "-", name, self._folder)

    def shell(self, name: str, script: str, status: Optional[int] = 0) -> Result:
        """As root, in its home. Standard error is part of the output, as on a terminal."""
        __tracebackhide__ = True
        return self._machines[name].run(
            "env", "-C", "/root", "-u", "GFSFS_CREDENTIALS", "-u", "XDG_CONFIG_HOME", "HOME=/root",
            "bash", "-euc", f"PATH=/run/site/bin:$PATH; exec 2>&1\n{script}", status=status)

    def logs(self) -> str:
        return "".join(f"\n{log.parent.name}, {log.name}:\n{log.read_text()[-1500:]}"
                       for log in sorted(self._folder.glob("*/*.journal")))

    def close(self) -> None:
        for machine in self._machines.values():
            machine.kill()
        self._network.close()
