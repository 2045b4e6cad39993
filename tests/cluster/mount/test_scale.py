"""Much data and many names, in bounded memory. --soak has the full sizes."""
import os

from harness import gfsfs, run, shell
from stalling import STEADY, ask

MIB = 1 << 20
WRITE_BUFFER = 1024 * 4092


def is_sanitized(process):
    with open(f"/proc/{process.pid}/maps") as maps:
        return "libasan" in maps.read()


def test_a_tree_and_a_large_file_survive_killing_every_server(cluster, scratch, soak):
    tree = "/usr/include" if soak else "/usr/include/asm-generic"
    shell(f"head -c {2048 if soak else 80}M /dev/urandom > $S/big", S=scratch)
    writer, reader = cluster.mount(), cluster.mount()
    run("cp", "-r", tree, writer / "tree", timeout=3000)
    run("cp", scratch / "big", writer / "big", timeout=3000)

    def compare():
        run("diff", "-r", "--no-dereference", tree, reader / "tree", timeout=3000)
        run("cmp", scratch / "big", reader / "big", timeout=3000)
        peaks = {process.name: process.peak_memory() for process in cluster.processes
                 if not is_sanitized(process)}
        print({name: f"{peak // MIB} MiB" for name, peak in peaks.items()})
        assert all(peak < 512 * MIB for peak in peaks.values())

    compare()
    for server in cluster.servers:
        server.kill()
    for server in cluster.servers:
        server.start()
    reader.remount()
    compare()


def test_a_large_file_costs_one_extent_a_chunk(start_cluster):
    cluster = start_cluster(chunk_size="8MiB", **STEADY)
    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    with open(mount / "f", "wb", buffering=0) as file:
        file.write(os.urandom(20 * MIB))
    extents = cluster.call("/v1/extents", ino=(mount / "f").stat().st_ino)["inodes"][0]["extents"]
    buffers = {(extent.get("offset", 0), extent["length"]) for _, body in list(proxy.seen)
               for op in body.get("ops", []) for extent in op.get("commit", {}).get("extents", [])}
    # A buffer that a slow machine had to send half full ends an extent early.
    early = sum(length < WRITE_BUFFER for _, length in sorted(buffers)[:-1])
    chunks = len({extent["chunk"] for extent in extents})
    assert chunks <= 4 + early and len(extents) <= chunks + early


def test_a_file_of_very_many_extents_is_cut_in_steps(start_cluster):
    cluster = start_cluster(**STEADY)
    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    piece = b"x\0"
    size = len(piece) << 14  # four steps' worth
    fd = os.open(mount / "f", os.O_RDWR | os.O_CREAT)

    def copy(source, target, start, offset, length):
        done = 0
        while done < length:
            done += os.copy_file_range(source, target, length - done, start + done, offset + done)

    def steps(operation, action):
        seen = len(proxy.seen)
        action()
        return len({op["seq"] for _, body in proxy.seen[seen:]  # a retry has the same number
                    for op in body.get("ops", []) if operation in op})

    os.write(fd, piece)
    while (length := os.fstat(fd).st_size) < 2 * size:
        copy(fd, fd, 0, length, length)
    punch = ("fallocate", "--punch-hole", "--offset", "1", "--length", str(size - 1), mount / "f")
    assert steps("fallocate", lambda: run(*punch)) == 4
    assert steps("clone", lambda: copy(fd, fd, 2, size, size // 2)) == 2
    assert steps("setattr", lambda: os.ftruncate(fd, size * 3 // 2 + 1)) == 2
    os.close(fd)
    assert (cluster.mount() / "f").read_bytes() == b"x" + bytes(size * 3 // 2 - 1) + b"x"
    gfsfs("fsck", mount)


def test_a_huge_directory_is_listed_a_page_at_a_time(cluster, soak):
    count = 1_000_000 if soak else 12_000
    session = "51"
    ask(cluster, "/v1/sessions/open", session=session, protocol=1)
    for first in range(0, count, 4000):
        ask(cluster, "/v1/change", session=session, quiet=True, floor=first + 1, ops=[
            {"seq": i + 1, "create": {"parent": 1, "name": f"file-{i}", "mode": 0o100644}}
            for i in range(first, first + 4000)])
        cluster.call("/v1/sessions/poll", session=session)
    ask(cluster, "/v1/sessions/close", session=session)
    mount = cluster.mount("metadata_cache=1MiB")
    before = mount.counters().master_requests
    with os.scandir(mount) as entries:
        names = {next(entries).name}
        assert mount.counters().master_requests - before <= 3
        (mount / "file-7").write_text("served meanwhile")
        names.update(entry.name for entry in entries)
    assert names == {f"file-{i}" for i in range(count)}
    assert mount.counters().cached_bytes <= MIB
    assert is_sanitized(mount) or mount.peak_memory() < 64 * MIB
