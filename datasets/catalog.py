"""Adds to a catalogue the items that new rows ask for, and those released in the meantime."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array, vstack

from cellcache.arrays import Floats, Ints
from cellcache.columns import partitions
from cellcache.datasets.genres import genre_matrix, web_genres
from cellcache.datasets.labels import TEXT, Labels, positions, texts, uniform_by_name, whole
from cellcache.datasets.listing import LISTING
from cellcache.datasets.readers.rows import NO_SIZE, Rows
from cellcache.datasets.settings import TraceSettings, parse_size_range
from cellcache.datasets.trace import Catalog
from cellcache.errors import InputError


def empty_catalog() -> Catalog:
    none, genres = np.empty(0, np.int64), csr_array((0, 0), dtype=np.float32)
    return Catalog(texts([]), texts([]), none, genres, (), np.empty(0), none)


def catalog_before(catalog: Catalog, row: int) -> Catalog:
    """The items that were known before `row`, and their genres."""
    known = catalog.part(np.arange(catalog.known_before(row)))
    count = int(known.genres.indices.max(initial=-1)) + 1
    return replace(known, genres=known.genres[:, :count], genre_names=known.genre_names[:count])


def merge_listings(listings: list[pa.Table]) -> pa.Table | None:
    """One row per item. Each value comes from the first listing that gives it."""
    if len(listings) <= 1:
        return listings[0] if listings else None
    groups = pa.concat_tables(listings).group_by("item", use_threads=False)
    merged = groups.aggregate([(name, "first") for name in LISTING.names[1:]])
    columns = [merged["item"], *(merged[f"{name}_first"] for name in LISTING.names[1:])]
    return pa.table(columns, schema=LISTING).sort_by("item")


def item_sizes(rows: Rows, listing: pa.Table | None, settings: TraceSettings) -> Ints:
    """For each name of `rows.item`: the listed size, else the largest seen, else the default."""
    names = rows.item.names
    size = np.full(len(names), NO_SIZE, np.int64)
    if rows.size is not None:
        for part in partitions(0, len(rows)):
            np.maximum.at(size, rows.item.codes[part], rows.size[part])
    if listing is not None:
        listed = _entries(names, listing)["size"].fill_null(NO_SIZE).to_numpy()
        size = np.where(listed == NO_SIZE, size, listed)
    missing = size == NO_SIZE
    size[missing] = assumed_sizes(names.filter(missing), settings.catalog.size, settings.seed)
    # An empty object still takes a place, and gains are ranked per byte.
    return np.maximum(size, 1)


def assumed_sizes(names: pa.Array, default: str | int, seed: int) -> Ints:
    """What these items get if nothing gives their sizes. `default` is `catalog.size`."""
    least, most = parse_size_range(default)
    size = np.full(len(names), least, np.int64)
    if most > least:
        size += (uniform_by_name(names, f"size {seed}") * (most - least + 1)).astype(np.int64)
    return size


def with_released(item: Labels, listing: pa.Table, until: float) -> Labels:
    """`item`, with an unused name for each other item that is released by `until`."""
    released = whole(listing.filter(pc.less_equal(listing["release"], until))["item"])
    others = released.filter(positions(released, item.names) < 0)
    return Labels(item.codes, pa.concat_arrays([item.names, others])) if len(others) else item


def grow_catalog(
    catalog: Catalog,
    rows: Rows,
    first_row: int,
    decided: Floats | None,
    listing: pa.Table | None,
    settings: TraceSettings,
) -> tuple[Catalog, Ints]:
    """The larger catalogue, and the code of each row's item.

    `decided[i]` is the time of a decision made before row `i`, with one more for the log's end.
    It is needed only if the listing has release times.
    """
    names, requested = rows.item.names, rows.item.first_rows()
    entries = _entries(names, listing)
    release = entries["release"].to_numpy()
    known_from = requested.astype(np.int64) + 1
    if decided is not None:
        # NaN sorts last, so an item without a release time is never released.
        np.minimum(known_from, np.searchsorted(decided, release), out=known_from)
    code = positions(names, catalog.ids)
    is_old = code >= 0
    new = np.flatnonzero(~is_old & (known_from <= len(rows)))
    new = new[_joining_order(known_from[new], release[new], names, new)]
    code[new] = len(catalog) + np.arange(len(new))
    is_as_read = np.array_equal(new, np.arange(len(names)))
    ids, entries = (names, entries) if is_as_read else (names.take(new), entries.take(new))
    by_request = np.where(known_from[new] > requested[new], requested[new], -1)
    with ThreadPoolExecutor(1) as thread:
        given = (ids, whole(entries["genres"]), rows, by_request, catalog.genre_names)
        genres = thread.submit(_genres, *given)
        size, item = item_sizes(rows, listing, settings), rows.item.each(code)
    matrix, genre_names = _stacked(catalog, genres.result())
    old_size, asked_again = catalog.size.copy(), is_old & (requested < len(rows))
    old_size[code[asked_again]] = np.maximum(old_size[code[asked_again]], size[asked_again])
    grown = Catalog(
        ids=pa.concat_arrays([catalog.ids.cast(TEXT), ids]) if len(catalog) else ids,
        titles=pa.concat_arrays([catalog.titles.cast(TEXT), whole(entries["title"]).fill_null("")]),
        size=np.concatenate([old_size, size[new]]),
        genres=matrix,
        genre_names=genre_names,
        release=np.concatenate([catalog.release, release[new]]),
        known_from=np.concatenate([catalog.known_from, known_from[new] + first_row]),
        expiry=catalog.expiry and catalog.expiry.grown(len(catalog) + len(new)),
    )
    if grown.size.sum(dtype=float) > 2**60:
        raise InputError("The items add up to over 1,000 PB; check their sizes and catalog.size.")
    return grown, item


def _entries(names: pa.Array, listing: pa.Table | None) -> pa.Table:
    """The listing's row for each name, or nulls."""
    if listing is None:
        return pa.table([pa.nulls(len(names), field.type) for field in LISTING], schema=LISTING)
    return listing.take(pc.index_in(names, value_set=whole(listing["item"])))


def _joining_order(known_from: Ints, release: Floats, names: pa.Array, new: Ints) -> Ints:
    """Items released together go by release and id: their order tells nothing of later requests."""
    if np.isnan(release).all():
        return np.argsort(known_from, kind="stable")
    by_id = pc.rank(names.take(new)).to_numpy()
    return np.lexsort((by_id, release, known_from))


def _genres(
    ids: pa.Array, listed: pa.Array, rows: Rows, first_request: Ints, known: tuple[str, ...]
) -> Labels:
    """The listed genres, else a web object's own. `first_request` is -1 if release came first."""
    if rows.content_type is None:
        return Labels.encode(listed)
    types = rows.content_type
    codes = np.where(first_request < 0, len(types.names), types.codes[first_request])
    types = Labels(codes, pa.concat_arrays([types.names, texts(["unknown"])]))
    if listed.null_count == len(listed):
        return web_genres(ids, types, known)
    unlisted = listed.is_null()
    derived = web_genres(ids.filter(unlisted), types[np.asarray(unlisted)], known)
    return Labels.encode(pc.replace_with_mask(listed, unlisted, derived.names.take(derived.codes)))


def _stacked(catalog: Catalog, genres: Labels) -> tuple[csr_array, tuple[str, ...]]:
    added, names = genre_matrix(genres, catalog.genre_names)
    old = catalog.genres
    widened = csr_array((old.data, old.indices, old.indptr), shape=(len(catalog), len(names)))
    return vstack([widened, added], format="csr"), names
