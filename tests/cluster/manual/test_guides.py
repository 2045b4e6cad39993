"""The guides, followed word for word on one cluster, as a new administrator would.

An `sh` block must succeed. Each command of a `console` block must also print what the page shows,
apart from numbers, ids and units; a line "..." stands for any lines.
"""
import re

import pytest
import yaml

from harness import run, wait_until
from manual.machines import Site
from manual.pages import DOCS, GUIDES, blocks

ID = re.compile(r"\b[0-9a-f]{16}\b")
MACHINES = ["store1", "store2", "store3", "store4", "client1", "far1"]
# The other guides do not depend on each other, and come between these.
FIRST = ["first-cluster", "keys", "mounting", "access"]
LAST = ["servers", "recovery", "backups", "failover", "erasure-coding", "tiers"]

# Blocks that hold this text are only parsed. release/test_packages.py runs the first three.
NOT_RUN = ["packaging/build-debs", "--only-upgrade", "apt-get purge", "cryptsetup"]
# These report a state that takes a moment to come about, so a reader would run them again.
REPEATED = re.compile(r"gfsfs (status|config|fsck|forget|snapshot list|where|handover) |curl "
                      r"|gfsfs keys \S+$")

# This guide shows a master in the foreground, which the reader stops with Ctrl-C.
RECOVERY = "\n".join(re.findall(r"(?m)^# ((?:install|runuser) .*)",
                                (DOCS / "guides/recovery.md").read_text()))

# What a guide takes for granted: the machine, and the commands that bring it about.
GIVEN = {
    "mounting": ("client1", """echo 'PRUNEFS="NFS afs"' >/etc/updatedb.conf"""),
    "migrating": ("store1", """mkdir -p /mnt/old/d; echo x >/mnt/old/d/f; ln /mnt/old/d/f /mnt/old/g
                               setfacl -m u:1000:r /mnt/old/g; chown 1001 /mnt/old/d"""),
    "mirror": ("far1", """
        printf '%s\\n' 'data: /var/lib/gfsfs/master' 'listen: 0.0.0.0:7700' 'copies: 1' \
            >/etc/gfsfs/master.yaml
        systemctl start gfsfs-master
        install -m 600 /var/lib/gfsfs/master/credentials /etc/gfsfs/admin.credentials
        gfsfs token far1:/ --role server --output /etc/gfsfs/server.credentials
        gfsfs-chunkd --data /srv/chunks --master far1 --listen 0.0.0.0:7701 --advertise far1 \
            >/dev/null 2>&1 &
    """),
    "recovery": ("store1", """
        cp /var/lib/gfsfs/master/credentials admin.credentials
        until gfsfs status store1:/ --json | grep -Eq '"behind_ms": ?0\\b'; do sleep 0.1; done
        systemctl stop gfsfs-master; rm -r /var/lib/gfsfs/master
    """),
    "training-data": ("store1", "mkdir /srv/images; echo pixels >/srv/images/1.png"),
    "erasure-coding": ("store1", """
        for n in $(seq 4 10); do
            gfsfs-chunkd --data /srv/more$n --master store1,store2,store3 --host store$n \
                --label $( ((n < 7)) && echo ssd || echo hdd) \
                --listen 0.0.0.0:0 --advertise store1 >/dev/null 2>&1 &
        done
        until (($(gfsfs status /mnt/gfsfs | grep -c ' live .* store') == 10)); do sleep 0.1; done
    """),
}
# What a guide claims in its text.
THEN = {
    "mounting": ("client1", """cmp /bin/bash /mnt/gfsfs/bash; . /etc/updatedb.conf
                               test "$PRUNEFS" = "$(findmnt -no FSTYPE /mnt/gfsfs) NFS afs" """),
    "access": ("store1", "gfsfs ls store1:/ --credentials team.credentials 2>&1 | grep revoked"),
    "home-directories": ("client1", """
        setpriv --reuid 1000 --regid 1000 --clear-groups env HOME=/home/ann bash -euc '
            cd; echo text >notes; gfsfs quota ~; gfsfs versions notes | grep current
            rm notes; gfsfs trash restore notes; grep text notes
            ! gfsfs snapshot schedule /home --off'
        gfsfs snapshot list /mnt/gfsfs/home | grep 'taken every'
    """),
    "backup-target": ("client1", """
        ! gfsfs snapshot schedule store1:/backups --off --credentials /etc/gfsfs/backups.credentials
        gfsfs snapshot list /mnt/gfsfs/backups | grep 'taken every'
    """),
    "servers": ("store1", """
        gfsfs disk add /mnt/gfsfs store2 /srv/disk2/gfsfs
        until gfsfs status /mnt/gfsfs; do sleep 0.1; done
    """),
    "recovery": ("store1", f"""
        {RECOVERY} >log 2>&1 &
        until gfsfs status store1:/; do kill -0 $!; done
        grep 'recovered .* inodes' log
        kill -INT $(cat /proc/$!/task/$!/children); wait $!
        systemctl start gfsfs-master; cmp /bin/bash /mnt/gfsfs/bash
    """),
    "mirror": ("store1", """
        gfsfs put /bin/ls store1:/work/later; systemctl restart gfsfs-mirror@work
        until gfsfs cat far1:/work/later | cmp - /bin/ls; do sleep 0.1; done
        systemctl stop gfsfs-mirror@work; gfsfs mirror forget store1:/work
        gfsfs cat far1:/work/report | grep 'written at the second site'
        rm /etc/gfsfs/far.credentials
    """),
    "zones": ("store1", """
        cp /bin/ls /mnt/gfsfs/company/; gfsfs policy /mnt/gfsfs/company lag=0
        until gfsfs where /mnt/gfsfs/company/ls | grep store3; do sleep 0.1; done
        gfsfs policy /mnt/gfsfs/company inherit
    """),
    "backups": ("store1", "cmp /bin/bash /mnt/gfsfs/bash; test -s /srv/offsite/src/main.c"),
    "failover": ("store3", "cp /bin/ls /mnt/gfsfs/; cmp /bin/bash /mnt/gfsfs/bash"),
}
# What later guides do not expect: the machines, and the commands that take it back.
UNDONE = {
    "zones": (["store1", "store2", "store3"],
              "sed -i /^zone:/d /etc/gfsfs/chunkd.yaml; systemctl restart gfsfs-chunkd"),
}


