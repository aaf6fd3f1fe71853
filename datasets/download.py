"""MovieLens editions by name: fetched from GroupLens once, checked, and kept."""

import hashlib
import http.client
import os
import re
import shutil
import tempfile
import urllib.error
import urllib.request
import zipfile
import zlib
from pathlib import Path

from cellcache.errors import InputError
from cellcache.progress import log

EDITIONS = (
    "ml-100k",
    "ml-1m",
    "ml-10m",
    "ml-20m",
    "ml-25m",
    "ml-32m",
    "ml-latest",
    "ml-latest-small",
)
_GROUPLENS = "https://files.grouplens.org/datasets/movielens"
_TIMEOUT_SECONDS = 30


def edition_path(name: str) -> Path:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellcache"
    return Path(os.environ.get("CELLCACHE_DOWNLOADS") or cache) / f"{name}.zip"


def fetch_edition(name: str) -> Path:
    """The edition's zip. It appears under its name only once it is whole and checked."""
    target = edition_path(name)
    if target.is_file():
        return target
    url = f"{os.environ.get('CELLCACHE_MOVIELENS_URL', _GROUPLENS).rstrip('/')}/{name}.zip"
    log.info("Downloading %s. Its README gives GroupLens's terms of use.", url)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial") as scratch:
            partial = Path(scratch) / target.name
            with (
                urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as reply,
                partial.open("wb") as file,
            ):
                shutil.copyfileobj(reply, file)
            _check(partial, _published_md5(url))
            partial.replace(target)
    except (
        OSError,
        ValueError,
        http.client.HTTPException,
        zipfile.BadZipFile,
        zlib.error,
    ) as fault:
        raise InputError(
            f"{name} could not be downloaded ({fault}). Fetch {url} some other way and put it at "
            f"{target}, or set source to the zip's path."
        ) from fault
    return target


def _published_md5(url: str) -> str | None:
    try:
        with urllib.request.urlopen(url + ".md5", timeout=_TIMEOUT_SECONDS) as reply:
            found = re.search(rb"\b[0-9a-fA-F]{32}\b", reply.read(4096))
    except urllib.error.HTTPError as fault:
        if fault.code in (403, 404):
            return None
        raise
    return found[0].decode().lower() if found else None


def _check(path: Path, md5: str | None) -> None:
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
    if md5 not in (None, digest):
        raise ValueError("its checksum differs from the published one")
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("the zip fails its own checksums")
