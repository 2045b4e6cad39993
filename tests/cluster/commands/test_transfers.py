"""put, get, append, cat, ls, mkdir, mv and rm, on a cluster that works."""
import hashlib
import json
import os
import signal

import pytest

from harness import Background, gfsfs, program, run, shell, wait_until
from healing import MIB
from recovering import ALICE, BOB, as_user, assert_sound, report, run_as
from transferring import likeness, local_file, names_in, noise, other_end, start

ODD_NAMES = [os.fsdecode(name) for name in (
    b"-rf", b"new\nline", b"\x1b[2J", b"\xff\xfe", b"a:b", b"100%41", b" ", b"...", b"n" * 255)]


@pytest.fixture
def there(shared_cluster, a):
    """The directory `a`, without a mount."""
    return shared_cluster.target(f"/{a.name}")


def script(text, **variables):
    return shell(text, G=program("gfsfs"), **variables)


def test_a_tree_goes_up_and_comes_down_as_it_was(shared_cluster, there, a, scratch):
    tree = scratch / "tree"
    (tree / "sub/deep").mkdir(parents=True)
    (tree / "empty").mkdir(mode=0o1710)
    for name in ODD_NAMES:
        (tree / name).write_bytes(os.fsencode(name))
    for number in range(40):
        local_file(tree / f"sub/{number}", noise(number * 200)).chmod(0o400 + number)
    local_file(tree / "sub/deep/large", noise(5 * MIB))
    with open(tree / "sparse", "wb") as file:
        os.pwrite(file.fileno(), b"middle", 3 * MIB)
        file.truncate(8 * MIB)
    (tree / "outside").symlink_to("/etc/passwd")
    (tree / "dangling").symlink_to("sub/none")
    os.utime(tree / "dangling", ns=(5, 1234567891), follow_symlinks=False)
    os.utime(tree / "sub/1", ns=(1, -10**18 - 1))
    (tree / "sub").chmod(0o555)

    for _ in range(2):  # the second time, everything is replaced
        assert gfsfs("put", "-r", tree, there).stderr == ""
        assert likeness(a / "tree") == likeness(tree)
        assert gfsfs("get", "-r", f"{there}/tree/.", f"{scratch}/back/").stderr == ""
        assert {**likeness(scratch / "back"), ".": 0} == {**likeness(tree), ".": 0}
    for copy in a / "tree/sparse", scratch / "back/sparse":
        assert copy.stat().st_blocks * 512 < MIB
    gfsfs("put", "-r", f"{tree}/sub/deep/.", there)
    assert names_in(there) == ["large", "tree"]
    gfsfs("rm", "-r", f"{there}/tree", a / "large")
    assert os.listdir(a) == []
    assert_sound(shared_cluster)


def test_what_cannot_be_copied_is_named_and_the_rest_is(there, a, scratch):
    (scratch / "tree").mkdir()
    os.mkfifo(scratch / "tree/pipe")
    local_file(scratch / "tree/program", b"x").chmod(0o6755)
    assert "tree/pipe" in gfsfs("put", "-r", scratch / "tree", there, status=1).stderr
    assert (a / "tree/program").stat().st_mode & 0o7777 == 0o755
    os.mkfifo(a / "tree/other")
    (a / "tree/program").chmod(0o6755)
    assert "tree/other" in gfsfs("get", "-r", a / "tree", scratch / "back", status=1).stderr
    assert os.listdir(scratch / "back") == ["program"]
    assert (scratch / "back/program").stat().st_mode & 0o7777 == 0o755
    for arguments in ("put", a / "tree", f"{there}/tree"), ("get", f"{there}/tree", a / "tree"):
        assert "into itself" in gfsfs(*arguments, "-r", status=1).stderr


