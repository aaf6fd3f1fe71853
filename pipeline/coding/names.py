"""Between ids, which may be any text, and paths, which must stay inside their folder."""

import hashlib
import os
import re
from pathlib import Path, PurePosixPath
from urllib.parse import quote

_PLAIN = re.compile(r"[a-z0-9]([a-z0-9._-]{0,78}[a-z0-9])?")


def safe_name(text: str) -> str:
    """One path component that no other text shares, even where file names ignore case."""
    if _PLAIN.fullmatch(text):
        return text
    hint = re.sub(r"[^A-Za-z0-9.]+", "-", text)[-48:].strip("-.") or "id"
    return f"{hint}~{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:24]}"


def quoted(item: str) -> str:
    return quote(item, safe="", errors="surrogatepass")


def find_file(folder: Path, item: str) -> Path | None:
    """The item's file: under its percent-encoded id, its id as a relative path, or `safe_name`."""
    names = [quoted(item), item.lstrip("/"), safe_name(item)]
    inside = [folder / name for name in names if ".." not in PurePosixPath(name).parts]
    # Unlike Path.is_file, this takes a name that is too long as absent.
    return next(filter(os.path.isfile, inside), None)
