"""The manifest of a stored model or forecast: its format, and the log behind it."""

import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from cellcache.columns import partitions
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError

FORMAT = 3
"""Also covers the learned forecaster's features, whose order its weights depend on."""
MANIFEST = "manifest.json"


def _checksum(trace: Trace, rows: int) -> int:
    checksum = 0
    for codes in (trace.user, trace.item, trace.station):
        for part in partitions(0, rows):
            checksum = zlib.crc32(np.ascontiguousarray(codes[part], "<i4").data, checksum)
    return checksum


def write_manifest(folder: Path, trace: Trace, fields: dict[str, Any]) -> None:
    log = {"rows": len(trace), "checksum": _checksum(trace, len(trace))}
    text = json.dumps({"format": FORMAT, **log, **fields}, indent=1, allow_nan=False)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def read_manifest(folder: Path, trace: Trace) -> dict[str, Any]:
    """The manifest of `folder`, which must have been made from `trace` or from its beginning."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        newer = manifest["format"] > FORMAT
        is_beginning = not newer and manifest["rows"] <= len(trace)
        matches = is_beginning and manifest["checksum"] == _checksum(trace, manifest["rows"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(folder / MANIFEST, error) from error
    if newer:
        raise InputError(
            f"{folder} has format {manifest['format']}, and this cellcache reads up to {FORMAT}; "
            "upgrade cellcache"
        )
    if not matches:
        raise InputError(f"{folder} was made from another log; run the pipeline again on this one")
    return manifest


def damaged(path: Path, error: Exception) -> InputError:
    return InputError(f"{path} is missing or damaged ({error}); run the pipeline again")
