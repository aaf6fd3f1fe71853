"""The files that deploying leaves: lists and rules for servers, and its own state."""

import os
from pathlib import Path
from urllib.parse import quote

from cellcache.errors import InputError


def file_name(cache: str, suffix: str) -> str:
    """A cache's name may come from a log, and must not lead to another folder."""
    return quote(cache, safe="") + suffix


def replace_file(path: Path, content: bytes) -> None:
    """A reader sees the old file or the new one, whole, also after a crash."""
    draft = path.with_name(f".cellcache-{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            if path.exists():
                draft.chmod(path.stat().st_mode)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def state_folder(name: str) -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "cellcache" / name
