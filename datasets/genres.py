"""Genres as text (`Comedy|Drama`) and as a matrix, and genres for web objects, which have none."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from cellcache.arrays import Ints
from cellcache.datasets.labels import TEXT, Labels, texts, uniform_by_name

SEPARATOR = "|"

_DERIVED = ("type:", "site:", "sites:")
_BATCH_URLS = 20_000
_NARROW_KINDS = ("genre", "item", "folder")
_NAMED_SITES = 24
_SITE_GROUPS = 24
"""Later sites share this many genres, so that features per user and genre stay small."""

# A kind, the words in a content type that tell it, and its file extensions.
_KINDS = {
    "image": ("image/", "png jpg jpeg gif webp avif svg ico bmp tif tiff xbm"),
    "video": ("video/ mpegurl dash+xml", "mp4 m4v m4s ts webm mkv avi mov mpg mpeg flv m3u8 mpd"),
    "audio": ("audio/", "mp3 m4a aac ogg opus flac wav au"),
    "font": ("font", "woff woff2 ttf otf eot"),
    "page": ("html", "html htm shtml xhtml php asp aspx jsp"),
    "style": ("css", "css"),
    "script": ("javascript ecmascript wasm", "js mjs wasm"),
    "document": ("pdf msword officedocument postscript", "pdf doc docx xls xlsx ppt pptx ps"),
    "data": ("json xml", "json xml rss"),
    "text": ("text/", "txt csv md"),
    "download": ("zip x-tar package msdownload", "zip gz xz zst tar exe msi cab deb rpm apk iso"),
}
_BY_EXTENSION = {ext: kind for kind, (_, exts) in _KINDS.items() for ext in exts.split()}


def genre_matrix(genres: Labels, known: tuple[str, ...] = ()) -> tuple[csr_array, tuple[str, ...]]:
    """A row for each of `genres`, and the names of its columns: `known`, then by first row."""
    first = genres.first_rows()
    numbers = {name: number for number, name in enumerate(known)}
    combinations = genres.names.to_pylist()
    columns: list[list[int]] = [[] for _ in combinations]
    for code in np.argsort(first)[: np.count_nonzero(first < len(genres.codes))]:
        names = filter(None, combinations[code].split(SEPARATOR))
        columns[code] = sorted({numbers.setdefault(name, len(numbers)) for name in names})
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    indices = np.array([column for row in columns for column in row], np.int32)
    shape = (len(columns), len(numbers))
    distinct = csr_array((np.ones(len(indices), np.float32), indices, starts), shape=shape)
    return distinct[genres.codes], tuple(numbers)


def genre_texts(matrix: csr_array, names: tuple[str, ...]) -> pa.Array:
    lists = pa.LargeListArray.from_arrays(matrix.indptr, texts(names).take(matrix.indices))
    return pc.binary_join(lists, pa.scalar(SEPARATOR, TEXT))


def web_genres(urls: pa.Array, content_types: Labels, known: tuple[str, ...]) -> Labels:
    """`type:image|site:a.example` for new items, given in the order of their first request."""
    kinds, sites = _kinds(urls, content_types), _sites(urls, known)
    kind_names, site_names = kinds.names.to_pylist(), sites.names.to_pylist()
    pairs = [f"type:{kind}{SEPARATOR}{site}" for kind in kind_names for site in site_names]
    return Labels(kinds.codes * len(site_names) + sites.codes, texts(pairs))


def typical_content_types(matrix: csr_array, names: tuple[str, ...]) -> Labels:
    """For each item, a content type that gives it the kind that it has; empty if it has none."""
    kinds = [
        _KINDS.get(name.removeprefix("type:")) if name.startswith("type:") else None
        for name in names
    ]
    types = ["", *(kind[0].split()[0] if kind else "" for kind in kinds)]
    numbers = np.array([at * bool(name) for at, name in enumerate(types)][1:])
    return Labels.encode(texts(types).take((matrix @ numbers).astype(np.int64).clip(0, len(names))))


def narrow_genres(ids: pa.Array, matrix: csr_array, names: tuple[str, ...]) -> Ints:
    """For each item, the first item of its narrowest genre. Genres may be as many as items."""
    genres = Labels.encode(narrow_genre_names(ids, matrix, names))
    return genres.first_rows().astype(np.int64)[genres.codes]


def narrow_genre_names(ids: pa.Array, matrix: csr_array, names: tuple[str, ...]) -> pa.Array:
    """Each item's listed genre that came last, since common ones come early.

    An item without one has its id's folder (or site), and failing that it stands alone.
    """
    is_listed = np.array([not name.startswith(_DERIVED) for name in names], bool)
    listed = np.zeros(len(ids), np.int64)
    rows = np.repeat(np.arange(len(ids)), np.diff(matrix.indptr))
    np.maximum.at(listed, rows, (matrix.indices + 1) * is_listed[matrix.indices])
    parts = pc.split_pattern(ids, "/", max_splits=1, reverse=True)
    kind = np.where(listed > 0, 0, np.diff(parts.offsets.to_numpy()))
    name = pc.if_else(listed > 0, texts(["", *names]).take(listed), pc.list_element(parts, 0))
    return pc.binary_join_element_wise(texts(_NARROW_KINDS).take(kind), name, pa.scalar(":", TEXT))


def _kind_of(content_type: str) -> str:
    text = content_type.lower().replace("%2f", "/")
    told = (k for k, (words, _) in _KINDS.items() if any(word in text for word in words.split()))
    return next(told, "other")


def _kinds(urls: pa.Array, content_types: Labels) -> Labels:
    """By the content type where it tells, else by the URL's extension."""
    names = [*_KINDS, "other"]
    by_type = [names.index(_kind_of(name)) for name in content_types.names.to_pylist()]
    codes = np.array(by_type, np.int32)[content_types.codes]
    untold = codes == names.index("other")
    tails = pc.utf8_slice_codeunits(urls.filter(untold), -6)
    found = pc.extract_regex(tails, r"(?P<ending>\.[A-Za-z0-9]+|/)$")
    endings = Labels.encode(pc.struct_field(found, "ending"))
    by_ending = [
        names.index("page" if ending == "/" else _BY_EXTENSION.get(ending[1:].lower(), "other"))
        for ending in endings.names.to_pylist()
    ]
    codes[untold] = np.array(by_ending, np.int32)[endings.codes]
    return Labels(codes, texts(names))