def test_the_digest_stays_with_the_bytes_that_were_uploaded(there, a, scratch, soak):
    data = noise(100_000)
    digest = hashlib.sha256(data).hexdigest()

    def stored(name):
        return report("ls", f"{there}/{name}")["entries"][0]["sha256"]

    def write(path):
        with open(path, "r+b") as file:
            file.write(b"new")

    changes = [write, lambda path: os.truncate(path, 5), lambda path: os.truncate(path, MIB),
               lambda path: run("fallocate", "--punch-hole", "--length=4096", path),
               lambda path: gfsfs("append", scratch / "f", path)]
    local_file(scratch / "f", data)
    for change in changes if soak else changes[:2]:
        assert f"{digest}, verified" in gfsfs("put", "-v", scratch / "f", there).stderr
        change(a / "f")
        assert stored("f") == ""
        assert "none is stored" in gfsfs("get", "-v", f"{there}/f", scratch / "back").stderr
        assert (scratch / "back").read_bytes() == (a / "f").read_bytes() != data

    gfsfs("put", scratch / "f", there)
    (a / "f").chmod(0o600)
    (a / "f").rename(a / "g")
    gfsfs("snapshot", "create", a, "s")
    write(a / "g")
    assert (stored("g"), stored(".snapshots/s/g")) == ("", digest)
    assert "read-only" in gfsfs("put", scratch / "f", f"{there}/.snapshots/s", status=1).stderr
    gfsfs("snapshot", "restore", a, "s")
    assert f"{digest}, verified" in gfsfs("get", "-v", a / "g", "/dev/null").stderr
    assert "has snapshots" in gfsfs("rm", "-r", a, status=1).stderr and (a / "g").exists()
    gfsfs("snapshot", "delete", a, "s")


def test_pipes_in_and_out(there, a, scratch):
    local_file(scratch / "f", noise(3 * MIB))
    local_file(a / "f", b"old").chmod(0o600)
    script('cat "$F" | "$G" put - "$T/f"; "$G" cat "$T/f" "$T/f" | cmp - <(cat "$F" "$F")\n'
           '"$G" get "$T/f" - | cmp - "$F"; "$G" put <(echo hello) "$T/g"; "$G" put - "$T/empty"\n'
           '"$G" put /proc/version "$T"; "$G" cat "$T/version" | cmp - /proc/version',
           F=scratch / "f", T=there)
    assert (a / "f").stat().st_mode & 0o777 == 0o600
    assert ((a / "g").read_text(), (a / "empty").read_text()) == ("hello\n", "")
    assert "No space left" in script('! "$G" cat "$T/f" 2>&1 >/dev/full', T=there)


@pytest.mark.parametrize("ending", [signal.SIGPIPE, signal.SIGINT])
def test_a_stuck_reader_ends_quietly_and_leaves_no_session(there, a, scratch, ending):
    local_file(a / "f", noise(MIB))
    cat = start(scratch, "cat", f"{there}/f", redirection='> "$0"')
    with other_end(scratch, "rb") as pipe:
        pipe.read(1)
        assert "(gfsfs cat)" in gfsfs("sessions", there).stdout
        if ending == signal.SIGINT:
            cat.send(ending)
            cat.wait()
    assert (cat.wait(), cat.log()) == (-ending, "")
    # It does not wait long for a slow master. A session that was left would lapse after 30 s.
    wait_until(lambda: "(gfsfs cat)" not in gfsfs("sessions", there).stdout, "its end", timeout=15)


def test_appends_from_several_writers_are_each_in_one_piece(there, a, scratch):
    parts = [noise(size) for size in (5 * MIB, 5 * MIB + 1, 10, 11, 0)]
    writers = [Background(gfsfs, "append", local_file(scratch / str(len(part)), part),
                          f"{there}/log") for part in parts]
    for writer in writers:
        writer.result()
    whole = (a / "log").read_bytes()
    assert len(whole) == sum(map(len, parts)) and all(part in whole for part in parts)


