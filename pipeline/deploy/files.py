"""The files that deploying leaves: lists and rules for servers, and its own state."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote

from cellcache.errors import InputError


def file_name(cache: str, suffix: str) -> str:
    """A cache's name may come from a log, and must not lead to another folder."""
    return quote(cache, safe="") + suffix


@contextmanager
def replacing(path: Path, draft_name: str = ".draft") -> Iterator[BinaryIO]:
    """A reader sees the old file or the new one, whole, also after a crash."""
    draft = path.with_name(draft_name)
    try:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_file(path: Path, content: bytes) -> None:
    """In a folder that may be missing, or that other processes write to."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, f".cellcache-{os.getpid()}.part") as stream:
            stream.write(content)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def state_folder(name: str) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "cellcache" / name
