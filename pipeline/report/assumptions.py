"""What the log is, and what the run had to assume because the log does not say it."""

from pathlib import PurePath

import numpy as np

from cellcache.datasets.catalog import assumed_sizes
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.wording import counted, percent, size
from cellcache.pipeline.runs.summary import stand_alone

_DRAWN_CELLS = ("hash", "tiers")
_SPANS = {"1d": "day", "1h": "hour", "10min": "10 minutes", "1min": "minute"}
_NOTABLE_SHARE = 0.01
"""Fewer items than this may have the assumed size by chance."""


def source_name(facts: Facts) -> str:
    """Without its folders, which are nobody else's business."""
    source = facts.manifest.params["source"]
    first, *more = [source] if isinstance(source, str) else source
    name = PurePath(first).name or "a request log"
    return f"{name} and {len(more):,} more" if more else name


def setting(facts: Facts) -> str:
    """The log and the network, in a sentence each."""
    ingest = facts.stages["ingest"]
    noun = "rating" if facts.has_ratings else "web request" if facts.is_web_log else "request"
    users = ingest.metrics["users"]
    by_whom = f" by {counted(users, 'user')}" if users > 1 else ""
    items = f"{'of' if facts.has_ratings else 'for'} {counted(ingest.metrics['items'], 'item')}"
    log = f"{counted(ingest.metrics['requests'], noun)} {items}{by_whom}"
    every = ingest.choices["every"]
    capacity = sum(cache["capacity"] for cache in facts.network["caches"])
    room = f"{size(capacity)}, or {percent(capacity / ingest.metrics['catalog_bytes'])}"
    fills = ", with free fills" if facts.manifest.params["fill"]["price"] == 0 else ""
    return (
        f"{log}. {_caches(facts)} room for {room} of the catalogue. "
        f"Plans are renewed every {_SPANS.get(every, every)}{fills}."
    )


def _caches(facts: Facts) -> str:
    if facts.is_one_cache:
        return "One cache has"
    cells = counted(len(facts.cells), "cell")
    if stand_alone(facts.network):
        return f"{cells} that stand alone have"
    macros = sum(c["tier"] == "macro" and c["capacity"] > 0 for c in facts.network["caches"])
    return f"{cells} and {counted(macros, 'macro cache')} have" if macros else f"{cells} have"


def assumptions(facts: Facts) -> list[str]:
    """Each is a sentence."""
    found = []
    if facts.has_ratings:
        found.append("Each rating counts as one request.")
    if sizes := _assumed_sizes(facts):
        found.append(sizes)
    if len(facts.cells) > 1 and facts.stages["ingest"].choices["assign"] in _DRAWN_CELLS:
        found.append("Users are put in cells at random, so a cell is no real place.")
    copied = facts.metrics[facts.subject]["cache_fill_bytes"] if facts.subject else 0
    if copied and stand_alone(facts.network):
        found.append("Cells serve only their own users, but a plan may fill one from another.")
    if facts.subject and (network := facts.other_network(facts.subject)):
        found.append(f"The strategy {facts.subject} has a network of its own. {network}")
    if "expiring_items" in (logged := facts.stages["ingest"].metrics):
        found.append(
            f"The replay lets {counted(logged['expiring_items'], 'item')} expire, and never "
            f"stores {logged['unstorable_items']:,.0f}."
        )
    origin = facts.manifest.params["network"]["delay"]["origin"]
    model = "your model" if facts.has_own_delays else "a paper's model"
    found.append(f"Delays come from {model}, with {origin} for a miss.")
    return found


def _assumed_sizes(facts: Facts) -> str | None:
    default = facts.manifest.params["catalog"]["size"]
    items = facts.first_items
    assumed = assumed_sizes(items["item"], default, facts.manifest.params["seed"])
    share = float(np.mean(np.asarray(items["size"]) == assumed))
    if share < _NOTABLE_SHARE:
        return None
    amount = size(assumed.min())
    if assumed.max() > assumed.min():
        amount += f" to {size(assumed.max())}"
    if share == 1:
        return f"The log has no sizes, so each item is taken as {amount}, and no byte is measured."
    return f"About {share:.0%} of the items have no size, and are taken as {amount}."