def test_ls_mkdir_mv_and_rm(there, a):
    gfsfs("mkdir", "-p", f"{there}/x/y/z", a / "x/y", f"{there}//w/")
    (a / "f").write_text("12345")
    (a / "g").write_text("other")
    (a / "link").symlink_to("x/y")
    (a / "absolute").symlink_to(f"/{a.name}/f")
    assert gfsfs("ls", there).stdout == "absolute\nf\ng\nlink\nw\nx\n"
    assert gfsfs("ls", f"{there}/link").stdout == gfsfs("ls", a / "link").stdout == "z\n"
    assert gfsfs("cat", f"{there}/link/../../absolute").stdout == "12345"
    lines = gfsfs("ls", "-l", a).stdout.splitlines()
    assert lines[1].split()[:5] == ["-rw-r--r--", "1", "0", "0", "5"]
    assert lines[3].startswith("lrwxrwxrwx") and lines[3].endswith(" link -> x/y")
    entry, = report("ls", f"{there}/f")["entries"]
    assert (entry["name"], entry["type"], entry["size"], entry["ino"]) == (
        "f", "file", 5, (a / "f").stat().st_ino)

    assert "exists already" in gfsfs("mv", "-n", a / "f", a / "g", status=1).stderr
    gfsfs("mv", f"{there}/f", a / "g")
    gfsfs("mv", a / "g", a / "w", f"{there}/link")
    assert names_in(a / "x/y") == ["g", "w", "z"] and (a / "x/y/g").read_text() == "12345"
    for link in f"{there}/link/", f"{a}/link/":
        gfsfs("rm", "-r", link, status=1)
    gfsfs("rm", "-rf", a / "link", f"{there}/absolute", f"{there}/none/at/all")
    assert os.listdir(a) == ["x"] and len(os.listdir(a / "x/y")) == 3


@pytest.mark.soak
def test_a_directory_of_several_pages(there, a):
    names = sorted(str(number) for number in range(1100))
    (a / "d").mkdir()
    (a / "f").touch()
    for name in names:
        os.link(a / "f", a / "d" / name)
    assert names_in(f"{there}/d") == names
    gfsfs("rm", "-r", f"{there}/d")
    assert os.listdir(a) == ["f"]


def test_each_mistake_says_what_failed_why_and_what_to_try(shared_cluster, there, a, scratch):
    (a / "d/e").mkdir(parents=True)
    (a / "f").write_text("kept")
    (a / "d/f").write_text("other")
    (a / "loop").symlink_to("loop")
    file = local_file(scratch / "f", b"x")
    read_only = shared_cluster.mount("ro", path=f"/{a.name}")
    for arguments, words in [
        (["put", scratch / "none", there], "No such file or directory; check the local path"),
        (["put", scratch, there], "it is a directory; add -r"),
        (["put", file, f"{there}/none/f"], "no directory none; check the path, or use"),
        (["put", file, f"{there}/none/"], "no such directory; make it"),
        (["put", file, f"{there}/f/f"], "not a directory; check"),
        (["put", "-", there], "give the file's name too"),
        (["put", file, f"{there}/{'n' * 256}"], "too long; keep"),
        (["put", file, read_only / "f"], "read-only; use another"),
        (["put", file, scratch], "not inside a gfsfs mount; give"),
        (["append", file, f"{there}/d"], "not a regular file; name one"),
        (["get", f"{there}/none", scratch], "no such file or directory; check"),
        (["get", f"{there}/d", scratch], "it is a directory; add -r"),
        (["get", f"{there}/f", scratch / "none/f"], "No such file or directory; check the local"),
        (["get", f"{there}/f", f"{there}/d/f", scratch], "the same name; give"),
        (["cat", f"{there}/loop"], "too many levels of symbolic links; see"),
        (["ls", f"{there}/none"], "no such file or directory; list"),
        (["mkdir", f"{there}/d"], "exists already; choose"),
        (["mkdir", "-p", f"{there}/f"], "exists already; choose"),
        (["mv", f"{there}/d", f"{there}/d/e"], "into itself; choose"),
        (["mv", f"{there}/f", f"{there}/none/"], "no such directory; make it"),
        (["rm", f"{there}/d"], "it is a directory; add -r"),
        (["rm", "-r", f"{there}/d/.."], "ends in . or ..; name"),
        (["rm", "-r", shared_cluster.target()], "it is a root"),
    ]:
        failed = gfsfs(*arguments, status=1)
        assert failed.stderr.startswith(f"gfsfs {arguments[0]}: cannot ") and words in failed.stderr
    assert "it is a root" in gfsfs("rm", "-r", shared_cluster.mount(path=f"/{a.name}"),
                                   status=1).stderr
    assert "HOST:PORT:/PATH" in gfsfs("ls", "127.0.0.1:99999:/", status=2).stderr
    assert "LOCAL comes last" in gfsfs("get", file, f"{there}/f", status=2).stderr
    assert sorted(os.listdir(a)) == ["d", "f", "loop"] and (a / "f").read_text() == "kept"


