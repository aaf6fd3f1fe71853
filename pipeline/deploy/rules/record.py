"""Remembers which caches have rules, since nginx cannot be asked."""

import hashlib
import time
from contextlib import suppress
from pathlib import Path

from cellcache.errors import InputError
from cellcache.pipeline.deploy.caches import CacheServer
from cellcache.pipeline.deploy.files import replace_file, state_folder

_FORMAT_VERSION = 1


def record_rules(server: CacheServer, until: int) -> None:
    """Without a home to keep it in, the only harm is a needless warning."""
    with suppress(InputError, RuntimeError):
        replace_file(_path(server), b"%d\n" % until)


def has_rules(server: CacheServer) -> bool:
    """Whether this account has written rules for the cache that have not lapsed."""
    try:
        return int(_path(server).read_bytes()) > time.time()
    except (OSError, RuntimeError, ValueError):
        return False


def _path(server: CacheServer) -> Path:
    name = hashlib.sha256(server.address.encode()).hexdigest()[:32]
    return state_folder("rules") / f"{name}.v{_FORMAT_VERSION}"
