"""Disks that are slow, or hang, for as long as a test wants."""
import os
from pathlib import Path
from typing import Optional

from harness import Server, run

FOR_EVER = 10**9


class Lag:
    """Takes effect at the server's next start. As a context, it ends any lag on leaving."""

    def __init__(self, server: Server) -> None:
        library = server.folder.parent / "lagging_disk.so"
        if not library.exists():
            run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("lagging_disk.c"))
        self.server = server
        self.file = server.folder / "lag"
        asan = os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"
        server.prefix = ["env", f"LD_PRELOAD={library}", f"LAG_FILE={self.file}",
                         f"ASAN_OPTIONS={asan}"]

    def set(self, ms: int, folder: Optional[Path] = None) -> None:
        """Of each read and flush in that data folder, or else in any."""
        self.file.with_suffix(".new").write_text(f"{ms}{folder or self.server.folder}/")
        self.file.with_suffix(".new").rename(self.file)

    def __enter__(self) -> "Lag":
        return self

    def __exit__(self, *exception: object) -> None:
        self.file.unlink(missing_ok=True)
