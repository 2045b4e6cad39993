"""The gfsfs command in general, and where, lease and sync."""
import json
import os
import re

import pytest

from harness import Background, gfsfs, gfsfs_until, program, run, shell, wait_until


def subcommands(*group):
    listing = gfsfs(*group, "--help").stdout.partition("Commands:\n")[2].partition("\n\n")[0]
    for name in re.findall(r"^  (\S+)", listing, re.MULTILINE):
        yield [*group, name]
        yield from subcommands(*group, name)


@pytest.mark.plain
def test_every_command_has_help_with_an_example_and_a_version_and_refuses_typos():
    commands = [[program("gfsfs"), *words] for words in subcommands()]
    assert len(commands) >= 7
    for command in commands + [[program(name)] for name in ("gfsfs-master", "gfsfs-chunkd")]:
        text = run(*command, "--help").stdout
        assert "Example:" in text
        for_this_machine = {"local", "mounts", "restart", "warm"}.intersection(command[1:2])
        assert "--credentials" in text or "Commands:" in text or for_this_machine
        assert re.fullmatch(r"gfsfs\S* [\d.]+\n", run(*command, "--version").stdout)
        assert "--bogus" in run(*command, "--bogus", status=2).stderr
        if command[1:] != ["mounts"]:  # the one that needs no argument
            assert run(*command, status=2).stdout == ""


@pytest.mark.parametrize("arguments, status, cause", [
    (["wehre", "x"], 2, "did you mean where?"),
    (["where"], 2, "TARGET is missing"),
    (["where", "a", "b"], 2, 'unexpected argument "b"'),
    (["where", "127.0.0.1:99999:/f"], 2, "HOST:PORT:/PATH"),
    (["where", "127.0.0.1:1/f"], 2, "a colon before the path"),
    (["where", "/proc"], 1, "not inside a gfsfs mount"),
    (["where", "/no\x1bwhere"], 1, r"/no\x1bwhere: No such file"),
    (["sync", "/proc"], 1, "not inside a gfsfs mount"),
    (["lease", "f"], 2, "either --for TIME or --release"),
    (["lease", "f", "--for", "1s", "--release"], 2, "either --for TIME or --release"),
    (["lease", "f", "--for", "60"], 2, "has no unit"),
    (["mount", "/mnt", "127.0.0.1:1:/"], 2, "not of the form HOST:PORT:/PATH"),
])
def test_a_mistake_gets_its_cause_and_its_status(arguments, status, cause):
    failed = gfsfs(*arguments, status=status)
    assert cause in failed.stderr and failed.stdout == ""


def test_output_that_cannot_be_written_is_a_failure():
    failed = run("sh", "-c", '"$0" --help > /dev/full', program("gfsfs"), status=1)
    assert "No space left" in failed.stderr


@pytest.mark.parametrize("words", ["gfsfs-master", "gfsfs-chunkd", "gfsfs mount"])
def test_printed_configuration_reads_back_the_same_from_a_windows_editor(words, scratch):
    name, *rest = words.split()
    command = [program(name), *rest, "--print-config"]
    printed = run(*command, env={"GFSFS_LOG_LEVEL": "debug"}).stdout
    assert "log_level: debug\n" in printed
    config = scratch / "config.yaml"
    config.write_text(printed.replace("\n", " \r\n"), "utf-16")
    assert run(*command, "--config", config).stdout == printed
    config.write_text("# mine\nlog_levle: debug\n")
    assert f"{config}:2: unknown key" in run(*command, "--config", config, status=2).stderr


