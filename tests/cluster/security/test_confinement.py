"""Mounts and commands with a token that has a subtree, maps users, or may only read."""
import errno
import fcntl
import json
import os
import shutil
import stat

import pytest

from harness import errno_of, gfsfs, run, wait_until
from recovering import ALICE, BOB, run_as

CAROL, STAFF = 1003, 2001
both_kinds = pytest.mark.parametrize("kind", ["", "writebehind"])


class Site:
    """The admin's view of a fresh directory of the shared cluster, with `team` in it."""

    def __init__(self, cluster, root, path):
        self.cluster, self.root, self.path = cluster, root, path
        self.team = root / "team"
        self.team.mkdir()
        self.team.chmod(0o777)
        self.mounts = []

    def token(self, role="write", **fields):
        return self.cluster.token(role, f"{self.path}/team", **fields)

    def mount(self, *options, **fields):
        self.mounts.append(self.cluster.mount(*options, path=f"{self.path}/team",
                                              credentials=self.token(**fields)))
        return self.mounts[-1].path

    def plant(self, name, mode, uid=0, text="text"):
        path = self.team / name
        path.mkdir() if text is None else path.write_text(text)
        os.chown(path, uid, uid)
        path.chmod(mode)


@pytest.fixture
def site(shared_cluster, mounts, a):
    site = Site(shared_cluster, a, f"/{a.relative_to(mounts[0].path)}")
    yield site
    for mount in site.mounts:
        mount.unmount()


def owner(path):
    return path.lstat().st_uid, path.lstat().st_gid


def assert_outcomes(uid, folder, cases):
    """Each case is a shell command, and a word of its error, or "" if it works."""
    for command, words in cases:
        result = run_as(uid, "sh", "-c", f"cd {folder} && {command}", status=None)
        assert words in result.stderr and bool(result.stderr) == bool(words), (command, result)


@both_kinds
def test_a_directory_that_is_moved_out_takes_its_queue_along_and_is_then_out_of_reach(site, kind):
    inside = site.mount(kind)
    (inside / "d/e").mkdir(parents=True)
    for number in range(20):
        (inside / f"d/e/{number}").write_text(str(number))
    with open(inside / "d/e/0", "rb", buffering=0) as held:
        os.rename(site.team / "d", site.root / "d")
        assert errno_of(held.read) == errno.ESTALE
    assert os.listdir(inside) == []
    gfsfs("sync", inside)
    assert [(site.root / f"d/e/{number}").read_text() for number in range(20)] == \
        list(map(str, range(20)))


def test_an_open_file_outlives_its_directory(site):
    inside = site.mount()
    (inside / "d").mkdir()
    with open(inside / "d/f", "w+b", buffering=0) as held:
        directory = (inside / "d").stat().st_ino
        shutil.rmtree(inside / "d")
        for item in site.cluster.call("/v1/trash/list", ino=site.team.stat().st_ino)["items"]:
            site.cluster.call("/v1/trash/empty", ino=1, items=[{"id": item["id"]}])
        wait_until(lambda: site.cluster.master.request(
            "POST", "/v1/getattr", json.dumps({"ino": directory}).encode(),
            {"Content-Type": "application/json"})[0] != 200, "the directory to be destroyed")
        held.write(b"still here")
        os.fsync(held.fileno())
        assert os.pread(held.fileno(), 99, 0) == b"still here"


def test_commands_work_in_the_subtree_and_name_nothing_outside(site):
    credentials = site.token()
    (site.root / "private").mkdir()
    (site.root / "private/secret").write_text("old")
    os.link(site.root / "private/secret", site.team / "shared")
    gfsfs("snapshot", "create", site.root, "above")

    def command(*words, path, status=0):
        return gfsfs(*words, site.cluster.target(f"{site.path}/{path}"), "--credentials",
                     credentials, status=status)

    taken = command("snapshot", "create", path="team").stdout.strip()
    (site.team / "shared").write_text("newer")
    versions = command("versions", path="team/shared").stdout
    assert taken in versions and "above" not in versions
    policy = command("policy", path="team/shared").stdout
    assert "team/shared" in policy and "secret" not in policy
    command("trash", "list", path="team/never")
    for words in ["du"], ["find"], ["ls"], ["versions"], ["trash", "list"], ["snapshot", "list"]:
        there, absent = (command(*words, path=name, status=1).stderr.replace(name, "NAME")
                         for name in ("private", "missing"))
        assert there == absent and "outside" in there


