"""Writes synthetic logs of any size, for trying speed and memory. They show nothing of quality.

Popularity is Mandelbrot-Zipf, with a taste for each cell. Some items are released during the log,
and fade. The request rate follows the day, and sizes are log-normal with a Pareto tail.
"""

import gzip
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import GOLDEN_GAMMA, Bools, Floats, Ints
from cellcache.datasets.cells import hashed_stations
from cellcache.datasets.labels import TEXT, text_bytes, texts
from cellcache.datasets.readers.rows import SYNTHETIC_DOMAIN, SYNTHETIC_TITLE
from cellcache.datasets.settings import MAX_CELLS
from cellcache.errors import InputError, unknown
from cellcache.progress import progress

START = 1_704_067_200
"""1 January 2024, UTC."""
_GENRE_COUNT = 12
_DAY = 86400
_PERIODS, _PERIOD_ROWS = 60, 250_000
_NEW_SHARE = 0.3
_PREMIERE_BOOST = 6.0
_HALF_LIFE_SHARE = 0.1
_DAILY_SWING, _PEAK_HOUR = 0.7, 20
_TASTE_CONCENTRATION = 1.5
_REDRAWS = 25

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


@dataclass(frozen=True)
class Period:
    time: Floats
    user: Ints
    item: Ints


class DemandModel:
    """Every user and item appears at least once, if there are requests enough."""

    def __init__(
        self,
        requests: int,
        cell: Ints,
        items: int,
        days: float,
        zipf: tuple[float, float],
        seed: int,
    ) -> None:
        """`cell` is each user's; `zipf` is the skew and the plateau."""
        self.random = random = np.random.default_rng(seed)
        self.requests, self.cell, self.seconds = requests, cell, days * _DAY
        periods = min(max(_PERIODS, -(-requests // _PERIOD_ROWS)), requests)
        self._bounds = np.arange(periods + 1) * requests // periods
        self._clock = np.linspace(0, self.seconds, int(min(days * 288, 1e6)) + 2)
        turn = 2 * np.pi * (self._clock / _DAY - _PEAK_HOUR / 24)
        due = self._clock + _DAILY_SWING * _DAY / (2 * np.pi) * np.sin(turn)
        self._due = (due - due[0]) / (due[-1] - due[0])

        self.genre = np.sort(random.integers(_GENRE_COUNT, size=items))
        self.taste = random.gamma(_TASTE_CONCENTRATION, size=(cell.max() + 1, _GENRE_COUNT)) + 1e-3
        self._weight = (random.permutation(items) + 1 + zipf[1]) ** -zipf[0]
        self._activity = np.cumsum(random.lognormal(0, 1, len(cell)))
        # A log-normal body with a Pareto tail, as sizes on the web have.
        size = random.lognormal(8.5, 1.2, items) * (1 + random.pareto(1.2, items))
        self.size = np.minimum(size + 200, 4e9).astype(np.int64)
        self._user_order, self._item_order = (
            random.permutation(len(cell)),
            random.permutation(items),
        )
        self._item_bounds = self._bounds * min(items, requests) // requests
        period = np.searchsorted(self._item_bounds, np.argsort(self._item_order), "right") - 1
        is_new = (random.random(items) < _NEW_SHARE) & (period > 0)
        self.release = np.where(is_new, np.floor(self._time(self._bounds[period])), np.nan)
        """NaN for the items that are there from the start."""

    def periods(self, repeats: bool) -> Iterator[Period]:
        """Without `repeats`, a user asks twice for an item only when little else is left."""
        seen = None if repeats else np.zeros(1 << (8 * self.requests).bit_length(), bool)
        user_bounds = self._bounds * min(len(self.cell), self.requests) // self.requests
        for n, (start, end) in enumerate(pairwise(self._bounds)):
            time = self._time(np.sort(self.random.uniform(start, end, end - start)))
            weights = self._weights(self._time(self._bounds)[n])
            user, item = np.full(end - start, -1), np.full(end - start, -1)
            debut_users = self._user_order[user_bounds[n] : user_bounds[n + 1]]
            debut_items = self._item_order[self._item_bounds[n] : self._item_bounds[n + 1]]
            places = self.random.permutation(end - start)
            user[places[: len(debut_users)]] = debut_users
            item[places[::-1][: len(debut_items)]] = debut_items
            self._fill(user, item, weights, seen)
            yield Period(time, user, item)

    def _time(self, row: Floats | Ints) -> Floats:
        """Rows come at a rate that peaks each evening."""
        return START + np.interp(row / self.requests, self._due, self._clock)

    def _weights(self, now: float) -> Floats:
        """The running sum of the items' weights, from 0."""
        weight, new = self._weight.copy(), np.flatnonzero(~np.isnan(self.release))
        age = (now - self.release[new]) / (_HALF_LIFE_SHARE * self.seconds)
        weight[new] *= np.where(age < 0, 0, _PREMIERE_BOOST * 0.5 ** np.abs(age))
        return np.concatenate([[0], np.cumsum(weight)])

    def _fill(self, user: Ints, item: Ints, weights: Floats, seen: Bools | None) -> None:
        """Draws the users and items that are not yet set; again for pairs that were `seen`."""
        free_user, free_item, rows = user < 0, item < 0, np.arange(len(user))
        for _ in range(_REDRAWS):
            drawn = rows[free_user[rows]]
            user[drawn] = np.searchsorted(
                self._activity, self.random.random(len(drawn)) * self._activity[-1]
            )
            drawn = rows[free_item[rows]]
            item[drawn] = self._draw_items(self.cell[user[drawn]], weights)
            if seen is None:
                return
            pair = (user[rows] * len(self.genre) + item[rows]).astype(np.uint64)
            place = (pair * GOLDEN_GAMMA >> np.uint64(24)) % np.uint64(len(seen))
            places, first = np.unique(place, return_index=True)
            rows = np.delete(rows, first[~seen[places]])
            seen[places] = True

    def _draw_items(self, cell: Ints, weights: Floats) -> Ints:
        """A genre by its weight and the cell's taste, then an item of it by weight."""
        edges = weights[np.searchsorted(self.genre, np.arange(_GENRE_COUNT + 1))]
        appeal = np.cumsum(self.taste * np.diff(edges), axis=1)
        genre_draw, item_draw = self.random.random((2, len(cell)))
        genre = np.count_nonzero(appeal[cell] <= (genre_draw * appeal[cell, -1])[:, None], axis=1)
        point = edges[genre] + item_draw * np.diff(edges)[genre]
        return np.minimum(np.searchsorted(weights, point, "right"), len(self.genre)) - 1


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
    the ingest gives with `network.cells` set to `cells` and its own seed at 0. Only synthetic
    files are overwritten.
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
