"""A run's metrics in short: the comparison table, and curves of a size that charts can take."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cellcache.evaluation.metrics.ratios import ratios
from cellcache.pipeline.runs.folder import RunFolder, read_json, read_manifest
from cellcache.records import Record
from cellcache.units import format_bytes

_KINDS = ("planned", "reactive", "pooled", "bound")
_MOST_POINTS = 200


def comparison_table(folder: Path) -> str:
    manifest = read_manifest(folder)
    metrics = read_json(RunFolder(folder).metrics)
    table = format_comparison(metrics, manifest.kinds, manifest.forecasters)
    if manifest.item_share < 1:
        share = manifest.params["quick_look"]
        table += f"\nThis is an estimate from {share} of the items. Bytes are the sample's."
    return table


def headline(folder: Path) -> Record:
    """The deployed strategy's metrics, and its gains over the best reactive policy at each."""
    metrics, manifest = read_json(RunFolder(folder).metrics), read_manifest(folder)
    record = Record(choices={"deployed": manifest.deploy})
    if not manifest.deploy:
        return record
    ours = metrics[manifest.deploy]
    if rivals := rival_names(manifest.kinds, read_json(RunFolder(folder).network)):
        best = max(sorted(rivals), key=lambda name: metrics[name]["hit_ratio"])
        least = min(metrics[name]["origin_bytes"] for name in rivals)
        record.choices["best_reactive"] = best
        record.metrics = {
            "hit_ratio_gain": ours["hit_ratio"] - metrics[best]["hit_ratio"],
            "origin_bytes_saved_share": (least - ours["origin_bytes"]) / max(least, 1),
            "best_reactive_hit_ratio": metrics[best]["hit_ratio"],
        }
    record.metrics |= ours
    return record


def rival_names(kinds: Mapping[str, str], network: Mapping[str, Any]) -> list[str]:
    """The reactive strategies that a plan is held against.

    Cells that stand alone cannot pool their room, so there the policy runs in each of them.
    """
    separate = [name for name, kind in kinds.items() if kind == "reactive"]
    if separate and stand_alone(network):
        return separate
    return separate + [name for name, kind in kinds.items() if kind == "pooled"]


def stand_alone(network: Mapping[str, Any]) -> bool:
    """Whether the `network.json` has several cells, each with only its own cache to draw on."""
    tiers = [cache["tier"] for cache in network["caches"] if cache["capacity"]]
    return not network["cooperate"] and "macro" not in tiers and len(tiers) > 1


def format_comparison(
    metrics: Mapping[str, Mapping[str, float]],
    kinds: Mapping[str, str],
    forecasters: Mapping[str, str | None],
) -> str:
    """By kind, and within a kind by hit ratio."""
    names = sorted(metrics, key=lambda n: (_KINDS.index(kinds[n]), -metrics[n]["hit_ratio"]))
    rows = [
        ["strategy", "kind", "forecaster", "hits", "edge hits", "delay", "fills", "from origin"]
    ]
    for name in names:
        own = metrics[name]
        shares = [f"{own[key]:.3f}" for key in ("hit_ratio", "edge_hit_ratio")]
        traffic = [format_bytes(own[key]) for key in ("origin_fill_bytes", "origin_bytes")]
        # The oracle is stored among the bounds, but a strategy can beat it.
        kind = "reference" if name == "oracle" else kinds[name]
        forecaster = forecasters.get(name) or "-"
        rows.append([name, kind, forecaster, *shares, f"{own['mean_delay_s']:.2f} s", *traffic])
    if all("origin_requests" in own for own in metrics.values()):
        rows[0].append("origin requests")
        for row, name in zip(rows[1:], names, strict=True):
            row.append(f"{metrics[name]['origin_requests']:,.0f}")
    requests = f"{metrics[names[0]]['requests']:,.0f}"
    return f"{aligned(rows, 3)}\nTest phase, {requests} requests. From origin: misses plus fills."


def aligned(rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """Columns padded to one width: the first ones to the left, numbers to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if at < text_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )


def slot_curves(slots: pd.DataFrame) -> dict[str, list[tuple[int, float]]]:
    """Metrics by slot. In a long run, neighbouring slots are pooled so that the charts load."""
    pools = slots.groupby(np.arange(len(slots)) * min(_MOST_POINTS, len(slots)) // len(slots))
    sums, steps = pools.sum(numeric_only=True), pools["slot"].first()
    columns = ratios(sums) | {"origin_fill_bytes": sums["origin_fill_bytes"]}
    shown = ("hit_ratio", "edge_hit_ratio", "mean_delay_s", "origin_fill_bytes")
    return {f"slot_{name}": list(zip(steps, columns[name], strict=True)) for name in shown}
