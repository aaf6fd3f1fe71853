"""The latest requests of a macro cell as a trace that grows in place, and is cut back when full."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from cellcache.arrays import Floats, Ints
from cellcache.datasets.catalog import item_sizes
from cellcache.datasets.expiry.estimating import Estimator
from cellcache.datasets.expiry.items import ITEM_COLUMNS, Expiry, Source
from cellcache.datasets.expiry.lending import once_a_lifetime
from cellcache.datasets.genres import genre_matrix, narrow_genre_names
from cellcache.datasets.labels import TEXT, Labels, texts, whole
from cellcache.datasets.readers.rows import CONDITIONAL, NO_SIZE, Rows
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.trace import OPTIONAL_COLUMNS, REQUEST_COLUMNS, Catalog, Phase, Trace

ROWS_KEPT, SPARE_ROWS, SPARE_CODES = 500_000, 1_000_000, 150_000


class Window:
    """Strategies size their tables when they start, so it has spare codes for items and users."""

    def __init__(
        self, past: Trace, settings: TraceSettings, held: Ints, genres: pa.Array | None = None
    ) -> None:
        """The items `held` keep a code. `genres` are the narrow ones, if `past` lacks them."""
        catalog, self._settings = past.catalog, settings
        if genres is None:
            genres = narrow_genre_names(catalog.ids, catalog.genres, catalog.genre_names)
        items, users, known_from = (
            np.arange(len(catalog)),
            np.arange(len(past.user_ids)),
            catalog.known_from,
        )
        if (first := len(past) - ROWS_KEPT) > 0:
            past = past.select(slice(first, None))
            items, users = np.union1d(past.item, held), np.unique(past.user)
            user, item = np.searchsorted(users, past.user), np.searchsorted(items, past.item)
            past, known_from = (
                replace(past, user=user, item=item),
                np.maximum(known_from - first, 0),
            )
        self._usual_size = int(np.median(catalog.size)) if len(catalog) else 1
        self.old_codes: Ints = items
        """Each item's code in the trace that it was made from."""
        self.ids: list[str] = catalog.ids.take(items).to_pylist()
        self._genres: list[str] = genres.take(items).to_pylist()
        self._item_codes = {name: code for code, name in enumerate(self.ids)}
        self._user_codes = {x: code for code, x in enumerate(past.user_ids.take(users).to_pylist())}
        self._first_of_genre: dict[str, int] = {}
        self._genre_names, self._listing = catalog.genre_names, past.setup.listing
        self.rows, codes = len(past), len(items) + SPARE_CODES
        narrow = [self._first_of_genre.setdefault(x, code) for code, x in enumerate(self._genres)]
        blank = pa.repeat(pa.scalar("", TEXT), SPARE_CODES)
        spare = Catalog(
            ids=pa.concat_arrays([catalog.ids.take(items), blank]),
            titles=pa.concat_arrays([catalog.titles.take(items), blank]),
            size=_padded(catalog.size[items], codes, 1),
            genres=csr_array((codes, len(self._genre_names)), dtype=np.float32),
            genre_names=self._genre_names,
            release=_padded(catalog.release[items], codes, np.nan),
            known_from=_padded(known_from[items], codes, 2**62),
            narrow_genre=_padded(np.array(narrow, np.int64), codes, 0),
            expiry=catalog.expiry and catalog.expiry.part(items).grown(codes),
        )
        columns: dict[str, Any] = {
            name: _padded(getattr(past, name), self.rows + SPARE_ROWS, 0)
            for name in REQUEST_COLUMNS
        }
        columns |= dict.fromkeys(OPTIONAL_COLUMNS)
        if catalog.expiry:
            part = np.full(self.rows, NO_SIZE) if past.part is None else past.part
            columns["part"] = _padded(part, self.rows + SPARE_ROWS, 0)
            for name in ("known_lifetime", "known_change_rate"):
                columns[name] = _padded(getattr(past, name), self.rows + SPARE_ROWS, 0)
        columns |= {name: columns[name].astype(np.int32) for name in ("user", "item")}
        user_ids = pa.concat_arrays([past.user_ids.take(users), blank])
        self._whole = replace(past, **columns, user_ids=user_ids, catalog=spare)

    @property
    def trace(self) -> Trace:
        return self._whole.head(self.rows)

    @property
    def size(self) -> Ints:
        return self._whole.catalog.size

    def code_of(self, item: str) -> int | None:
        return self._item_codes.get(item)

    def has_room(self, count: int) -> bool:
        """For so many more requests, or items."""
        return (
            self.rows + count <= len(self._whole)
            and len(self.ids) + count <= len(self.size)
            and len(self._user_codes) + count <= len(self._whole.user_ids)
        )

    def renewed(self, held: Ints) -> "Window":
        """With the latest requests alone, and all the spare room again."""
        catalog = self._whole.catalog.part(np.arange(len(self.ids)))
        catalog = replace(catalog, ids=texts(self.ids), genre_names=self._genre_names)
        past = replace(self.trace, catalog=catalog, user_ids=texts(list(self._user_codes)))
        return Window(past, self._settings, held, texts(self._genres))

    def append(self, rows: Rows, station: Ints, slot: Ints) -> None:
        first, new = self.rows, slice(self.rows, self.rows + len(rows))
        order, places = _by_first_row(rows.item)
        codes = np.zeros(len(rows.item.names), np.int32)
        if self._whole.catalog.expiry:  # A new item may come with a 304, which shows no size.
            rows = _with_sizes(rows, self._usual_size)
        sizes = item_sizes(rows, self._listing, self._settings)[order]
        codes[order] = self.codes(rows.item.names.take(order), sizes, first + places + 1)
        order, _ = _by_first_row(rows.user)
        known, users = self._user_codes, np.zeros(len(rows.user.names), np.int32)
        users[order] = [
            known.setdefault(x, len(known)) for x in rows.user.names.take(order).to_pylist()
        ]
        whole_trace = self._whole
        whole_trace.time[new], whole_trace.station[new] = rows.time, station
        whole_trace.user[new], whole_trace.item[new] = (
            users[rows.user.codes],
            codes[rows.item.codes],
        )
        whole_trace.rating[new] = np.nan if rows.rating is None else rows.rating
        whole_trace.slot[new], whole_trace.phase[new] = slot, Phase.LIVE
        self._note_lifetimes(rows, new)
        self.rows = new.stop

    def _note_lifetimes(self, rows: Rows, new: slice) -> None:
        trace, expiry = self._whole, self._whole.catalog.expiry
        if expiry is None:
            return
        assert trace.known_lifetime is not None and trace.known_change_rate is not None
        assert trace.part is not None
        item = trace.item[new]
        trace.part[new] = NO_SIZE if rows.part is None else rows.part
        if rows.lifetime is not None:
            self.learn(item, rows.lifetime)
        trace.known_lifetime[new] = expiry.lifetime[item]
        trace.known_change_rate[new] = expiry.change_rate[item]

    def learn(self, items: Ints, stated: Floats) -> None:
        """Take in lifetimes that the origin has stated, unless the user has declared others."""
        if expiry := self._whole.catalog.expiry:
            is_news = ~np.isnan(stated) & (expiry.source[items] > Source.RULES)
            is_news &= stated != expiry.lifetime[items]
            items, stated = items[is_news], stated[is_news]
            expiry.lifetime[items], expiry.source[items] = stated, Source.HEADERS
            expiry.stated[items], expiry.change_rate[items] = stated, once_a_lifetime(stated)

    def adopt(self, items: Ints, estimated: Expiry | None) -> None:
        """Take a newer estimate. It lacks what our own fetches have shown since the last update."""
        if (expiry := self._whole.catalog.expiry) and estimated:
            is_open = np.isnan(expiry.stated[items]) | (estimated.source <= Source.HEADERS)
            for name in ITEM_COLUMNS:
                getattr(expiry, name)[items[is_open]] = getattr(estimated, name)[is_open]

    def codes(self, ids: pa.Array, sizes: Ints, known_from: Ints | None = None) -> Ints:
        """Those of some distinct items. A new one keeps the size that it comes with."""
        first, known, names = len(self.ids), self._item_codes, ids.to_pylist()
        codes = np.array([known.setdefault(name, len(known)) for name in names], np.int64)
        if len(new := np.flatnonzero(codes >= first)):
            catalog, added = self._whole.catalog, slice(first, len(known))
            self.ids += [names[at] for at in new.tolist()]
            catalog.size[added] = sizes[new]
            catalog.known_from[added] = self.rows if known_from is None else known_from[new]
            genres = self._narrow_genres(ids.take(new))
            assert catalog.narrow_genre is not None
            catalog.narrow_genre[added] = [
                self._first_of_genre.setdefault(x, code) for code, x in enumerate(genres, first)
            ]
            self._genres += genres
            if catalog.expiry:
                declared = Estimator(ids.take(new), self._listing, self._settings.expiry).declared()
                self.adopt(np.arange(added.start, added.stop), declared)
        return codes

    def _narrow_genres(self, ids: pa.Array) -> list[str]:
        if self._listing is None:
            return narrow_genre_names(ids, csr_array((len(ids), 0)), ()).to_pylist()
        listed = self._listing["genres"].take(pc.index_in(ids, whole(self._listing["item"])))
        matrix, self._genre_names = genre_matrix(Labels.encode(listed), self._genre_names)
        return narrow_genre_names(ids, matrix, self._genre_names).to_pylist()


def _with_sizes(rows: Rows, usual: int) -> Rows:
    if rows.size is None or rows.part is None:
        return rows
    is_sized = np.zeros(len(rows.item.names), bool)
    is_sized[rows.item.codes[rows.size != NO_SIZE]] = True
    lacks_size = (rows.part == CONDITIONAL) & ~is_sized[rows.item.codes]
    return replace(rows, size=np.where(lacks_size, usual, rows.size))


def _padded(values: NDArray[Any], length: int, filler: float) -> NDArray[Any]:
    padded = np.full(length, filler, values.dtype) if filler else np.zeros(length, values.dtype)
    padded[: len(values)] = values
    return padded


def _by_first_row(labels: Labels) -> tuple[Ints, Ints]:
    """The names in use in the order of their first rows, and those rows."""
    first = labels.first_rows()
    order = np.argsort(first)[: np.count_nonzero(first < len(labels.codes))]
    return order, first[order]
