"""gfsfs mirror, between two clusters."""
import errno
import json
import os
import random
import re
import shutil
import signal
import stat
import time

import pytest

from harness import Background, Process, Refusal, errno_of, gfsfs, program, run, wait_until
from harness.cluster import unless_busy
from mirroring import IMMUTABLE, History, acl, descriptor, exact_picture, set_flags
from recovering import ALICE, as_user, assert_sound, plant, report

MIB = 1 << 20


class Site:
    def __init__(self, cluster, name):
        self.cluster = cluster
        self.root = cluster.mount().path
        self.tree = self.root / name
        self.target = cluster.target(f"/{name}")

    def snapshots(self):
        return [row["name"] for row in report("snapshot", "list", self.target)["snapshots"]]

    def picture(self, snapshot=None):
        return exact_picture(self.tree / ".snapshots" / snapshot if snapshot else self.tree)

    def ends(self):
        return self.cluster.status()["mirrors"]

    def metric(self, name):
        page = self.cluster.master.request("GET", "/metrics")[1].decode()
        return float(re.search(rf"(?m)^{re.escape(name)} (.*)", page)[1])


@pytest.fixture
def near(start_cluster):
    site = Site(start_cluster(chunkservers=1, copies=1, trash_time="1h"), "data")
    site.tree.mkdir()
    return site


@pytest.fixture
def far(start_cluster):
    """Going back waits for the credit of a command that was killed, until its session ends."""
    return Site(start_cluster(chunkservers=1, copies=1, trash_time="1h", session_timeout="8s"),
                "copy")


def mirror(source, destination, *options):
    """Runs a round, and checks that it has left the two equal."""
    outcome = report("mirror", source.target, destination.target, *options)
    assert destination.picture(outcome["round"]) == destination.picture() == source.picture()
    return outcome


def refusal(*arguments, status=1):
    return gfsfs("mirror", *arguments, status=status).stderr


def start(scratch, *arguments):
    command = Process("gfsfs mirror", scratch / "mirror.log")
    command.launch([program("gfsfs"), "mirror", *arguments])
    return command


def interrupt(near, far, scratch, page):
    """Stops a round when it is about to send this page, and returns the request."""
    proxy = far.cluster.proxy()
    held = proxy.hold_request("/v1/mirrors/send",
                              where=lambda request: request["op"]["page"]["number"] == page)
    command = start(scratch, near.target, f"{proxy.address}:/copy")
    held.wait()
    command.send(signal.SIGTERM)
    assert command.wait() == -signal.SIGTERM
    return held


