"""What is installed beside the programs. test_packages.py has the packages themselves."""
import os
import re
import shutil
import socket

import pytest
import yaml

from harness import gfsfs, program, run, wait_until
from harness.launcher import link
from harness.process import BIN, REPOSITORY

PACKAGING = REPOSITORY / "packaging"
SERVERS = ["master", "chunkd"]


@pytest.fixture(scope="module")
def installed():
    root = link.root / "installed"
    run("cmake", "--install", BIN.parent, "--prefix", "/usr", env={"DESTDIR": str(root)})
    return root


def flags_of(*command):
    return set(re.findall(r"^  (?:-\w, )?(--[\w-]+)", run(*command, "--help").stdout, re.M))


def commands():
    return re.findall(r"^  ([a-z]+)  ", gfsfs("--help").stdout, re.M)


def test_man_pages_have_every_command_and_option_and_no_warning(installed):
    pages = {}
    for page in installed.glob("usr/share/man/*/*"):
        shown = run("env", "-C", page.parents[1], "groff", "-man", "-ww", "-Tascii", "-P-cbou",
                    page)
        assert shown.stderr == "" and not re.search(r"@\w+@", shown.stdout), page
        pages[page.name] = shown.stdout
    assert pages["mount.fuse.gfsfs.8"] == pages["mount.gfsfs.8"]
    assert pages["umount.fuse.gfsfs.8"] == pages["umount.gfsfs.8"]
    assert "--lazy" in pages["umount.gfsfs.8"]
    for name in [*commands(), "local up", "snapshot schedule"]:
        assert f"\n   gfsfs {name}\n" in pages["gfsfs.1"]
    assert "--min-size SIZE" in pages["gfsfs.1"] and "read_cache=SIZE" in pages["mount.gfsfs.8"]
    for name in "gfsfs-master", "gfsfs-chunkd":
        assert flags_of(program(name)) <= set(re.findall(r"--[\w-]+", pages[f"{name}.8"]))
        assert "log_level: error|warning" in pages[f"{name}.yaml.5"]


@pytest.mark.parametrize("server", SERVERS)
def test_a_config_file_sets_nothing_and_parses_with_every_key_uncommented(installed, scratch,
                                                                          server):
    binary, shipped = program(f"gfsfs-{server}"), installed / f"etc/gfsfs/{server}.yaml"
    assert f"set `data` in {shipped}" in run(binary, "--config", shipped, status=2).stderr
    defaults = yaml.safe_load(run(binary, "--print-config").stdout)

    (scratch / "all").write_text(re.sub(r"(?m)^#(?=\w)", "", shipped.read_text()))
    missing = defaults.keys() - yaml.safe_load((scratch / "all").read_text()).keys()
    assert missing <= {"restore", "leave_etcd", "rescue"}
    parsed = yaml.safe_load(run(binary, "--config", scratch / "all", "--print-config").stdout)
    examples = {key for key in parsed if parsed[key] != defaults[key]}
    assert examples - {"master"} == {"data", "listen"}


def test_installing_again_keeps_an_edited_config_file(scratch):
    config = scratch / "usr/local/etc/gfsfs/master.yaml"
    config.parent.mkdir(parents=True)
    config.write_text("copies: 2\n")
    run("cmake", "--install", BIN.parent, "--prefix", "/usr/local", env={"DESTDIR": str(scratch)})
    assert config.read_text() == "copies: 2\n" and config.with_name("chunkd.yaml").exists()


def test_completion_offers_commands_options_and_values(installed):
    def offers(*words):
        script = """source "$0"; COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
                    _gfsfs "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[*]}" """
        file = installed / "usr/share/bash-completion/completions" / words[0]
        return run("bash", "-c", script, file, *words).stdout.split()

    assert offers("gfsfs", "") == commands()
    assert offers("gfsfs", "local", "") == ["up", "down"]
    assert offers("gfsfs", "local", "up", "dir", "--chunk") == ["--chunkservers"]
    assert offers("gfsfs", "where", "") == []
    assert offers("gfsfs", "mount", "a:/", "b", "-o", "ro,writeb") == ["ro,writebehind"]
    assert set(offers("gfsfs-master", "--")) == flags_of(program("gfsfs-master"))
    assert offers("gfsfs-chunkd", "--log-level", "w") == ["warning"]
    assert offers("gfsfs-chunkd", "--log-target", "=", "sy") == ["syslog"]


@pytest.mark.parametrize("server", SERVERS)
def test_a_unit_is_valid_and_hardened(scratch, server):
    unit = scratch / f"gfsfs-{server}.service"
    unit.write_text((PACKAGING / "systemd" / unit.name).read_text().replace("/usr/bin", str(BIN)))
    verdict = run("systemd-analyze", "verify", "--man=no", unit)
    assert "gfsfs" not in verdict.stdout + verdict.stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit)


