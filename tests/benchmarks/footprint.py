"""The disk that one-byte files take on the chunkservers."""
import rig

FILES = 1000
COPIES = 3


def main() -> None:
    with rig.scratch() as root, rig.cluster(root / "gfsfs") as cluster:
        def used() -> int:
            return sum(path.stat().st_blocks * 512 for server in cluster.chunkservers
                       for path in (server.data / "chunks").rglob("*"))

        for number, option in enumerate(["", "writebehind"]):
            before = used()
            mount = cluster.mount(option)
            for i in range(FILES):
                (mount / f"{number}-{i}").write_bytes(b"x")
            mount.unmount()
            print(f"{option or 'default'}: {(used() - before) / FILES / COPIES:,.0f} bytes a copy, "
                  "before any compaction")


if __name__ == "__main__":
    main()
