"""Small seeded traces, in memory and as files."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.sparse import issparse

from cellcache.datasets.cells import parents_of, place, resolve_cells
from cellcache.datasets.ingest import append_rows, empty_trace
from cellcache.datasets.labels import Labels, texts
from cellcache.datasets.listing import LISTING
from cellcache.datasets.readers.rows import Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.slots import cut

START = 1_700_006_400  # a midnight, UTC
GENRES = ["Action", "Comedy", "Drama", "Horror", "Romance"]
TYPES = {"html": "text/html", "png": "image/png", "css": "text/css", "mp4": "video/mp4"}


def draw_requests(requests=2000, users=60, items=150, days=20, seed=0, web=False):
    """Columns of a log: Zipf popularity, and a favourite genre per user.

    Films are rated once per user, in half stars. Web objects repeat and differ in size.
    """
    random = np.random.default_rng(seed)
    genre, favourite = random.integers(5, size=items), random.integers(5, size=users)
    weight = np.where(genre == favourite[:, None], 4, 1) / np.arange(2, items + 2) ** 0.9
    chance = (weight / weight.sum()).ravel()
    user, item = np.divmod(random.choice(len(chance), requests, replace=web, p=chance), items)
    order = random.permutation(requests)
    user, item = user[order], item[order]
    log = {"time": START + np.sort(random.integers(int(days * 86400), size=requests))}
    if web:
        ending = np.array(list(TYPES))[np.arange(items) % len(TYPES)]
        size = random.lognormal(8, 1.2, items).astype(np.int64) + 1
        return log | {
            "user": [f"10.0.{u // 250}.{u % 250 + 1}" for u in user],
            "item": [f"http://site{genre[i]}.example/{i}.{ending[i]}" for i in item],
            "size": size[item],
            "type": [TYPES[ending[i]] for i in item],
        }
    taste = 3 + random.normal(0, 0.5, items)[item] + (genre[item] == favourite[user])
    return log | {
        "user": [str(u + 1) for u in user],
        "item": [str(i + 1) for i in item],
        "rating": np.clip(np.round(2 * random.normal(taste, 0.5)) / 2, 0.5, 5),
        "films": [(str(i + 1), f"Film {i + 1}", GENRES[g]) for i, g in enumerate(genre)],
    }


def chained_log(requests=4000, seed=0):
    """Each visitor follows a chain of pages, a request every 10 s, and leaves one time in five."""
    random, user, item = np.random.default_rng(seed), [0], [0]
    while len(item) < requests:
        leaves = random.random() < 0.2
        user.append(user[-1] + leaves)
        item.append(random.integers(200) if leaves else (item[-1] + 1) % 200)
    log = {"time": START + 10.0 * np.arange(requests), "size": 500 + 5 * np.array(item)}
    return log | {"user": [f"u{seed}-{u}" for u in user], "item": [f"page{i}" for i in item]}


def trace_from(log, cells=3, every="1d", size=1000, **settings):
    """The trace of columns like `draw_requests` gives. `settings` are top-level parameters."""
    given = {"network": {"cells": cells}, "update": {"every": every}, "catalog": {"size": size}}
    settings = TraceSettings(**given | settings)
    user, item = (Labels.encode(texts(list(log[name]))) for name in ("user", "item"))
    types = Labels.encode(texts(list(log["type"]))) if "type" in log else None
    time = np.asarray(log["time"], float)
    rows = Rows(time, user, item, log.get("rating"), log.get("size"), content_type=types)
    films = [dict(zip(("item", "title", "genres"), f, strict=True)) for f in log.get("films", [])]
    stations, cell_rule = resolve_cells(rows, settings.network, None, None, settings.seed)
    listing = pa.Table.from_pylist(films, LISTING) if films else None
    setup = replace(cell_rule, listing=listing)
    _, slots, phase = cut(time, settings)
    station = place(rows, stations, setup, None)
    empty = empty_trace(stations, slots, setup, parents_of(stations, settings.network))
    return append_rows(empty, rows, station, phase, None, settings)


def make_trace(requests=2000, users=60, items=150, days=20, seed=0, web=False, **settings):
    """Takes `cells`, `every` and `size` too, as `trace_from` does."""
    return trace_from(draw_requests(requests, users, items, days, seed, web), **settings)


def write_movielens(folder, rows=slice(None), **shape):
    """A folder with `ratings.csv` and `movies.csv`. `rows` picks a part, say for an update."""
    log = draw_requests(**shape)
    ratings = list(zip(log["user"], log["item"], log["rating"], log["time"], strict=True))[rows]
    folder.mkdir(parents=True, exist_ok=True)
    for name, header, lines in (
        ("ratings.csv", "userId,movieId,rating,timestamp", ratings),
        ("movies.csv", "movieId,title,genres", log["films"]),
    ):
        body = "".join(",".join(map(str, line)) + "\n" for line in lines)
        (folder / name).write_text(f"{header}\n{body}")
    return folder


def squid_lines(log):
    columns = zip(log["time"], log["user"], log["size"], log["item"], log["type"], strict=True)
    return [
        f"{time:.3f} {12:6} {user} TCP_MISS/200 {size} GET {url} - HIER_DIRECT/192.0.2.1 {kind}\n"
        for time, user, size, url, kind in columns
    ]


def write_squid_log(path, rows=slice(None), **shape):
    path.write_text("".join(squid_lines(draw_requests(**shape, web=True))[rows]))
    return path


def assert_same(first, second):
    """Two traces, or parts of traces, hold the same values in the same types."""
    if is_dataclass(first):
        for field in fields(first):
            assert_same(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_same(*pair)
    elif issparse(first):
        assert_same(first.toarray(), second.toarray())
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second, strict=True)
    else:
        assert first == second
