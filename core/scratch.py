"""Where libraries keep their caches for an account that has no home, such as a proxy's."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def private_folder(name: str) -> Path:
    """A folder that only this account can write to. It lasts as long as temporary files do."""
    folder = _root() / name
    folder.mkdir(exist_ok=True)
    return folder


@cache
def _root() -> Path:
    root = Path(tempfile.gettempdir(), f"cellcache-{os.getuid()}")
    with suppress(OSError):
        root.mkdir(mode=0o700, exist_ok=True)
        found = root.lstat()
        # Cached code is executed, so a folder that someone else put there must not be used.
        if found.st_uid == os.getuid() and found.st_mode & 0o170077 == stat.S_IFDIR:
            return root
    root = Path(tempfile.mkdtemp(prefix="cellcache-"))
    atexit.register(shutil.rmtree, root, ignore_errors=True)
    return root


def stand_in_for_home() -> None:
    """Without a home to write to, send every library's cache and settings to a private folder."""
    if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111 (Path's may raise)
        for kind in ("cache", "config"):
            os.environ.setdefault(f"XDG_{kind.upper()}_HOME", str(private_folder(kind)))