@both_kinds
def test_with_all_mapped_every_local_user_acts_as_the_one(site, kind):
    site.plant("alices", 0o600, ALICE)
    site.plant("roots", 0o644)
    site.plant("shut", 0o700, text=None)
    site.plant("dropbox", 0o733, text=None)
    site.plant("sticky", 0o1777, text=None)
    site.plant("sticky/alices", 0o666, ALICE)
    site.plant("common", 0o666)
    site.plant("granted", 0o600)
    run("setfacl", "-m", f"u:{CAROL}:r", site.team / "granted")
    shutil.copy("/bin/true", site.team / "program")
    (site.team / "program").chmod(0o711)
    inside = site.mount(kind, map="all", uid=CAROL, gid=STAFF)
    for uid in 0, ALICE:
        assert_outcomes(uid, inside, [
            ("umask 077; mkdir -p d/e && echo one >>d/e/f && chmod 400 d/e/f && cat d/e/f", ""),
            ("echo two >d/e/f", "denied"), ("test -r d/e/f -a ! -w d/e/f", ""),
            ("chmod 600 d/e/f && touch -d 2020-01-01 d/e/f && mv d/e/f d/g && ln d/g d/h", ""),
            ("cp -r d copy && rm -r copy d/h", ""), ("./program && touch common", ""),
            ("echo x >dropbox/f && rm dropbox/f", ""), ("ls dropbox", "denied"),
            ("cat granted", ""), ("echo x >>granted", "denied"),
            ("setfattr -n user.x d/g", ""), ("getfattr -n user.x alices", "denied"),
            ("cat program", "denied"), ("cat alices", "denied"), ("echo x >>roots", "denied"),
            ("ls shut", "denied"), ("touch shut/f", "denied"),
            ("touch -d 2020-01-01 common", "not permitted"), ("chmod 777 roots", "not permitted"),
            ("rm -f sticky/alices", "not permitted"), (f"chown {ALICE} d/g", "not permitted"),
            ("mknod null c 1 3", "not permitted")])
        assert owner(site.team / "d/g") == owner(site.team / "d/e") == (CAROL, STAFF)
    assert errno_of(os.setxattr, inside / "d/g", "trusted.x", b"") == errno.EPERM
    gfsfs("sync", inside)
    assert (site.team / "d/g").read_text() == "one\n"


@both_kinds
def test_with_root_mapped_only_root_is_another(site, kind):
    site.plant("alices", 0o600, ALICE)
    site.plant("roots", 0o600)
    site.plant("setuid", 0o4777)
    site.plant("home", 0o755, ALICE, text=None)
    inside = site.mount(kind, map="root", uid=CAROL, gid=STAFF)
    assert_outcomes(0, inside, [
        ("echo x >new && chmod 600 new && cat new && echo x >>setuid", ""),
        ("cat alices", "denied"), ("cat roots", "denied"), ("touch home/f", "denied"),
        ("chmod 666 alices", "not permitted"), ("chown 0 new", "not permitted"),
        ("mknod null c 1 3", "not permitted")])
    assert_outcomes(ALICE, inside, [("cat alices >home/f && chmod 600 home/f", ""),
                                    ("cat new", "denied")])
    assert_outcomes(BOB, inside, [("cat home/f", "denied")])
    gfsfs("sync", inside)
    assert owner(site.team / "new") == (CAROL, STAFF)
    assert owner(site.team / "home/f") == (ALICE, ALICE)
    assert not (site.team / "setuid").stat().st_mode & stat.S_ISUID


def test_a_read_token_mounts_read_only_and_follows_changes(site):
    site.plant("f", 0o666)
    inside = site.mount("rw", "writebehind", role="read")
    assert os.statvfs(inside).f_flag & os.ST_RDONLY
    assert (inside / "f").read_text() == "text"
    (site.team / "f").write_text("changed")
    assert run("flock", "--shared", inside / "f", "cat", inside / "f").stdout == "changed"
    run("mount", "-i", "-o", "remount,rw", inside)
    assert errno_of(open, inside / "f", "w") == errno_of(os.mkdir, inside / "d") == errno.EROFS


def test_a_readers_lock_gives_way_and_its_complaints_count_only_inside(start_cluster):
    cluster = start_cluster(session_timeout="6s")  # the reader gives way after two of these
    whole = cluster.mount()
    (whole / "team").mkdir()
    (whole / "secret").write_text("x")
    whole.remount()  # for a chunk of its own
    (whole / "team/f").write_text("y")
    credentials = cluster.token("read", "/team")
    chunks = {}
    for path in "/secret", "/team/f":
        where = cluster.call("/v1/resolve", path=path)["map"]["chunks"][0]
        chunks[path] = where["chunk"]
        cluster.call("/v1/damage", credentials=credentials, chunk=where["chunk"],
                     server=where["servers"][0])
    wait_until(lambda: f"of chunk {chunks['/team/f']}" in cluster.master.log(), "the complaint")
    assert f"of chunk {chunks['/secret']}" not in cluster.master.log()

    with open(cluster.mount(path="/team", credentials=credentials) / "f", "rb", 0) as reader:
        fcntl.flock(reader, fcntl.LOCK_SH)
        run("flock", whole / "team/f", "true")
        assert errno_of(reader.read) == errno.EIO
        errno_of(reader.close)


def test_an_upload_belongs_to_the_mapped_user(site, scratch):
    site.plant("roots", 0o600)
    (scratch / "file").write_text("sent")
    flags = "--credentials", site.token(map="all", uid=CAROL, gid=STAFF)
    target = site.cluster.target(f"{site.path}/team")
    gfsfs("put", scratch / "file", f"{target}/file", *flags)
    assert owner(site.team / "file") == (CAROL, STAFF)
    assert gfsfs("cat", f"{target}/file", *flags).stdout == "sent"
    assert gfsfs("cat", f"{target}/roots", *flags, status=1).stdout == ""
    gfsfs("append", scratch / "file", f"{target}/roots", *flags, status=1)
    assert (site.team / "roots").read_text() == "text"
