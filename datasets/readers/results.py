"""Whether a cache logged a request as a hit, in the words of the usual servers and CDNs."""

import re
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Ints
from cellcache.datasets.labels import Labels, as_numpy, count_codes, texts
from cellcache.datasets.readers.rows import HIT, MISS, NO_RESULT

# A hit is a body that came from the cache, also after the origin has confirmed it.
_HITS = (
    "(tcp_)?(mem_|ims_|inm_|negative_|offline_|stale_|refresh_?|ref_fail_|origin_?shield_?|cf_)?hit"
    "|tcp_refresh_(unmodified|fail_old|fail|ignored)|revalidated|stale|updating"
)
_MISSES = (
    "(tcp_)?(refresh_|client_refresh_|ims_|swapfail_)?miss|tcp_refresh_(modified|fail_err)"
    "|tcp_(refresh|client_refresh|expired|swapfail)|expired|bypass|pass|dynamic"
)
# Squid and Fastly add tags, and Squid the status or route. A header may add a name.
_AROUND = r"""(?i)^([\w-]+=)?("({0})( from \S+)?"|\[({0})\]|({0})( from \S+)?)"""
_SQUID_TAGS = r"(_aborted|_timedout|_ignored|-[a-z-]+)*([/:]\S*)?$"
_LAST_WORDS, _FEW = 8, 32
RESULT = _AROUND.format(f"{_HITS}|{_MISSES}") + _SQUID_TAGS


def hits_of(results: Labels) -> Ints:
    """`HIT`, `MISS` or `NO_RESULT` for each row. Of a list, the last is the nearest cache's."""
    names = results.names
    kinds = _kinds(names) if len(names) > _FEW else [_kind(name) for name in names.to_pylist()]
    return np.asarray(kinds, np.int8)[results.codes]


@lru_cache(1024)
def _kind(name: str) -> int:
    """Compiling the patterns takes longer than reading the few lines that `serve` has at a time."""
    return int(_kinds(texts([name]))[0])


def _kinds(logged: pa.Array) -> Ints:
    names = pc.replace_substring_regex(logged, r"^.*, *", "")
    is_hit, is_miss = (
        as_numpy(pc.match_substring_regex(names, _pattern(words))) for words in (_HITS, _MISSES)
    )
    return np.select([is_hit, is_miss], [HIT, MISS], NO_RESULT)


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
