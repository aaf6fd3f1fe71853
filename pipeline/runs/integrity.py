"""Finds the files of a run that are damaged or missing, before anything reads them."""

import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from cellcache.errors import InputError

_END_BYTES = 1 << 20
_DISPENSABLE = (
    *(".", "report.html", "plots/", "plans/", "state/", "details/updates/"),
    *("next/plan.csv", "next/forecast.parquet", "next/outlook.npz"),
)
"""Beginnings of the names of files that an update writes anew, or can do without."""
_ENDINGS = {".parquet": b"PAR1", ".png": b"IEND\xaeB`\x82", ".svg": b"</svg>", ".html": b"</html>"}


def checksum(path: Path) -> str:
    """The size, and a CRC of the first and last megabyte, so that a long trace is quick too."""
    size = path.stat().st_size
    with path.open("rb") as file:
        crc = zlib.crc32(file.read(_END_BYTES))
        file.seek(max(size - _END_BYTES, _END_BYTES))
        crc = zlib.crc32(file.read(), crc)
    return f"{size}:{crc:08x}"


def check_files(run: Path, names: Iterable[str], checksums: Mapping[str, str]) -> None:
    """Raise for the first of `names` that is damaged, or is missing and needed."""
    for name in names:
        path = run / name
        if not path.is_file():
            if not name.startswith(_DISPENSABLE) and not _is_removed_model(run, name):
                raise damaged_file(run, name, "is missing")
        elif not (checksum(path) == checksums[name] if name in checksums else _looks_whole(path)):
            raise damaged_file(run, name, "is damaged")


def damaged_file(run: Path, name: str, fault: str) -> InputError:
    if name.startswith(_DISPENSABLE):
        otherwise = "remove it, since an update can do without it"
    elif name.startswith("earlier-models/"):
        otherwise = f"remove {_model_folder(run, name)}, which only a rollback needs"
    else:
        otherwise = f"make the run anew from its logs with `cellcache run --out {run}`"
    return InputError(f"{run / name} {fault}. Restore it from a copy, or {otherwise}.")


def _model_folder(run: Path, name: str) -> Path:
    return run.joinpath(*Path(name).parts[:2])


def _is_removed_model(run: Path, name: str) -> bool:
    return name.startswith("earlier-models/") and not _model_folder(run, name).exists()


def _looks_whole(path: Path) -> bool:
    """For a file without a checksum, as in the runs of earlier releases: by its format's end."""
    if path.suffix == ".npz":
        return zipfile.is_zipfile(path)
    if path.suffix == ".json" or path.name.startswith("."):
        try:
            json.loads(path.read_bytes())
        except ValueError:
            return False
        return True
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 64, 0))
        return file.read().rstrip().endswith(_ENDINGS.get(path.suffix, b""))
