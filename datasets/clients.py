"""Replaces user ids with keyed hashes, so that a run's files hold no client addresses."""

import hmac
import os
from pathlib import Path

import pyarrow as pa

from cellcache.datasets.labels import texts
from cellcache.datasets.readers.rows import ANONYMOUS
from cellcache.errors import InputError

_SHORTEST_KEY = 16


def read_key(where: str | None) -> bytes | None:
    """The secret that `env:NAME` or `file:PATH` holds."""
    if where is None:
        return None
    kind, _, name = where.partition(":")
    try:
        key = (
            os.fsencode(os.environ[name]) if kind == "env" else Path(name).expanduser().read_bytes()
        )
    except (KeyError, OSError, ValueError):
        problem = "is not set" if kind == "env" else "cannot be read"
        raise InputError(f"reading.client_key names {where}, which {problem}.") from None
    # There are few enough addresses to try them all, so the key alone protects them.
    if len(key.strip()) < _SHORTEST_KEY:
        raise InputError(
            f"The key in {where} (reading.client_key) has under {_SHORTEST_KEY} characters. "
            "Make one with `openssl rand -hex 32`."
        )
    return key.strip()


def key_check(key: bytes | None) -> str | None:
    """A value that tells two keys apart without giving either away."""
    return None if key is None else _keyed(key, "\0key check")


def public_ids(names: pa.Array, key: bytes | None) -> pa.Array:
    """The ids under which users appear in a run."""
    if key is None:
        return names
    return texts([name if name == ANONYMOUS else _keyed(key, name) for name in names.to_pylist()])


def _keyed(key: bytes, text: str) -> str:
    return hmac.digest(key, text.encode(), "sha256")[:12].hex()