def test_the_calling_user_gets_what_a_mount_would_allow(shared_cluster, there, a, scratch):
    credentials = shared_cluster.token()
    os.chown(credentials, ALICE, ALICE)

    def alice(*arguments, status=0):
        done = as_user(ALICE, scratch, *arguments, "--credentials", credentials, status=status)
        assert status == 0 or "permission denied" in done.stderr
        return done

    file = local_file(scratch / "f", b"x")
    for name, mode in ("closed", 0o700), ("tmp", 0o1777):
        (a / name).mkdir()
        (a / name).chmod(mode)
        local_file(a / name / "bobs", b"secret").chmod(0o644)
        os.chown(a / name / "bobs", BOB, BOB)
    local_file(a / "private", b"secret").chmod(0o600)
    for refused in (["cat", f"{there}/private"], ["get", f"{there}/closed/bobs", "-"],
                    ["cat", a / "closed/bobs"], ["ls", f"{there}/closed"], ["put", file, there],
                    ["mkdir", f"{there}/d"], ["append", file, f"{there}/tmp/bobs"],
                    ["put", file, f"{there}/tmp/bobs"], ["rm", "-r", f"{there}/closed"],
                    ["rm", f"{there}/tmp/bobs"], ["mv", f"{there}/tmp/bobs", f"{there}/tmp/x"]):
        assert alice(*refused, status=1).stdout == ""

    run("setfacl", "-m", f"u:{ALICE}:rw", a / "private")
    alice("append", file, f"{there}/private")
    assert alice("cat", f"{there}/private").stdout == "secretx"
    (scratch / "sealed").mkdir()
    local_file(scratch / "sealed/f", b"x").chmod(0o444)
    (scratch / "sealed").chmod(0o555)
    for _ in range(2):
        alice("put", "-r", scratch / "sealed", f"{there}/tmp")
    assert (a / "tmp/sealed/f").stat().st_uid == (a / "tmp/sealed").stat().st_gid == ALICE

    run_as(ALICE, "ln", "-s", "../private", a / "tmp/trap")
    assert "another user's symlink" in gfsfs("put", file, f"{there}/tmp/trap", status=1).stderr


