"""What the catalogue and the rating model say of items."""

import zlib
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Floats, Ints, ranges
from cellcache.datasets.labels import text_bytes
from cellcache.datasets.trace import Catalog

TAGS = 1024
"""Genres and years are hashed by name to so many tags, so no model depends on how a log numbers
them. MovieLens has about 160. Tag 0 stands for none."""
_MOST_GENRES = 6
"""Per item. Fewer than one MovieLens film in 500 has more."""
_YEAR = 365.2425 * 86400


def release_times(catalog: Catalog) -> Floats:
    """The catalogue's release time, else the middle of a year that ends the title, else NaN."""
    if not len(text_bytes(catalog.titles)):
        return catalog.release
    found = pc.extract_regex(catalog.titles, r"\((?P<year>(?:18|19|20)[0-9]{2})\)\s*$")
    year = pc.struct_field(found, "year").cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isnan(catalog.release), (year - 1969.5) * _YEAR, catalog.release)


def tells_genres(catalog: Catalog) -> bool:
    """Whether any item has a genre, a year, or a folder in common with another."""
    is_alone = catalog.narrow_genres == np.arange(len(catalog))
    return bool(
        catalog.genres.nnz or not is_alone.all() or np.isfinite(release_times(catalog)).any()
    )


class ItemFacts:
    def __init__(self, catalog: Catalog) -> None:
        self._release = release_times(catalog)
        self._tags = np.zeros((len(catalog), _MOST_GENRES + 2), np.int16)
        genres = catalog.genres
        count = np.minimum(np.diff(genres.indptr), _MOST_GENRES)
        genre = genres.indices[ranges(genres.indptr[:-1], count)]
        item = np.repeat(np.arange(len(catalog)), count)
        self._tags[item, ranges(0 * count, count)] = _tags_of(catalog.genre_names)[genre]
        dated = np.flatnonzero(~np.isnan(self._release))
        years, year = np.unique(self._release[dated] // _YEAR + 1970, return_inverse=True)
        self._tags[dated, -2] = _tags_of([f"year {each:.0f}" for each in years])[year]
        self._tags[dated, -1] = _tags_of([f"decade {each // 10:.0f}" for each in years])[year]

    def tags(self, items: Ints) -> Ints:
        """`[item, tag]`: its genres, its year and its decade."""
        return self._tags.take(items, axis=0).astype(np.int64)

    def years_since_release(self, items: Ints, now: float) -> Floats:
        """NaN where that is unknown."""
        return ((now - self._release[items]) / _YEAR).astype(np.float32)


def _tags_of(names: Collection[str]) -> Ints:
    codes = [zlib.crc32(name.encode(errors="replace")) for name in names]
    return 1 + np.array(codes, np.int64) % (TAGS - 1)