def test_where_gives_the_same_answer_for_both_forms_of_target(shared_cluster, a, b):
    name = os.fsdecode(b"a: \xff\n")
    (a / name).write_bytes(os.urandom(100_000))
    (a / "link").symlink_to(name)
    inside = shared_cluster.mount(path=f"/{a.name}")

    def where(target):
        return json.loads(gfsfs("where", "--json", target).stdout)

    # A chunkserver that was slow at the time gets its copy later.
    wait_until(lambda: all(len(chunk["servers"]) == 3 for chunk in where(a / name)["chunks"]),
               "three copies")
    reports = [where(target) for target in (
        b / name, inside / "link", shared_cluster.target(f"/{a.name}/{name}"))]
    for report in reports:
        assert (report["ino"], report["size"]) == ((a / name).stat().st_ino, 100_000)
        assert report["extents"] == reports[0]["extents"]
        assert sum(chunk["file_bytes"] for chunk in report["chunks"]) == 100_000
        for chunk in report["chunks"]:
            assert {server["address"] for server in chunk["servers"]} == {
                server.address for server in shared_cluster.chunkservers}
    text = shell('cd "$A"; "$GFSFS" where --extents a:*', A=a, GFSFS=program("gfsfs"))
    assert text.startswith(r"a: \xff\x0a: 97.7 KiB in ") and "CHUNK OFFSET" in text


def test_where_pages_through_many_extents(a):
    with open(a / "f", "wb") as file:
        for i in range(2500):
            os.pwrite(file.fileno(), b"x", i << 20)
    report = json.loads(gfsfs("where", "--json", a / "f").stdout)
    assert [extent["offset"] for extent in report["extents"]] == [i << 20 for i in range(2500)]


def test_where_on_what_has_no_chunks(shared_cluster, a):
    (a / "empty").touch()
    assert gfsfs("where", a / "empty").stdout.endswith("0 B in 0 chunks\n")
    assert "is a directory" in gfsfs("where", a, status=1).stderr
    assert "missing" in gfsfs("where", shared_cluster.target("/missing"), status=1).stderr


def test_where_waits_for_a_chunkserver_to_call_a_new_master(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, suspect_time="10m", dead_time="10m")
    [server], mount = cluster.chunkservers, cluster.mount()
    (mount / "f").write_text("x")
    mount.unmount()
    wait_until(lambda: any(server.data.glob("chunks/*.sealed")), "the chunk to be sealed")
    server.kill()
    cluster.master.restart()
    gfsfs_until("where", cluster.target("/f"), "--timeout=300ms", status=1,
                saying="have yet to report its chunks to a new master; try again")

    proxy = cluster.proxy()
    where = Background(gfsfs, "where", f"{proxy.address}:/f", "--timeout=1m")
    wait_until(lambda: [route for route, _ in proxy.seen].count("/v1/extents") > 2 or where.done(),
               "further tries")
    server.start()
    assert server.address in where.result().stdout


def test_commands_give_up_on_a_cluster_that_is_away(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1)
    mount = cluster.mount()
    (cluster.mount() / "unseen").touch()
    cluster.master.kill()
    failed = gfsfs("where", cluster.target("/f"), "--timeout", "200ms", status=1)
    assert cluster.address in failed.stderr and "check that gfsfs-master" in failed.stderr
    for command in ["where"], ["sync"], ["lease", "--release"]:
        failed = gfsfs(*command, mount / "unseen", "--timeout", "200ms", status=1)
        assert "no answer from the mount within 200ms" in failed.stderr


def test_a_lease_holds_other_mounts_off_until_it_is_released(a, b):
    (a / "f").write_text("before")
    gfsfs("lease", a / "f", "--for", "60s")
    reader = Background((b / "f").read_text)
    assert not reader.done(within=0.5)
    (a / "f").write_text("after")
    gfsfs("lease", a / "f", "--release")
    assert reader.result() == "after"
    assert "only a regular file" in gfsfs("lease", a, "--for", "1s", status=1).stderr


def test_what_sync_has_drained_survives_the_death_of_the_mount(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1)
    mount = cluster.mount("writebehind", credentials=cluster.credentials)
    session = mount.counters().session
    for i in range(50):
        (mount / str(i)).write_text(str(i))
    gfsfs("sync", mount)
    mount.kill()
    cluster.call("/v1/sessions/close", session=f"{session:016x}")  # sooner than it would lapse
    mount.start()
    assert [(mount / str(i)).read_text() for i in range(50)] == [str(i) for i in range(50)]
