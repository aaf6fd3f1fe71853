"""Plain lists of URLs, for caches that are filled by other tools."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from cellcache.pipeline.warming.account import Step


def write_url_lists(steps: Iterable[Step], caches: Iterable[str], folder: Path) -> None:
    """`hold/CACHE.txt` and `purge/CACHE.txt`. Empty lists are written too, over older ones."""
    lists: dict[tuple[str, str], list[str]] = {
        (kind, cache): [] for cache in caches for kind in ("hold", "purge")
    }
    for step in steps:
        if step.url:
            lists["purge" if step.evicts else "hold", step.cache].append(f"{step.url}\n")
    for (kind, cache), urls in lists.items():
        path = folder / kind / f"{quote(cache, safe='')}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text("".join(urls), encoding="ascii")
        draft.replace(path)