def test_nothing_waits_at_boot_for_a_server_to_be_ready():
    for unit in PACKAGING.glob("systemd/*.service"):
        assert not re.search(r"^(Before=|After=.*gfsfs-|DefaultDependencies=no)", unit.read_text(),
                             re.MULTILINE), unit


def generate(scratch, server, config):
    name = f"gfsfs-{server}"
    shutil.copy(PACKAGING / "systemd/generator", scratch / f"{name}-generator")
    (scratch / "config").write_text(config)
    run(scratch / f"{name}-generator", scratch / "out",
        env={"PATH": f"{BIN}:{os.environ['PATH']}", "GFSFS_CONFIG": str(scratch / "config")})
    return set((scratch / f"out/{name}.service.d/mounts.conf").read_text().splitlines()[2:])


def test_servers_are_ordered_after_their_disks(scratch):
    assert generate(scratch, "chunkd", "data: [/disk-1/a, '/b \"c/']") == {
        r"After=disk\x2d1-a.mount", r"After=disk\x2d1.mount", r"After=b\x20\x22c.mount"}
    (scratch / "link").symlink_to("/my 100%")
    assert generate(scratch, "master", f"data: {scratch}/link") == {
        'RequiresMountsFor="/my 100%%"', f'RequiresMountsFor="{scratch}/link"'}
    assert generate(scratch, "master", "not yaml: [") == set()


class Manager:
    """Stands for systemd to one server."""

    def __init__(self, server):
        self.socket = socket.socket(type=socket.SOCK_DGRAM, family=socket.AF_UNIX)
        self.socket.bind(str(server.folder / "notify"))
        self.socket.settimeout(60)
        server.env["NOTIFY_SOCKET"] = self.socket.getsockname()

    def hear(self):
        return self.socket.recv(4096).decode()

    def wait_ready(self):
        wait_until(lambda: self.hear().startswith("READY=1\n"), "readiness")


def test_a_server_is_ready_only_once_it_serves(start_cluster):
    cluster = start_cluster(chunkservers=1)
    master, chunkd = cluster.servers
    chunkd.stop()
    master.stop()
    of_master, of_chunkd = Manager(master), Manager(chunkd)
    chunkd.start()
    assert of_chunkd.hear().startswith("STATUS=Not ready: no master at")
    chunkd.stop()
    assert of_chunkd.hear().startswith("STOPPING=1\n")

    chunkd.start()
    master.start(wait=False)
    of_master.wait_ready()
    assert master.request("GET", "/healthz")[0] == 200
    of_chunkd.wait_ready()
    assert cluster.state_of(chunkd) == "live"


def test_one_of_several_masters_is_not_ready_without_etcd(start_cluster):
    cluster = start_cluster(chunkservers=0, masters=1)
    cluster.master.stop()
    cluster.etcd[0].pause()
    manager = Manager(cluster.master)
    cluster.master.start()
    while "etcd" not in (news := manager.hear()):
        assert news.startswith("STATUS=Not ready: ")
    cluster.etcd[0].resume()
    manager.wait_ready()


def test_the_compose_file_fits_the_programs():
    file = PACKAGING / "container/compose.yaml"
    run("docker-compose", "--file", file, "config", "--quiet")
    services = yaml.safe_load(file.read_text())["services"]
    assert (file.parent / services["master"]["build"]["context"] /
            services["master"]["build"]["dockerfile"]).exists()
    volumes = set()
    for name in "master", "chunkd1", "chunkd2", "chunkd3":
        variables = services[name]["environment"]
        binary = program("gfsfs-" + name.rstrip("123"))
        printed = run(binary, "--print-config", env=variables).stdout
        for variable, value in variables.items():
            assert value in str(yaml.safe_load(printed)[variable.removeprefix("GFSFS_").lower()])
        port = variables["GFSFS_LISTEN"].split(":")[1]
        check = services[name]["healthcheck"]["test"][-1].removeprefix("gfsfs-container ")
        assert re.search(rf"\n{check}\)\n.*fetch {port}/",
                         file.with_name("gfsfs-container").read_text())
        volumes |= {volume for volume in services[name]["volumes"]
                    if volume.endswith(":" + variables["GFSFS_DATA"])}
    assert len(volumes) == 4


def test_build_debs_refuses_bad_usage_before_it_builds(scratch):
    assert "Usage:" in run(PACKAGING / "build-debs", status=2).stderr
    (scratch / "file").touch()
    assert "not a folder" in run(PACKAGING / "build-debs", scratch / "file", status=1).stderr