def _site_names(urls: pa.Array) -> Labels:
    """The host; for a server's own log, whose URLs have none, the top folder."""
    split = pc.split_pattern(urls, "/", max_splits=3)
    starts, parts = split.offsets.to_numpy(), split.values
    first, has_three = starts[:-1], np.diff(starts) >= 3
    is_empty = np.append(pc.binary_length(parts).to_numpy() == 0, False)
    skip = np.where(has_three & is_empty[first + 1], 2, has_three & is_empty[first])
    return Labels.encode(parts.take(first + skip))


def _sites(urls: pa.Array, known: tuple[str, ...]) -> Labels:
    starts = range(0, len(urls) + 1, _BATCH_URLS)
    sites = Labels.concatenate([_site_names(urls[at : at + _BATCH_URLS]) for at in starts])
    sites = sites.renamed(pc.replace_substring(pc.utf8_lower(sites.names), SEPARATOR, "%7c"))
    named = {name for name in known if name.startswith("site:")}
    groups = (uniform_by_name(sites.names, "site") * _SITE_GROUPS).astype(int)
    genres = []
    for site, group in zip(sites.names.to_pylist(), groups, strict=True):
        genre = f"site:{site or '/'}"
        if len(named) < _NAMED_SITES:
            named.add(genre)
        genres.append(genre if genre in named else f"sites:{group + 1}")
    return sites.renamed(texts(genres))
