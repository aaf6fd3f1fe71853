"""What a cache logged as a request's result, in the words of the usual servers and CDNs."""

import re
from enum import IntEnum
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Ints
from cellcache.datasets.labels import Labels, as_numpy, count_codes, texts
from cellcache.datasets.readers.rows import HIT, MISS, NO_RESULT


class Result(IntEnum):
    """Traces store these numbers."""

    NONE = NO_RESULT
    MISS = MISS
    HIT = HIT
    REVALIDATED = 2
    """The copy was stale, and the origin confirmed it."""
    EXPIRED = 3
    """The copy was stale, and was fetched again."""
    STALE = 4
    """The copy was stale, and was served all the same."""
    PASS = 5
    """The answer was not to be stored."""
    BYPASS = 6
    """The request was not to be answered from the cache."""


_WORDS = {
    Result.HIT: "(tcp_)?(mem_|ims_|inm_|negative_|offline_|origin_?shield_?|cf_)?hit",
    Result.REVALIDATED: "(tcp_)?refresh_?hit|tcp_refresh_(unmodified|ignored)|revalidated",
    Result.STALE: "(tcp_)?(stale_|ref_fail_)hit|tcp_refresh_(fail_old|fail)|stale|updating",
    Result.MISS: "(tcp_)?(ims_|swapfail_)?miss|tcp_swapfail",
    Result.EXPIRED: "(tcp_)?(refresh_miss|expired)|tcp_refresh(_modified|_fail_err)?",
    Result.PASS: "pass|dynamic|hitmiss|hitpass|private_nostore",
    Result.BYPASS: "(tcp_)?client_refresh_miss|tcp_client_refresh|bypass",
}
# A hit is a body that came from the cache, also after the origin has confirmed it.
_HITS = (Result.HIT, Result.REVALIDATED, Result.STALE)
_HIT_BY_RESULT = np.array([HIT if each in _HITS else MISS for each in range(len(_WORDS))] + [-1])
# Squid and Fastly add tags, and Squid the status or route. A header may add a name.
_AROUND = r"""(?i)^([\w-]+=)?("({0})( from \S+)?"|\[({0})\]|({0})( from \S+)?)"""
_SQUID_TAGS = r"(_aborted|_timedout|_ignored|-[a-z-]+)*([/:]\S*)?$"
_LAST_WORDS, _FEW = 8, 32
RESULT = _AROUND.format("|".join(_WORDS.values())) + _SQUID_TAGS


def results_of(logged: Labels) -> Ints:
    """A `Result` for each row. Of a list, the last is the nearest cache's."""
    names = logged.names
    kinds = _kinds(names) if len(names) > _FEW else [_kind(name) for name in names.to_pylist()]
    return np.asarray(kinds, np.int8)[logged.codes]


def hits_of(results: Ints) -> Ints:
    """`HIT`, `MISS` or `NO_RESULT` for each `Result`."""
    return _HIT_BY_RESULT.astype(np.int8)[results]


def software_of(logged: Labels) -> str:
    """The server whose words these results are. CDNs use nginx's, and fetch as it does."""
    words = " ".join(logged.names[:_FEW].to_pylist())
    if "TCP_" in words:
        return "squid"
    return "varnish" if re.search(r"\b(hit|miss)\b", words) else "nginx"


@lru_cache(1024)
def _kind(name: str) -> int:
    """Compiling the patterns takes longer than reading the few lines that `serve` has at a time."""
    return int(_kinds(texts([name]))[0])


def _kinds(logged: pa.Array) -> Ints:
    names = pc.replace_substring_regex(logged, r"^.*, *", "")
    fits = [as_numpy(pc.match_substring_regex(names, _pattern(each))) for each in _WORDS.values()]
    return np.select(fits, list(_WORDS), Result.NONE)


def place_of_result(lines: list[str]) -> int | None:
    """How many words follow the result in lines that have one among their last."""
    is_result = re.compile(RESULT).match
    found = np.zeros(_LAST_WORDS, int)
    for line in lines:
        for place, word in enumerate(line.split()[: -_LAST_WORDS - 1 : -1]):
            found[place] += bool(is_result(word))
    return int(found.argmax()) if found.max() * 5 > len(lines) else None


def _pattern(words: str) -> str:
    return _AROUND.format(words) + _SQUID_TAGS


def logged_metrics(hit: Ints | None) -> dict[str, float]:
    """Over the requests whose result the log gives; nothing if there are none."""
    counts = np.zeros(3) if hit is None else count_codes(hit, 3)
    if not (known := int(counts[HIT] + counts[MISS])):
        return {}
    return {"logged_requests": known, "logged_hit_ratio": int(counts[HIT]) / known}
