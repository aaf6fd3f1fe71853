"""Writes synthetic logs of any size, for trying speed and memory. They show nothing of quality."""

import gzip
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.datasets.cells import hashed_stations
from cellcache.datasets.demand_model import DemandModel
from cellcache.datasets.labels import TEXT, text_bytes, texts
from cellcache.datasets.rows import SYNTHETIC_DOMAIN, SYNTHETIC_TITLE
from cellcache.datasets.settings import MAX_CELLS
from cellcache.errors import InputError, unknown
from cellcache.progress import progress

_GENRES = """Action Adventure Animation Comedy Crime Documentary Drama Fantasy Horror Romance Sci-Fi
    Thriller""".split()  # noqa: SIM905
_TYPES = {"html": "text/html", "jpg": "image/jpeg", "js": "text/javascript", "mp4": "video/mp4"}
_README_TITLE = "SYNTHETIC DATA"
_RANGES = {
    "requests": (1, 10**9),
    "users": (1, 16_000_000),
    "items": (1, 50_000_000),
    "days": (0.001, 10_000),
    "cells": (1, MAX_CELLS),
    "skew": (0, 5),
    "plateau": (0, 10**6),
    "seed": (0, 2**32 - 1),
}


def synthesize(
    out: str | Path,
    format: str = "movielens",
    requests: int = 100_000,
    users: int = 1_000,
    items: int = 5_000,
    days: float = 120,
    cells: int = 3,
    seed: int = 0,
    skew: float = 0.9,
    plateau: float = 5,
) -> Path:
    """Write a MovieLens folder, or a Squid log (gzipped if `out` ends in `.gz`). Returns its path.

    Popularity is Mandelbrot-Zipf with `skew` and `plateau`. Tastes differ between the cells that
    the ingest gives with `network.cells` set to `cells`. Only synthetic files are overwritten.
    """
    given = dict(
        zip(_RANGES, (requests, users, items, days, cells, skew, plateau, seed), strict=True)
    )
    for name, (least, most) in _RANGES.items():
        if not least <= given[name] <= most:
            raise InputError(f"{name} must be from {least:,} to {most:,}, not {given[name]:,}.")
    if format not in ("movielens", "squid"):
        raise unknown("format", format, ["movielens", "squid"])
    out, number = Path(out), np.arange(users) + 1
    octets = _joined("10.", number >> 16, ".", number >> 8 & 255, ".", number & 255)
    ids = octets if format == "squid" else _joined(number, "")
    model = DemandModel(requests, hashed_stations(ids, cells), items, days, (skew, plateau), seed)
    try:
        if format == "squid":
            out = out / "access.log" if out.is_dir() else out
            _refuse_real(out, out, SYNTHETIC_DOMAIN)
            _write(out, _squid_lines(model, ids))
        else:
            for name in ("README.txt", "movies.csv", "ratings.csv"):
                _refuse_real(out / name, out / "README.txt", _README_TITLE)
            readme = (
                f"{_README_TITLE}: no real person or film.\nMade by cellcache synth with {given}\n"
            )
            _write(out / "README.txt", [readme.encode()])
            _write(out / "movies.csv", _films(model))
            _write(out / "ratings.csv", _ratings(model))
    except OSError as fault:
        raise InputError(f"{out} cannot be written: {fault.strerror or fault}.") from fault
    return out


def _joined(*parts: Any) -> pa.Array:
    columns = [pa.scalar(p, TEXT) if isinstance(p, str) else pa.array(p).cast(TEXT) for p in parts]
    return pc.binary_join_element_wise(*columns, pa.scalar("", TEXT), null_handling="replace")


def _refuse_real(path: Path, labelled: Path, label: str) -> None:
    if not path.exists():
        return
    if labelled.is_file():
        with (gzip.open if labelled.suffix == ".gz" else open)(labelled, "rb") as file:
            if label.encode() in file.read(1000):
                return
    raise InputError(f"{path} exists and is not synthetic; choose another place.")


def _write(path: Path, blocks: Iterable[Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial") as scratch:
        partial = Path(scratch) / path.name
        with pa.output_stream(partial, "gzip" if path.suffix == ".gz" else None) as file:
            for block in progress(blocks, f"Writing {path.name}, parts"):
                file.write(block)
        partial.replace(path)


def _squid_lines(model: DemandModel, clients: pa.Array) -> Iterator[pa.Buffer]:
    endings, types = texts(list(_TYPES)), texts(list(_TYPES.values()))
    sites = texts([genre.lower() for genre in _GENRES])
    kind = np.searchsorted([4e3, 6e4, 1e6], model.size)
    for period in model.periods(repeats=True):
        item, (seconds, ms) = period.item, np.divmod((period.time * 1000).astype(np.int64), 1000)
        elapsed = _joined(
            model.size[item] // 10_000 + model.random.integers(90, size=len(item)), ""
        )
        line = (
            *(seconds, ".", pc.utf8_lpad(_joined(ms, ""), 3, "0"), " ", pc.utf8_lpad(elapsed, 6)),
            *(" ", clients.take(period.user), " TCP_MISS/200 ", model.size[item], " GET http://"),
            *(
                sites.take(model.genre[item]),
                SYNTHETIC_DOMAIN,
                item + 1,
                ".",
                endings.take(kind[item]),
            ),
            *(" - HIER_DIRECT/192.0.2.1 ", types.take(kind[item]), "\n"),
        )
        yield text_bytes(_joined(*line))


def _films(model: DemandModel) -> Iterator[Any]:
    yield b"movieId,title,genres,size,release\n"
    number, genres = np.arange(len(model.genre)) + 1, texts(_GENRES).take(model.genre)
    release = pa.array(model.release, from_pandas=True).cast(pa.int64())
    # Films differ less than web objects do: about 1 GB, with the same long tail.
    size = (np.sqrt(model.size) * 1e7).astype(np.int64)
    line = (number, ",", SYNTHETIC_TITLE, number, ",", genres, ",", size, ",", release, "\n")
    yield text_bytes(_joined(*line))


def _ratings(model: DemandModel) -> Iterator[Any]:
    yield b"userId,movieId,rating,timestamp\n"
    random, stars = model.random, texts([f"{half / 2:.1f}" for half in range(11)])
    kindness, quality = (random.normal(0, 0.4, len(x)) for x in (model.cell, model.genre))
    for period in model.periods(repeats=False):
        user, item = period.user, period.item
        liking = 0.3 * np.log(model.taste[model.cell[user], model.genre[item]])
        rating = random.normal(3.3 + kindness[user] + quality[item] + liking, 0.7)
        rated = stars.take(np.clip(np.round(2 * rating), 1, 10).astype(int))
        time = period.time.astype(np.int64)
        yield text_bytes(_joined(user + 1, ",", item + 1, ",", rated, ",", time, "\n"))
