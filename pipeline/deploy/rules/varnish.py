"""Rules for a VCL's `include`.

Stock Varnish has no sets, so the list is a binary search that ends in long strings of URLs.
"""

from collections.abc import Iterator

from cellcache.pipeline.deploy.rules.ruleset import LONGEST_KEY, STATUSES, Ruleset

# With more leaves, compiling a long list outlasts the five seconds that varnishadm waits.
_MOST_DEPTH, _FEWEST_TO_SPLIT = 6, 64
_HOST = 'std.tolower(regsub(bereq.http.host, "[.]?(:[0-9]*)?$", ""))'
_KEY, _LISTED = "bereq.http.cellcache-key", "bereq.http.cellcache-listed"


def spelling(key: str) -> str:
    """A VCL string cannot hold a quote."""
    return key.replace('"', "%22")


def lines(rules: Ruleset | None) -> Iterator[str]:
    if rules is None:
        return
    hosts = "|".join(rules.host_patterns())
    conditions = [
        f"now < std.real2time({rules.until}.0, now)",
        "(" + " || ".join(f"beresp.status == {status}" for status in STATUSES) + ")",
        f'{_HOST} ~ "{hosts}"',
        *(f'bereq.url !~ "{pattern}"' for pattern in rules.exempt_patterns()),
    ]
    if rules.up_to_bytes:
        conditions.append(f'beresp.http.content-length !~ "{rules.small_pattern()}"')
    yield "import std;"
    yield "sub cellcache_look_up {"
    yield from _search(sorted(f"#{key}#" for key in rules.keys if key.isascii()), 1)
    # How other bytes are ordered depends on the processor, so those keys have one leaf.
    if others := [f"#{key}#" for key in rules.keys if not key.isascii()]:
        yield f'    if ({_KEY} ~ "[^ -~]") {{ {_leaf(others)} }}'
    yield "}"
    yield from _HOOK.format(
        conditions="\n        && ".join(conditions),
        host=_HOST,
        key=_KEY,
        listed=_LISTED,
        longest=LONGEST_KEY,
    ).splitlines()


# A # sets off each key, so that no part of one is taken for a whole. A short life keeps the
# markers of uncacheable answers from filling the memory.
_HOOK = """\
sub vcl_backend_response {{
    unset {listed};
    if ({conditions}) {{
        if (bereq.url !~ "^.{{{longest}}}.") {{
            set {key} = "#" + regsuball(bereq.url, "\\x22", "%22") + "#";
            call cellcache_look_up;
            set {key} = "#" + {host} + regsub({key}, "^#", "");
            call cellcache_look_up;
        }}
        if (!{listed}) {{
            set beresp.uncacheable = true;
            set beresp.ttl = 10s;
            set beresp.grace = 0s;
            set beresp.keep = 0s;
        }}
        unset {key};
        unset {listed};
    }}
}}"""


def _search(keys: list[str], depth: int) -> Iterator[str]:
    indent, half = "    " * depth, len(keys) // 2
    if len(keys) < _FEWEST_TO_SPLIT or depth > _MOST_DEPTH:
        yield indent + _leaf(keys)
        return
    yield f'{indent}if ({_KEY} < "{keys[half]}") {{'
    yield from _search(keys[:half], depth + 1)
    yield f"{indent}}} else {{"
    yield from _search(keys[half:], depth + 1)
    yield f"{indent}}}"


def _leaf(keys: list[str]) -> str:
    text = "".join(keys)
    return f'if (std.strstr("{text}", {_KEY})) {{ set {_LISTED} = "1"; }}'
