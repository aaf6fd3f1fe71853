"""Logs of a plain-Python nginx in front of a site whose items expire, and a recount of replays."""

from collections import Counter, OrderedDict, defaultdict

from expiring_site import DAY, RANGE_BYTES, START, draw_site

from cellcache.datasets.expiry.spelling import lifetime_in
from cellcache.datasets.ingest import ingest
from cellcache.evaluation.metrics.freshness import latest_changes
from cellcache.pipeline.params import load_params

CAPACITY = 6_000_000
HEADER = "time,user,url,status,bytes,content_range,cache_status,cache_control\n"
SPLIT = {"validation_from": "2030-03-20", "test_from": "2030-03-21"}
TEST_START = START + 3 * DAY


def small_site(seed=0, videos=4):
    return draw_site(days=6, per_day=700, files=300, videos=videos, seed=seed)


def nginx_lines(items, requests, headers=True, min_uses=1, names_staleness=True):
    """The rows of a CSV log under `HEADER`, and the origin's bytes in the test phase."""
    held, uses, lines, sent = OrderedDict(), Counter(), [], 0
    for now, client, path, is_conditional, start in requests:
        item, uses[path] = items[path], uses[path] + 1
        lifetime, result = lifetime_in(item.control), "MISS"
        if path in held:
            validated, tag = held[path]
            is_same = tag == item.tag(now) and names_staleness
            result = (
                "HIT" if now - validated <= lifetime else "REVALIDATED" if is_same else "EXPIRED"
            )
            held.move_to_end(path)
        if result != "HIT" and lifetime > 0 and uses[path] >= min_uses:
            held[path] = now, item.tag(now)
        while sum(items[each].size for each in held) > CAPACITY:
            held.popitem(last=False)
        sent += item.size * (result in ("MISS", "EXPIRED") and now >= TEST_START)
        status, size, logged_range = (304, 0, "") if is_conditional else (200, item.size, "")
        if start is not None:
            status, size = 206, min(RANGE_BYTES, item.size - start)
            logged_range = f"bytes {start}-{start + size - 1}/{item.size}"
        if result == "EXPIRED" and not names_staleness:
            result = "MISS"
        fields = (now, client, f"http://www.example.org{path}", status, size, logged_range, result)
        lines.append(",".join(map(str, fields)) + f',"{item.control * headers}"\n')
    return lines, sent


def write_log(path, lines):
    path.write_text(HEADER + "".join(lines))
    return path


def overrides(**more):
    network = {"cells": 1, "cell_cache": CAPACITY, "macro_cache": 0}
    return {
        "network": network,
        "split": SPLIT,
        "update.every": "6h",
        "tracking.enabled": False,
    } | more


def trace_of_lines(folder, lines, **more):
    return ingest(load_params(None, overrides(**more), write_log(folder / "log.csv", lines)))[0]


def recount(trace, plan, software):
    """The test phase's figures by the rules of docs/expiry.md, for cells that stand alone.

    The stored plan says what is held, and the product's draw says when items changed.
    """
    ids, expiry, changed_at = (
        trace.catalog.ids.to_pylist(),
        trace.catalog.expiry,
        latest_changes(trace),
    )
    code_of, moments, sums = (
        {name: code for code, name in enumerate(ids)},
        defaultdict(list),
        Counter(),
    )
    for before, cache, item, fraction in plan.itertuples(index=False):
        moments[before].append((trace.stations.index(cache), code_of[item], fraction))
    copies, passing = {}, (None, None, None)  # A copy is when it was validated, and if it is whole.
    for row, (now, cell, item) in enumerate(
        zip(trace.time, trace.station, trace.item, strict=True)
    ):
        counted = sums if trace.phase[row] == 2 else Counter()
        for cache, changed, _ in filter(lambda change: change[2], moments[row]):
            others = [copies[key] for key in sorted(copies) if key[1] == changed]
            if (cache, changed) == passing[:2]:
                copies[cache, changed] = passing[2]
            elif others:
                copies[cache, changed] = others[0]
            else:
                slot_start = trace.slots.origin + trace.slot[row] * trace.slots.seconds
                copies[cache, changed] = max(slot_start, trace.time[row - 1]), True
                counted.update(origin_bytes=trace.catalog.size[changed], origin_requests=1)
        for cache, changed, _ in filter(lambda change: not change[2], moments[row]):
            del copies[cache, changed]
        size, lifetime = int(trace.catalog.size[item]), expiry.lifetime[item]
        is_passed_on = software == "squid" and trace.part[row] >= 0
        copy, is_hit = (now, not is_passed_on), False
        if lifetime < 0 or (cell, item) not in copies:
            counted.update(
                origin_bytes=trace.part[row] if is_passed_on else size, origin_requests=1
            )
        else:
            (validated, is_whole), is_hit = copies[cell, item], True
            is_stale = now - validated > lifetime
            if is_stale and (software == "varnish" or changed_at[row] > validated):
                counted.update(origin_bytes=size, origin_requests=1, refetches=1)
                is_hit = False
            else:
                counted.update(origin_requests=int(is_stale), revalidations=int(is_stale))
                counted.update(
                    origin_bytes=size * (not is_whole), origin_requests=int(not is_whole)
                )
            copy = copies[cell, item] = now if is_stale else validated, True
        passing = cell, item, copy
        counted.update(requests=1, hits=int(is_hit))
    names = ("requests", "origin_bytes", "origin_requests", "revalidations", "refetches")
    return {name: sums[name] for name in names} | {"hit_ratio": sums["hits"] / sums["requests"]}
