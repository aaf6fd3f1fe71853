"""From the names that the user gives to the files that are read, downloads included."""

import glob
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
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path, PurePosixPath

from cellcache.datasets.readers.files import File
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError
from cellcache.progress import log
from cellcache.text import printable

SAMPLE = "sample"
_FILMS_OF = {"ratings.csv": "movies.csv", "ratings.dat": "movies.dat", "u.data": "u.item"}
_MOVIELENS_EXTRAS = re.compile(
    r"(tags|links|users|genome-\w+)\.(csv|dat)|u\.(info|genre|user|occupation)"
    r"|[ur]\w\.(base|train|test)|allbut\.pl|mku\.sh|split_ratings\.sh|checksums\.txt"
)
_RECBOLE_EXTRAS = (".user", ".kg", ".link", ".net")
_CATALOG = re.compile(r"catalog(ue)?\.(csv|tsv|jsonl?|parquet|xlsx)")
_RESULT_MARKS = ("trace/trace.json", ".cellcache-stages")
_PAPERWORK = re.compile(r"(readme|licen[cs]e)(\.\w+)?|.*\.(md|md5|sha256|dvc)|_success|thumbs\.db")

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


@dataclass(frozen=True)
class Sources:
    logs: dict[File, bool]
    """Whether each was named by the user, and not found in a folder, an archive or a glob."""
    listings: list[File]
    """The catalogues among them, such as MovieLens's lists of films."""
    has_sample: bool


def find_sources(names: list[str], settings: TraceSettings) -> Sources:
    """Downloads an edition that is named and not yet at hand."""
    side_files = {path.resolve() for path in _side_files(settings)}
    found: dict[File, bool] = {}
    for name in names:
        if _is_name(name):
            name = "" if name == SAMPLE else str(fetch_edition(name))
        for file, named in _expand(name, settings.reading.max_unpacked) if name else ():
            if named or file.path.resolve() not in side_files:
                found[file] = named or found.get(file, False)
    listings = _film_lists(found) + _catalogs(found)
    atomic = {_stem(file) for file in found if file.name.endswith(".inter")}
    folders = {file.folder for file in found if file.name in _FILMS_OF}
    logs = {
        file: named
        for file, named in found.items()
        if file not in listings
        and not (file.folder in folders and _MOVIELENS_EXTRAS.fullmatch(file.name))
        and not (_stem(file) in atomic and file.name.endswith(_RECBOLE_EXTRAS))
    }
    return Sources(logs, listings, SAMPLE in names and _is_name(SAMPLE))


def source_files(settings: TraceSettings) -> list[Path]:
    """Every file that the ingest reads, other than the sample and downloaded editions."""
    sources = find_sources([name for name in settings.sources if not _is_name(name)], settings)
    files = [*sources.logs, *sources.listings]
    files += [side_file(name, key) for key, name in _side_names(settings).items()]
    return sorted({file.path for file in files})


