"""The logged headers that say how long an answer may be kept, and which variant of it is meant."""

from collections.abc import Mapping

import numpy as np

from cellcache.arrays import Floats
from cellcache.datasets.expiry.spelling import UNSTORABLE, lifetime_in
from cellcache.datasets.expiry.variants import VARIANT_MARK, VARYING_HEADERS, spelled_header
from cellcache.datasets.labels import Labels, texts

HEADER_ROLES = ("cache_control", "vary", "accept_encoding", "accept_language", "content_encoding")


def stated_lifetimes(headers: Mapping[str, Labels]) -> Floats | None:
    """By row, from columns with the names in `HEADER_ROLES`. NaN where none is stated."""
    if (control := headers.get("cache_control")) is None:
        return None
    stated = control.each(np.array(list(map(lifetime_in, control.names.to_pylist())), np.float32))
    if (vary := headers.get("vary")) is not None:
        stated[vary.equals("*")] = UNSTORABLE
    return stated


def variants(headers: Mapping[str, Labels]) -> Labels | None:
    """For each row, what to add to its URL: the request headers that its `Vary` names, or nothing.

    A log without those may have the answer's `Content-Encoding`, which tells variants apart too.
    """
    vary, chosen = headers.get("vary"), []
    for name in VARYING_HEADERS:
        role = name.replace("-", "_")
        if vary is not None and role in headers:
            is_named = vary.each(
                np.array([name in x.lower() for x in vary.names.to_pylist()], bool)
            )
            values = _spelled(name, headers[role])
            names = texts([*values.names.to_pylist(), ""])
            codes = np.where(is_named, values.codes, len(values.names))
            chosen.append(Labels(codes, names).renamed(names))
    if "content_encoding" in headers and (vary is None or "accept_encoding" not in headers):
        chosen.append(_spelled("accept-encoding", headers["content_encoding"]))
    if not chosen:
        return None
    both = chosen[0] if len(chosen) == 1 else chosen[0].joined("", chosen[1])
    marked = [text and VARIANT_MARK + text.removesuffix("&") for text in both.names.to_pylist()]
    return both.renamed(texts(marked))


def _spelled(name: str, values: Labels) -> Labels:
    return values.renamed(texts([spelled_header(name, x) for x in values.names.to_pylist()]))
