"""Which packets of which file each cache gets, and which the macro station multicasts."""

import math
import os
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import numpy as np
import pandas as pd

from cellcache.arrays import Floats
from cellcache.errors import InputError
from cellcache.pipeline.packets.packet_file import MOST_PACKETS, MOST_SYMBOLS, safe_name
from cellcache.placement.settings import CodedSettings
from cellcache.progress import log
from cellcache.text import printable

_NOISE = 1e-4
"""Of a packet: a plan's 0.333333 is one packet in three."""


@dataclass
class Allotment:
    """One item's packets."""

    file: Path
    stored: dict[str, int] = field(default_factory=dict)
    """Per cache."""
    multicast: int = 0


def packets_per_file(fractions: Floats, caches: int, wanted: int | None) -> int:
    """`wanted`; else the default, if the plan is in such packets; else the fewest that fit it."""
    most = min(MOST_PACKETS, MOST_SYMBOLS // (caches + 1))
    packets = min(CodedSettings().packets, most) if wanted is None else wanted
    if not 1 <= packets <= most:
        raise InputError(f"With {caches} caches, a file can have from 1 to {most} packets.")
    if wanted is None and not _is_whole(fractions * packets):
        parts = [Fraction(share).limit_denominator(most) for share in np.unique(fractions)]
        least = math.lcm(*(part.denominator for part in parts))
        packets = least if least <= most and _is_whole(fractions * least) else packets
    if not _is_whole(fractions * packets):
        log.warning("The plan's fractions are rounded down to whole packets, %d a file.", packets)
    return packets


def allot(
    plan: pd.DataFrame, files: Path, packets: int, cells: list[str] | None
) -> dict[str, Allotment]:
    """By item. With `cells` to multicast to, every file in the folder is an item, stored or not."""
    allotments = _with_files(plan, files)
    for row in plan[plan["fraction"] > 0].itertuples():
        allotments[row.item].stored[row.cache] = int(row.fraction * packets + _NOISE)
    if cells is None:
        return {item: allotment for item, allotment in allotments.items() if allotment.stored}
    named = {allotment.file for allotment in allotments.values()}
    for file in sorted(path for path in files.rglob("*") if path.is_file() and path not in named):
        allotments.setdefault(file.relative_to(files).as_posix(), Allotment(file))
    for allotment in allotments.values():
        fewest = min((allotment.stored.get(cell, 0) for cell in cells), default=0)
        allotment.multicast = packets - fewest
    return allotments


def _is_whole(counts: Floats) -> bool:
    return bool((np.abs(counts - np.rint(counts)) < _NOISE).all())


def _with_files(plan: pd.DataFrame, files: Path) -> dict[str, Allotment]:
    if not files.is_dir():
        raise InputError(f"{files} is not a folder. Give the folder that holds the items' files.")
    found = {item: find_file(files, item) for item in plan["item"].unique()}
    stored = plan[plan["fraction"] > 0].drop_duplicates("item")
    if absent := [item for item in stored["item"] if found[item] is None]:
        raise InputError(
            f"{files} has no file for {len(absent)} of the plan's items, the first being "
            f"'{printable(absent[0])}'. Add it under the name {quoted(absent[0])}."
        )
    allotments = {item: Allotment(file) for item, file in found.items() if file}
    sizes = stored["item"].map(lambda item: allotments[item].file.stat().st_size)
    if larger := int((sizes > stored["size"]).sum()):
        log.warning("%d files are larger than the plan says, so a cache may overflow.", larger)
    return allotments


def quoted(item: str) -> str:
    return quote(item, safe="", errors="surrogatepass")


def find_file(folder: Path, item: str) -> Path | None:
    """The item's file: under its percent-encoded id, its id as a relative path, or `safe_name`."""
    names = [quoted(item), item.lstrip("/"), safe_name(item)]
    inside = [folder / name for name in names if ".." not in PurePosixPath(name).parts]
    # Unlike Path.is_file, this takes a name that is too long as absent.
    return next(filter(os.path.isfile, inside), None)