def side_file(name: str, key: str) -> File:
    """The one file that the parameter `key` names."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"{key} names {printable(name)}, which is not a file.")
    members = [file for file in File(path).members() or [File(path)] if not _is_clutter(file)]
    if len(members) > 1:
        raise InputError(
            f"{key} names an archive of {len(members)} files; unpack the one that is meant."
        )
    return members[0] if members else File(path)


def fingerprint(path: Path) -> str:
    """The SHA-256 of a file's bytes, or of the fingerprints of a folder's files."""
    if path.is_dir():
        digests = sorted(fingerprint(file) for file in _walk(path) if not _is_clutter(File(file)))
        return hashlib.sha256("".join(digests).encode()).hexdigest()
    with File(path).explained(), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def without_copies(files: list[File]) -> list[File]:
    """In order of name, without links to a file or copies of it. Only equal lengths are hashed."""
    by_length: dict[tuple[int, str | None], list[File]] = {}
    for file in sorted(files, key=str):
        by_length.setdefault((file.path.stat().st_size, file.member), []).append(file)
    digest = cache(fingerprint)
    distinct: dict[object, File] = {}
    for group, alike in by_length.items():
        for file in alike:
            distinct.setdefault((group, len(alike) > 1 and digest(file.path)), file)
    return sorted(distinct.values(), key=str)


def _side_names(settings: TraceSettings) -> dict[str, str]:
    names = {"catalog.file": settings.catalog.file, "network.mapping": settings.network.mapping}
    return {key: name for key, name in names.items() if name}


def _side_files(settings: TraceSettings) -> list[Path]:
    key_file = (settings.reading.client_key or "").removeprefix("file:")
    return [Path(name).expanduser() for name in (*_side_names(settings).values(), key_file) if name]


def _is_name(name: str) -> bool:
    """A file or folder of that name comes first, unless it is empty or holds our own results."""
    path = Path(name)
    if name not in (SAMPLE, *EDITIONS) or path.is_file():
        return False
    if any((path / ratings).exists() for ratings in _FILMS_OF):
        return False
    return any((path / mark).exists() for mark in _RESULT_MARKS) or not any(path.glob("[!.]*"))


def _expand(name: str, max_unpacked: str | int) -> Iterator[tuple[File, bool]]:
    spelled = os.path.expanduser(name)  # noqa: PTH111 (Path's raises for an unknown user)
    is_literal = os.path.lexists(spelled)
    matches = [spelled] if is_literal else sorted(glob.glob(spelled, recursive=True))  # noqa: PTH207
    if not matches:
        raise _not_found(name)
    for match in map(Path, matches):
        if match.exists() and not match.is_dir() and not match.is_file():
            raise InputError(f"{File(match)} is a pipe or a device; save the log to a file first.")
        for path in _walk(match) if match.is_dir() else [match]:
            named, members = is_literal and path is match, File(path).members(max_unpacked)
            for file in [File(path)] if members is None else members:
                if named and members is None:
                    yield file, True
                elif not _is_clutter(file):
                    yield file, named and len(members or []) == 1


def _walk(folder: Path) -> Iterator[Path]:
    """Files at any depth, but not those of a run that was written into the folder."""
    with File(folder).explained():
        entries = sorted(folder.iterdir())
    for path in entries:
        is_run = os.path.exists(path / "trace" / "trace.json")  # noqa: PTH110 (never raises)
        if path.is_file():
            yield path
        elif path.is_dir() and not (path.is_symlink() or path.name.startswith(".") or is_run):
            yield from _walk(path)


def _is_clutter(file: File) -> bool:
    parts = PurePosixPath(file.member or file.path.name).parts
    hidden = any(part.startswith(".") or part == "__MACOSX" for part in parts)
    return hidden or bool(_PAPERWORK.fullmatch(file.name))


def _film_lists(found: dict[File, bool]) -> list[File]:
    """Those among the files, unless they are alone, and those beside a file of ratings."""
    lists = [file for file in found if file.name in _FILMS_OF.values()]
    lists = lists if len(lists) < len(found) else []
    for file in found:
        if file.member is None and file.name in _FILMS_OF:
            beside = map(File, sorted(file.folder.glob("[mMuU]*")))
            lists += [x for x in beside if x.name == _FILMS_OF[file.name] and x.path.is_file()]
    return list(dict.fromkeys(lists))


def _stem(file: File) -> Path:
    return file.folder / file.name.rpartition(".")[0]


def _catalogs(found: dict[File, bool]) -> list[File]:
    """Files called `catalog` among the logs, and RecBole's items beside its interactions."""
    lists = [file for file in found if _CATALOG.fullmatch(file.name)]
    lists = lists if len(lists) < len(found) else []
    for file in (file for file in found if file.name.endswith(".inter")):
        beside = File(file.path.with_suffix(".item"))
        nearby = [*found, *[beside] * (file.member is None and beside.path.is_file())]
        lists += [x for x in nearby if x.name.endswith(".item") and _stem(x) == _stem(file)]
    return list(dict.fromkeys(lists))


def _not_found(name: str) -> InputError:
    path = Path(name)
    nearby = [str(other) for other in path.parent.glob("*")] if os.path.isdir(path.parent) else []  # noqa: PTH112
    nearest = get_close_matches(name, [SAMPLE, *EDITIONS, *nearby[:1000]], n=1, cutoff=0.7)
    hint = f" Did you mean {printable(nearest[0])}?" if nearest else ""
    return InputError(
        f"The source {printable(name)} is no file or folder, and matches none.{hint} "
        f"Sources known by name: {', '.join((SAMPLE, *EDITIONS))}."
    )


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
