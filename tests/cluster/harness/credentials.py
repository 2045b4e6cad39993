"""Credentials files, and the folder in which the programs under test find them.

GFSFS_CREDENTIALS names that folder. It has the admin's file of every master that a test has
started, so a command needs no flag. To act as someone else, name their file.
"""
import base64
import hashlib
import json
from pathlib import Path
from typing import Any

from .launcher import link


class Credentials:
    """A file as it was when this was made. Stands for its path too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = path.read_text()
        self.token = self.text.partition("token: ")[2].partition("\n")[0]
        self.claims: dict[str, Any] = json.loads(
            base64.urlsafe_b64decode(self.token.split(".")[1] + "=="))
        self.id: str = self.claims["jti"]
        self.headers = bearer(self.token)
        self.env = {"GFSFS_CREDENTIALS": str(path)}

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)


def bearer(token: str) -> dict[str, str]:
    return {"Authorization": f"Bearer {token}"}


def _link_to(path: Path) -> Path:
    return link.credentials / hashlib.sha256(bytes(path)).hexdigest()[:16]


def publish(path: Path) -> None:
    """The file need not exist yet."""
    if not _link_to(path).is_symlink():
        _link_to(path).symlink_to(path)


def withdraw(path: Path) -> None:
    _link_to(path).unlink(missing_ok=True)