def outline(text):
    text = re.sub(r"\d+(\.\d+)*", "N", ID.sub("N", re.sub(r"Z-[0-9a-f]{8}\b", "Z", text)))
    text = re.sub(r"\bN ?([KMGT]iB|B|m?s)\b", "N UNIT", text)
    return "".join(" ".join(line.split()) + "\n" for line in text.splitlines())


def is_as_shown(output, shown):
    pattern = "(?:.*\n)*".join(map(re.escape, outline(shown).split("...\n")))
    return re.fullmatch(pattern, outline(output)) is not None


class Reader:
    def __init__(self, site):
        self.site = site
        self.ids = {}  # an id that a page shows for a token, and the real one

    def type(self, command, shown):
        typed = ID.sub(lambda found: self.ids[found[0]], command)
        results = []

        def works():
            results.append(result := self.site.shell("store1", typed, status=None))
            return result.returncode == 0 and is_as_shown(result.stdout, shown)

        try:
            wait_until(lambda: works() or not REPEATED.match(command), command)
        finally:
            status, output, _ = results[-1]
            assert status == 0 and is_as_shown(output, shown), f"$ {command}\n{output}"
        if command.startswith("gfsfs token") and "..." not in shown:
            self.ids.update(zip(ID.findall(shown), ID.findall(output)))

    def follow(self, page):
        if page.stem in GIVEN:
            self.site.shell(*GIVEN[page.stem])
        for block in blocks(page):
            if block.language == "console":
                for command, shown in block.exchanges():
                    self.type(command, shown)
            elif block.language == "yaml":
                assert all(yaml.safe_load_all(block.text))
            elif any(text in block.text for text in NOT_RUN):
                run("bash", "-nc", block.text)
            elif block.language != "text":
                for machine in block.machines or ["store1"]:
                    self.site.shell(machine, block.text)
        if page.stem in THEN:
            self.site.shell(*THEN[page.stem])
        machines, script = UNDONE.get(page.stem, ([], ""))
        for machine in machines:
            self.site.shell(machine, script)


@pytest.fixture
def site(scratch):
    made = Site(scratch, MACHINES)
    try:
        made.start()
        yield made
    finally:
        print(made.logs())
        made.close()


@pytest.mark.plain
def test_the_guides_work_as_written(site):
    pages = {page.stem: page for page in GUIDES}
    assert {*GIVEN, *THEN, *UNDONE} <= pages.keys()
    reader = Reader(site)
    for name in FIRST + sorted(pages.keys() - {*FIRST, *LAST}) + LAST:
        print(f"Following {pages[name].relative_to(DOCS)}")
        reader.follow(pages[name])


def test_output_must_match_in_all_but_its_figures():
    assert is_as_shown("a  12.5 MiB\nb\nc 0123456789abcdef\n", "a 3 B\n...\nc fedcba9876543210\n")
    assert not is_as_shown("is not healthy\n", "is healthy\n")
    assert not is_as_shown("a warning\n", "")


def test_the_guides_stay_short():
    assert sum(len(page.read_text().split()) for page in GUIDES) < 12000
