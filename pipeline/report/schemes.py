"""A line on each strategy and forecaster, for a reader who has not read the manual."""

_STRATEGIES = {
    "proactive": "Plans all caches together, prices each fill, and weighs each miss for keeping.",
    "prefetching": "As proactive, and fetches what each user is likely to ask for next.",
    "steered": "Stock Squid, nginx or Varnish, under rules on what it may store.",
    "popular": "Every cache stores what the whole network asks for most.",
    "preference": "Wu et al.: each cell stores its top scores, and the macro cache the rest.",
    "collaborative": "Li et al.: each cell stores its favourites, and the macro cache the rest.",
    "femtocaching": "The cells are filled together by the delay saved; no macro cache.",
    "hierarchical": "Places whole items in both tiers together, and prices its fills.",
    "probabilistic": "Liu and Yang: each cell stores each item with an optimised chance.",
    "comp": "Lin et al.: cells share items, or send the same one together.",
    "d2d": "Lin et al.: users' devices store items too, and serve those nearby.",
    "cross-tier": "As d2d, with the cells planned for what the devices leave over.",
    "mds-unicast": "Liao et al.: coded packets, with each cell served apart.",
    "mds-multicast": "Liao et al.: coded packets, completed in all cells by one multicast.",
    "mds-cooperative": "Liao et al.: coded packets that cells share.",
    "mds-multicast-cooperative": "Liao et al.: coded packets, with both sharing and multicast.",
    "mds-cluster": "Liao et al.: coded packets, in equal parts within each cluster of cells.",
    "mds-cluster-direct": "Liao et al.: coded packets that are shared within clusters of cells.",
    "mds-uniform": "Each cell stores the same part of every item.",
    "mds-popularity": "Each cell stores its most requested items, whole but for the last.",
    "mds-whole": "As mds-multicast-cooperative, but with whole items and no coding.",
    "infinite": "Keeps everything, and so misses only each item's first request.",
    "belady": "One pooled cache that evicts the item that will be needed last.",
    "oracle": "The planner with the true demand. It is not tuned, and so no upper bound.",
}
_POLICIES = {
    "lru": "Evicts the item that was used longest ago",
    "fifo": "Evicts the item that was stored first",
    "lfu": "Evicts the item with the fewest requests while held",
    "perfect-lfu": "Evicts the item with the fewest requests ever",
    "random": "Evicts an item at random",
    "arc": "Balances recency against frequency",
    "sieve": "Evicts items that were not used since the last sweep",
    "s3fifo": "Keeps new items only if they are soon asked for again",
    "gdsf": "Favours small items with many requests",
    "lfuda": "Favours items with many requests, and lets their counts age",
} | {
    f"lru-min-uses-{uses}": f"Stores an item only after {uses} requests, as nginx can"
    for uses in (2, 3, 5, 8)
}
_VARIANTS = {
    "": ".",
    "-lcd": "; a cell stores only what the macro cache has.",
    "-pooled": ", in one cache with all the room.",
}
_FORECASTERS = {
    "global-counts": "counts the whole network's recent requests",
    "decayed": "counts each cell's recent requests",
    "preference": "is Wu et al.'s score from the SVD and genres, as printed",
    "recent-preference": "is Wu et al.'s score with forgetting, mixed with counts",
    "learned": "scores items for each person from the SVD, genres, their history and counts",
    "boosted": "is as learned, with boosted trees",
}


def strategy_line(name: str) -> str:
    scheme = name.partition(":")[0]
    for ending, line in _VARIANTS.items():
        if scheme.endswith(ending) and scheme.removesuffix(ending) in _POLICIES:
            return _POLICIES[scheme.removesuffix(ending)] + line
    return _STRATEGIES.get(scheme, "A plugin's strategy.")


def forecaster_line(name: str) -> str:
    """To follow its name."""
    return _FORECASTERS.get(name, "is a plugin's forecaster")