def test_a_token_s_subtree_role_and_user_hold(shared_cluster, there, a, scratch):
    (a / "team").mkdir()
    os.chown(a / "team", BOB, BOB)
    (a / "secret").write_text("secret")
    (a / "team/way").symlink_to(f"/{a.name}/secret")
    local_file(a / "team/roots", b"secret").chmod(0o600)
    (scratch / "tree").mkdir()
    file = local_file(scratch / "tree/f", noise(100_000))
    team, path = f"{there}/team", f"/{a.name}/team"
    member = ["--credentials", shared_cluster.token("write", path, map="all", uid=BOB, gid=BOB)]
    reader = ["--credentials", shared_cluster.token("read", path)]

    gfsfs("put", "-r", scratch / "tree", team, *member)
    gfsfs("append", file, f"{team}/tree/f", *member)
    assert (a / "team/tree/f").stat().st_uid == BOB
    gfsfs("get", "-r", f"{team}/tree", scratch / "back", *reader)
    assert (scratch / "back/f").read_bytes() == 2 * file.read_bytes()
    for arguments, words in [
        (["cat", f"{there}/secret", *member], "outside the subtree"),
        (["cat", f"{team}/way", *member], "leads out of the subtree"),
        (["cat", f"{team}/../secret", *member], "leads out of the subtree"),
        (["cat", f"{team}/roots", *member], "permission denied"),
        (["put", file, team, *reader], "read token"),
        (["rm", f"{team}/tree/f", *reader], "read token"),
    ]:
        failed = gfsfs(*arguments, status=1)
        assert words in failed.stderr and failed.stdout == ""
    assert "use cp, ls and the like" in as_user(ALICE, scratch, "ls", a, status=1).stderr
    gfsfs("rm", "-r", f"{team}/tree", *member)


def test_the_bar_shows_on_a_terminal_and_is_gone_at_the_end(shared_cluster, there, a, scratch):
    master, terminal = os.openpty()
    os.set_blocking(master, False)
    put = start(scratch, "put", "-", f"{there}/f", redirection=f'< "$0" 2> {os.ttyname(terminal)}')
    seen = bytearray()

    def shows(text):
        try:
            seen.extend(os.read(master, 65536))
        except BlockingIOError:
            pass
        return text in seen

    with other_end(scratch, "wb") as pipe:
        pipe.write(bytes(2 * MIB))
        wait_until(lambda: shows(b"\r2.0 MiB, "), "the progress")
    assert put.wait() == 0
    wait_until(lambda: shows(b"\r\x1b[K"), "the line to be erased")

    proxy = shared_cluster.proxy()
    held = proxy.hold_request("/v1/change", containing="publish")
    put = start(scratch, "put", local_file(scratch / "g", bytes(MIB)), f"{proxy.address}:/{a.name}",
                redirection=f"2> {os.ttyname(terminal)}")
    wait_until(lambda: shows(b"100% [====================] 1.0 MiB of 1.0 MiB"), "a full bar")
    held.release()
    assert put.wait() == 0
    os.close(master)
    os.close(terminal)


def test_no_command_prints_a_control_character_of_a_name(start_cluster, scratch):
    cluster = start_cluster(1, copies=1, trash_time="1h")
    name = "x\x1b[2J\x07\x9b\r"
    mount, odd = cluster.mount(), cluster.target(f"/{name}")
    (mount / name).mkdir()
    (mount / name / f"{name}.link").symlink_to(name)
    position = cluster.call("/v1/metadata/check")["position"]
    cluster.call("/v1/watch", ino=1, actor={"uid": 0})
    file = local_file(scratch / name, b"x")
    printed = [gfsfs("put", "-v", file, odd), gfsfs("get", "-v", f"{odd}/{name}", scratch),
               gfsfs("snapshot", "create", odd, name), gfsfs("cat", f"{odd}/{name}x", status=1),
               gfsfs("policy", odd, "copies=1")]
    gfsfs("put", file, odd)
    gfsfs("lease", mount / name / name, "--for", "1h")
    for arguments in (["ls", odd], ["ls", "-l", odd], ["find", odd], ["du", odd], ["policy", odd],
                      ["where", f"{odd}/{name}"], ["versions", f"{odd}/{name}"], ["sessions", odd],
                      ["trash", "list", odd], ["snapshot", "list", odd],
                      ["watch", odd, "--count=1", f"--from={position + 1}"]):
        printed.append(gfsfs(*arguments))
        text = gfsfs(*arguments, "--json").stdout
        assert json.loads(text) and text.replace("\n", "").isprintable(), arguments
    for result in printed:
        text = result.stdout + result.stderr
        assert r"x\x1b[2J\x07" in text and text.replace("\n", "").isprintable()
