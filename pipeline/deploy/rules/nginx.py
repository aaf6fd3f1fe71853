"""Rules for nginx's `http` block. A `map` looks URLs up in a hash table."""

from collections.abc import Iterable, Iterator

from cellcache.pipeline.deploy.rules.ruleset import STATUSES, Ruleset, digits_below

_KEYS_PER_BUCKET = 8
_BYTES_BESIDE_A_KEY = 24


def spelling(key: str) -> str:
    """A map ignores case, and refuses keys that differ by nothing else."""
    return key.encode("latin-1").lower().decode("latin-1")


def lines(rules: Ruleset | None) -> Iterator[str]:
    if rules is None:  # The operator's own `proxy_no_cache` may name the variable.
        yield from _map("$host", "barred", [])
        return
    bucket = _KEYS_PER_BUCKET * (max(map(len, rules.keys)) + _BYTES_BESIDE_A_KEY)
    yield "# nginx takes these two only once, and only before its first map."
    yield f"map_hash_bucket_size {1 << bucket.bit_length()};"
    yield f"map_hash_max_size {max(2 * len(rules.keys), 2048)};"
    # Each variable is 1 if any of its entries matches.
    keys = [key.replace('"', r"\"") for key in rules.keys]
    yield from _map("$host$request_uri", "url", (key for key in keys if key[0] != "/"))
    exempt = (f"~{pattern}" for pattern in rules.exempt_patterns())
    yield from _map("$request_uri", "target", [*(key for key in keys if key[0] == "/"), *exempt])
    small = [f"~{rules.small_pattern()}"] * bool(rules.up_to_bytes)
    yield from _map("$upstream_http_content_length", "small", small)
    yield from _map("$host", "host", (f"~{pattern}" for pattern in rules.host_patterns()))
    yield from _map("$upstream_status", "status", (f"~{status}$" for status in STATUSES))
    yield from _map("$msec", "current", (f"~^{time}[.]" for time in digits_below(str(rules.until))))
    names = ("host", "status", "current", "url", "target", "small")
    yield from _map("".join(f"$cellcache_{name}" for name in names), "barred", ["111000"])
    yield "proxy_no_cache $cellcache_barred;"


def _map(source: str, name: str, entries: Iterable[str]) -> Iterator[str]:
    yield f"map {source} $cellcache_{name} {{"
    yield "    default 0;"
    yield from (f'    "{entry}" 1;' for entry in entries)
    yield "}"