def test_everything_arrives_exactly_and_later_rounds_send_only_the_difference(near, far):
    tree = plant(near.tree)
    (tree / "image").write_bytes(os.urandom(3 * MIB))
    os.link(tree / "image", tree / "sub/image")
    os.mknod(tree / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    os.setxattr(tree / "sub", "system.posix_acl_default", acl(ALICE, 5))
    gfsfs("put", tree / "text", near.target + "/summed")
    set_flags(tree / "sub/deep", IMMUTABLE)
    assert mirror(near, far, "--verify")["bytes"] < 3.5 * MIB
    for name in "text", "sub":
        assert len({run("stat", "-c", "%w %x %y %z", site.tree / name).stdout
                    for site in (near, far)}) == 1
    assert report("ls", far.target + "/summed")["entries"][0]["sha256"]

    os.rename(tree / "sub", tree / "empty/moved")
    os.rename(tree / "image", tree / "text")
    assert mirror(near, far)["bytes"] == 0
    with descriptor(tree / "text", os.O_WRONLY) as fd:
        for page in 3, 100, 700:
            os.pwrite(fd, b"x" * 4096, page * 4096)
    changed = mirror(near, far)
    assert changed["bytes"] == 3 * 4096
    idle = mirror(near, far)
    assert (idle["changed"], idle["round"]) == (False, changed["round"])
    assert near.snapshots() == [changed["round"]] and len(far.snapshots()) == 3
    assert_sound(far.cluster)


@pytest.mark.plain
def test_the_history_outlasts_the_source_and_other_snapshots_stay(near, far):
    rounds = []
    gfsfs("snapshot", "create", near.target, ".restored")
    for number in range(3):
        (near.tree / "file").write_text(str(number))
        rounds.append(mirror(near, far, "--keep", 3)["round"])
        if number == 0:
            gfsfs("snapshot", "create", far.target, "mirror-by-hand")
    (near.tree / "file").unlink()
    rounds += {mirror(near, far, "--keep", 3)["round"] for _ in range(4)}
    assert far.snapshots() == ["mirror-by-hand", *rounds[1:]]
    assert (far.tree / ".snapshots" / rounds[2] / "file").read_text() == "2"
    for site in near, far:
        assert "a mirror goes on from" in gfsfs("snapshot", "delete", site.target, rounds[-1],
                                                status=1).stderr
    assert "no such mirror" in refusal("forget", near.target, "elsewhere:/")
    gfsfs("mirror", "forget", near.target, far.target)
    assert (near.snapshots(), near.ends()) == ([".restored"], [])
    assert "--rollback" in refusal(near.target, far.target)


@pytest.mark.parametrize("options", [[], ["writebehind"]])
def test_the_destination_refuses_other_writers_until_it_is_promoted(near, far, options):
    plant(near.tree)
    latest = mirror(near, far)["round"]
    root = far.cluster.mount(*options).path
    tree = root / "copy"
    (root / "own").write_text("x")

    def append():
        with descriptor(tree / "text", os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"x")
            os.fsync(fd)

    for attempt in [(append,), (os.mkdir, tree / "sub/new"), (os.unlink, tree / "two"),
                    (os.truncate, tree / "text", 0), (os.chmod, tree, 0o777),
                    (os.setxattr, tree / "text", "user.x", b""), (os.rename, tree, root / "x"),
                    (os.rename, tree / "sub", root / "x"), (os.rename, root / "own", tree / "x"),
                    (os.link, tree / "text", root / "x")]:
        assert errno_of(*attempt) == errno.EROFS, attempt
    for command in (["put", root / "own", far.target + "/x"], ["snapshot", "restore", tree, latest],
                    ["snapshot", "create", tree / "sub"]):
        assert "mirror" in gfsfs(*command, status=1).stderr
    assert far.picture() == near.picture()

    assert latest in gfsfs("mirror", "promote", far.target).stdout
    append()
    assert "not the destination" in refusal("promote", far.target)
    assert "--rollback can undo" in refusal(near.target, far.target)


@pytest.mark.plain
def test_what_would_destroy_data_is_refused_with_the_reason(near, far, start_cluster, scratch):
    (far.root / "full").mkdir()
    (far.root / "full/file").touch()
    assert "not empty" in refusal(near.target, far.cluster.target("/full"))
    assert "no round in common" in refusal(near.target, far.cluster.target("/full"), "--rollback")
    assert "cannot create" in refusal(near.target, far.cluster.target("/no/such"))
    assert "cannot create" in refusal(near.target, far.root / "no/such")
    assert "inside the source" in refusal(near.target, near.target)
    assert "is for one round" in refusal("a", "b", "--rollback", "--every", "1m", status=2)
    assert "only root" in refusal(near.target, far.cluster.target("/full"), "--credentials",
                                  credentials_for(scratch, near.cluster.token("write"),
                                                  far.cluster.token("write", map="all",
                                                                    uid=ALICE, gid=ALICE)))
    (near.tree / "sub").mkdir()
    mirror(near, far)
    assert "promote it first" in refusal(far.target, near.target, "--rollback")
    assert "inside the destination" in refusal(near.target, far.target + "/sub")
    assert "another directory" in refusal(near.target + "/sub", far.target)
    stranger = start_cluster(chunkservers=0)
    assert "another cluster" in refusal(stranger.target(), far.target)
    assert far.picture() == near.picture()


def credentials_for(scratch, *tokens):
    folder = scratch / "credentials"
    folder.mkdir()
    for token in tokens:
        shutil.copy(token, folder / f"{token.id}.credentials")
    return folder


def test_tokens_for_the_two_directories_are_enough_and_see_no_other_mirror(near, far, scratch):
    plant(near.tree)
    far.tree.mkdir()
    (far.root / "else").mkdir()
    mirror(near, far, "--credentials", credentials_for(
        scratch, near.cluster.token("write", "/data"), far.cluster.token("write", "/copy")))
    status = far.cluster.call("/v1/status", credentials=far.cluster.token("read", "/else"))
    assert status["mirrors"] == [] and len(far.ends()) == 1
    assert "credentials of your own" in as_user(ALICE, scratch, "mirror", "promote", far.tree,
                                                status=1).stderr


def test_a_round_resumes_and_the_run_that_it_replaced_can_do_nothing(near, far, scratch):
    (near.tree / "large").write_bytes(os.urandom(5 * MIB))
    held = interrupt(near, far, scratch, page=3)
    assert "first round is not complete" in refusal("promote", far.target)
    expected = near.picture()
    (near.tree / "later").touch()
    outcome = report("mirror", near.target, far.target)
    assert outcome["resumed"] and outcome["bytes"] <= 3 * MIB and far.picture() == expected
    with pytest.raises(Refusal, match="has taken over"):
        far.cluster.call("/v1/mirrors/send", held.wait())
    mirror(near, far)


def test_promotion_undoes_half_a_round_and_going_back_sends_only_what_differs(near, far, scratch):
    tree = plant(near.tree)
    (tree / "image").write_bytes(os.urandom(4 * MIB))
    set_flags(tree / "sparse", IMMUTABLE)
    mirror(near, far)
    complete = near.picture()
    set_flags(tree / "sparse", 0)
    os.rename(tree / "sparse", tree / "sub/sparse")
    set_flags(tree / "sub/sparse", IMMUTABLE)
    os.rename(tree / "sub", tree / "renamed")
    with descriptor(tree / "image", os.O_WRONLY) as fd:
        os.write(fd, os.urandom(3 * MIB))
    interrupt(near, far, scratch, page=2).drop()
    assert far.picture() != complete
    unsent = near.picture()

    gfsfs("mirror", "promote", far.target)
    assert far.picture() == complete
    (far.tree / "meanwhile").write_text("12345")
    assert "--rollback can undo" in refusal(far.target, near.target)
    back = mirror(far, near, "--rollback")
    assert back["bytes"] == 5 and near.picture(back["kept_as"]) == unsent
    assert [end["role"] for end in near.ends() + far.ends()] == ["destination", "source"]

    gfsfs("mirror", "promote", near.target)
    (tree / "home again").write_text("123")
    assert mirror(near, far, "--rollback")["bytes"] == 3
    for site in near, far:
        assert_sound(site.cluster)


def test_going_back_parts_files_from_their_hard_links_to_outside(near, far):
    for name in "before", "since":
        (near.tree / name).write_text("original")
    os.link(near.tree / "before", near.tree / "twin")
    os.link(near.tree / "before", near.root / "before")
    report("mirror", near.target, far.target)
    os.link(near.tree / "since", near.root / "since")
    gfsfs("mirror", "promote", far.target)
    for name in "before", "since":
        (far.tree / name).write_text("far")
        os.chmod(far.tree / name, 0o600)
    mirror(far, near, "--rollback")
    assert os.path.samefile(near.tree / "before", near.tree / "twin")
    for name in "before", "since":
        with open(near.root / name, "a") as outside:
            outside.write(" and more")
        assert (near.root / name).read_text() == "original and more"
    os.rename(far.tree / "since", far.tree / "renamed")
    mirror(far, near)
    assert_sound(near.cluster)


@pytest.mark.plain
def test_both_clusters_show_the_lag_and_say_when_it_is_too_long(near, far, scratch):
    (near.tree / "file").write_text("x")
    mirror(near, far, "--max-lag", "1s")
    for site, role, other in (near, "source", far), (far, "destination", near):
        wait_until(lambda: site.ends()[0]["late"])
        shown = gfsfs("status", site.target, status=1).stdout
        assert "1 mirror is late" in shown and other.target in shown
        assert site.metric(f'gfsfs_cluster_late_mirrors{{role="{role}"}}') == 1
        assert site.metric(f'gfsfs_cluster_mirror_lag_seconds{{role="{role}"}}') >= 1

    far.cluster.master.kill()
    began = time.monotonic()
    command = start(scratch, near.target, far.target, "--every", "1s", "--timeout", "5s", "--json")
    (near.tree / "later").touch()
    far.cluster.master.start()
    wait_until(lambda: command.log().count('"round"') > 1 and (far.tree / "later").exists())
    command.kill()
    for site in near, far:
        end, = site.ends()
        assert not end["late"] and end["lag_ms"] <= 1000 * (time.monotonic() - began)


@pytest.mark.plain
def test_the_rate_limit_holds_and_a_terminal_shows_progress(near, far):
    (near.tree / "file").write_bytes(bytes(MIB))
    shown = run("script", "-qec", f"{program('gfsfs')} mirror {near.target} {far.target} "
                "--rate 1MiB --json", "/dev/null").stdout
    assert "of 1.0 MiB" in shown
    assert json.loads(shown[shown.index("{"):])["took_ms"] >= 850


def make_comb(path):
    """It has more extents than one operation cuts."""
    with descriptor(path, os.O_WRONLY | os.O_CREAT) as fd:
        for number in range(2200):
            os.pwrite(fd, b"x", 2 * number)


@pytest.mark.parametrize("then", ["promote", pytest.param("resume", marks=pytest.mark.plain)])
def test_a_first_page_that_fails_after_it_has_cut_a_file_is_a_round_under_way(near, far, then):
    make_comb(near.tree / "comb")
    mirror(near, far)
    complete = (far.tree / "comb").read_bytes()
    gfsfs("quota", far.target, "--files", 1)
    os.truncate(near.tree / "comb", 1)
    (near.tree / "one too many").touch()
    assert "quota" in refusal(near.target, far.target)
    if then == "promote":
        gfsfs("mirror", "promote", far.target)
        assert (far.tree / "comb").read_bytes() == complete
    else:
        gfsfs("quota", far.target, "--files", 2)
        assert mirror(near, far)["resumed"]


def test_a_destinations_quotas_and_flags_judge_only_what_stays(near, far):
    far.tree.mkdir()
    gfsfs("quota", far.target, "--bytes", 300_000)
    gfsfs("quota", far.target, "--user", 0, "--bytes", 1)
    gfsfs("quota", far.target, "--user", ALICE, "--bytes", 250_000)
    (near.tree / "file").touch()
    os.chown(near.tree / "file", ALICE, ALICE)
    set_flags(near.tree, IMMUTABLE)
    for _ in range(2):
        (near.tree / "file").write_bytes(os.urandom(250_000))
        mirror(near, far)
    assert report("quota", far.target, "--user", ALICE)["quota"]["bytes"] == 250_000
    (near.tree / "file").write_bytes(os.urandom(250_001))
    assert f"user {ALICE} in /copy has a quota" in refusal(near.target, far.target)
    assert_sound(far.cluster)


@pytest.mark.plain
def test_a_round_by_hand_keeps_the_history_and_the_alert_of_the_service(near, far):
    for number in range(26):
        (near.tree / str(number)).touch()
        gfsfs("mirror", near.target, far.target, "--keep", 100, "--max-lag", "1h")
    (near.tree / "by hand").touch()
    mirror(near, far)
    assert len(far.snapshots()) == 26
    assert [end["max_lag_ms"] for end in near.ends() + far.ends()] == [3600_000] * 2


def test_forgetting_a_destination_that_was_replaced_spares_its_successor(near, far):
    mirror(near, far)
    gfsfs("mirror", "forget", far.target)
    far.tree.rename(far.root / "former")
    mirror(near, far)
    gfsfs("mirror", "forget", near.target, far.target)
    assert len(near.ends()) == 1 and not mirror(near, far)["changed"]


@pytest.mark.plain
def test_more_files_than_a_page_has_and_more_extents_than_one_operation_cuts(near, far):
    root = near.cluster.mount("writebehind").path
    (root / "data/many").mkdir()
    for number in range(300):
        (root / f"data/many/{number}").write_text(str(number))
    make_comb(root / "data/comb")
    mirror(near, far)
    os.truncate(near.tree / "comb", 1)
    os.rename(near.tree / "many", near.root / "gone")
    mirror(near, far)
    assert_sound(far.cluster)


@pytest.mark.soak
def test_the_longest_names_paths_and_xattrs_fit_in_pages(near, far):
    for number in range(300):
        (near.tree / os.fsdecode(b"%03d" % number + b"\xff" * 252)).symlink_to("\x01" * 4095)
    heavy = near.tree / "heavy"
    heavy.touch()
    for number in range(1000):
        if errno_of(os.setxattr, heavy, f"user.{number}", os.urandom(60_000)):
            break
    mirror(near, far)
    fd = os.open(near.tree, os.O_RDONLY)
    for _ in range(1500):
        os.mkdir(b"\xff" * 255, dir_fd=fd)
        above, fd = fd, os.open(b"\xff" * 255, os.O_RDONLY, dir_fd=fd)
        os.close(above)
    for name in "first", "second":
        os.mkdir(name, dir_fd=fd)
        gfsfs("mirror", near.target, far.target)
    os.close(fd)
    assert run("find", far.tree, "-name", "second", "-printf", "%d").stdout == "1501"


def disturb(dice, near, far, scratch):
    """At some request of a round, kills one of the programs or cuts a link."""
    site = dice.choice([near, far, far])
    proxies = {each: each.cluster.proxy() for each in (near, far)}
    skipped = iter(range(dice.randrange(6 if site is far else 4), -1000, -1))
    rule = getattr(proxies[site], dice.choice(["hold_request", "hold_reply", "duplicate"]))(
        containing='"actor"', where=lambda request: next(skipped) <= 0)
    command = start(scratch, f"{proxies[near].address}:/data", f"{proxies[far].address}:/copy",
                    "--keep", 1000, "--rate", dice.choice(["200KiB", "1GiB"]), "--timeout", "3s")
    wait_until(lambda: rule.requests or not command.running)
    victim = dice.choice([command, command, site.cluster.master, *site.cluster.chunkservers,
                          proxies[site]])
    if victim is proxies[site]:
        victim.cut()
    elif victim is not command:
        victim.restart()
    elif command.running:
        command.kill()
    dice.choice([rule.release, rule.drop])()
    if victim is not command or command.status != -9:
        assert command.wait(120) in (0, 1)
    for proxy in proxies.values():
        proxy.cut()


def begin_run(near, far):
    source = {"cluster": near.cluster.status()["cluster"], "ino": os.stat(near.tree).st_ino}
    request = {"ino": os.stat(far.tree).st_ino,
               "op": {"run": os.urandom(8).hex(), "begin": {"source": source}}}
    # A master that has restarted first waits for the session of a command that was killed.
    wait_until(lambda: unless_busy(far.cluster, "/v1/mirrors/change", request), "a run to begin")


@pytest.mark.plain
@pytest.mark.timeout(3600)
def test_random_histories_arrive_through_kills_of_either_side(near, far, scratch, soak):
    seed = int(os.environ.get("TEST_SEED", 1)) if soak else 1
    (near.root / "outside").mkdir()
    history, dice = History(seed, near.tree, near.root / "outside"), random.Random(seed)
    history.advance(40)
    first = mirror(near, far, "--keep", 1000)["round"]
    expected = {first: near.picture()}
    for site in near, far:
        gfsfs("quota", site.target, "--default-user", "--bytes", "1GiB")
    for number in range(int(os.environ.get("TEST_ROUNDS", 150)) if soak else 5):
        history.advance(12)
        gfsfs("snapshot", "create", near.root, str(number))  # so that a round spans several layers
        history.advance(13)
        if number > 0 and dice.random() < 0.7:
            gfsfs("snapshot", "delete", near.root, str(number - 1))
        writer = Background(history.advance, 5)
        disturb(dice, near, far, scratch)
        writer.result(120)
        # A request that was held up may still arrive, unless a later run has begun.
        begin_run(near, far)
        latest = far.ends()[0]["round"]
        if latest not in expected:
            expected[latest] = near.picture(latest)
        assert far.picture(latest) == expected[latest]
        if dice.random() < 0.2:
            gfsfs("mirror", "promote", far.target)
            assert far.picture() == expected[latest]
            (far.tree / "stray").touch()
            expected[mirror(near, far, "--rollback", "--keep", 1000)["round"]] = near.picture()
    report("mirror", near.target, far.target, "--keep", 1000)
    mirror(near, far, "--keep", 1000)
    for name in expected.keys() & set(far.snapshots()):
        assert far.picture(name) == expected[name]
    assert_sound(far.cluster)
