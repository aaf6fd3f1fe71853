"""An update's verdict: the hits that the plan promised, against those that the caches logged."""

import math
from collections.abc import Mapping

from cellcache.pipeline.runs.summary import aligned
from cellcache.progress import log
from cellcache.units import format_bytes

# Real caches come within this of the replay. In a short log, chance adds to it.
_TOLERANCE = 0.02


def update_verdict(metrics: Mapping[str, float]) -> str:
    """A few lines on the metrics of an update. Empty if it added nothing."""
    if "promised_hit_ratio" not in metrics:
        return ""
    logged = metrics.get("logged_hit_ratio")
    rows = [
        ["promised by the plan", f"{metrics['promised_hit_ratio']:.1%}"],
        ["logged by the caches", "unknown" if logged is None else f"{logged:.1%}"],
        ["stock policy alone", f"{metrics['stock_hit_ratio']:.1%}"],
    ]
    ours, stock = (format_bytes(metrics[f"{of}_origin_bytes"]) for of in ("standing_plan", "stock"))
    if logged is None:
        outcome = "The log does not say which requests were hits, so the promise is not checked."
    else:
        outcome = f"The caches {'fall short of' if falls_short(metrics) else 'keep'} the promise."
    return (
        f"Hits among the {metrics['added']:,.0f} new requests:\n{aligned(rows, 1)}\n"
        f"In the replay, misses take {ours} from the origin under the plan, and {stock} without.\n"
        f"{outcome}"
    )


def falls_short(metrics: Mapping[str, float]) -> bool:
    if "logged_hit_ratio" not in metrics:
        return False
    promised = metrics["promised_hit_ratio"]
    chance = math.sqrt(promised * (1 - promised) / metrics["logged_requests"])
    return metrics["logged_hit_ratio"] < promised - _TOLERANCE - chance


def warn_if_short(metrics: Mapping[str, float], is_steered: bool) -> None:
    if not falls_short(metrics):
        return
    logged, promised, stock = (metrics[f"{of}_hit_ratio"] for of in ("logged", "promised", "stock"))
    remedy = (
        "Check that they load the current rules, have the sizes in `network`, and keep items "
        "long enough."
        if is_steered
        else "Stock caches cannot follow this plan. Run with `deploy: steered`, and load its rules."
    )
    log.warning(
        "The caches fall short: they logged %s hits where the plan promised %s%s. %s",
        *(f"{logged:.1%}", f"{promised:.1%}"),
        ", and less than their own policy would have had" if logged < stock - _TOLERANCE else "",
        remedy,
    )
