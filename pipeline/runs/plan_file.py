"""Reads a `plan.csv`, also after a spreadsheet has saved it in its own way."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from cellcache.arrays import Bools
from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.detection import read_table
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.opening import open_file
from cellcache.datasets.readers.table import Table
from cellcache.datasets.readers.values import parse_numbers
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError
from cellcache.pipeline.runs.folder import EDITABLE_PLAN, RunFolder, read_json, read_manifest
from cellcache.pipeline.runs.next_plan import ACTIONS, csv_bytes
from cellcache.pipeline.runs.publishing import MANIFEST
from cellcache.text import from_spreadsheet

_COLUMNS = ("cache", "item", "fraction", "size", "action")
_PLAN = Vocabulary("plan", {name: name for name in _COLUMNS}, required=_COLUMNS)
_REMEDY = "Restore it from a copy, or let the next update write it anew."


def plan_path(plan: Path) -> Path:
    """`plan` is a run's folder, its `next/`, or the file itself."""
    for path in (plan, plan / "next" / "plan.csv", plan / "plan.csv"):
        if path.is_file():
            _check_run_around(path)
            return path
    if (plan / MANIFEST).is_file():
        raise InputError(f"{plan / EDITABLE_PLAN} is missing. {_REMEDY}")
    raise InputError(f"There is no plan at {plan}. Give a run's folder, or its next/plan.csv.")


def run_around(path: Path) -> RunFolder | None:
    """The folder whose `next/` holds the plan at `path`. It may be a part of a run only."""
    folder = path.absolute().parent
    return RunFolder(folder.parent) if folder.name == "next" else None


def _check_run_around(path: Path) -> None:
    run = run_around(path)
    if run is None or not (run.path / MANIFEST).is_file():
        return
    read_manifest(run.path, needed=("next/", "network.json", "."))
    if path.name != "plan.csv":
        return
    # The plan may have been edited, so only a mere beginning of it counts as damage.
    found = path.read_bytes()
    written = csv_bytes(pq.read_table(path.with_suffix(".parquet")))
    if len(found) < len(written.rstrip()) and written.startswith(found):
        raise InputError(
            f"{path} is cut short. {_REMEDY} If you removed its last rows yourself, give it "
            "another name in that folder."
        )


def read_plan(path: Path) -> pd.DataFrame:
    """The five columns. Any fault stops the reading, since a lost row would be a cold item."""
    opened = open_file(File(path), ReadingSettings())
    table = read_table(opened, _PLAN)
    if table is None:
        raise InputError(f"{path} is not a plan: it needs the columns {', '.join(_COLUMNS)}.")
    if table.tally.malformed:
        raise InputError(f"{table.tally.summary()}. Mend them.")
    opened.close()
    table.tally.warn()
    plan = pd.DataFrame(_columns(table))
    faults = {
        "has no cache or no item": (plan["cache"] == "") | (plan["item"] == ""),
        "needs keep, fill, admit or evict as its action": ~plan["action"].isin(ACTIONS),
        "needs a fraction from 0 to 1": ~plan["fraction"].between(0, 1),
        "needs a size in bytes": ~np.isfinite(plan["size"]),
        "must have the fraction 0 if, and only if, it evicts": (plan["action"] == "evict")
        != (plan["fraction"] == 0),
        "repeats the cache and item of an earlier line": plan.duplicated(["cache", "item"]),
    }
    for fault, is_faulty in faults.items():
        _refuse(path, table, np.asarray(is_faulty), fault)
    return plan.astype({"size": np.int64})


def tiers_of(plan: pd.DataFrame, path: Path) -> dict[str, str]:
    """Each cache's tier: by the run around the plan, if there is one, and else by its name."""
    names = plan["cache"].unique()
    tiers = {name: "macro" if re.fullmatch(r"macro\d*", name) else "small" for name in names}
    if (run := run_around(path)) and run.network.is_file():
        tiers |= {cache["name"]: cache["tier"] for cache in read_json(run.network)["caches"]}
    return tiers


def _columns(table: Table) -> dict[str, object]:
    cache, item, action = (
        [from_spreadsheet(cell) for cell in table.labels(name).tolist()]
        for name in ("cache", "item", "action")
    )
    # A fraction has no thousands, so either mark sets off its decimals.
    fractions = table.labels("fraction")
    mark = "comma" if any("," in text for text in fractions.names.to_pylist()) else "point"
    context = replace(table.context, reading=ReadingSettings.model_validate({"decimal": mark}))
    # These commands take no parameters, so the usual remedy is of no use.
    sizes_context = replace(table.context, remedy="Write the sizes as plain digits.")
    return {
        "cache": cache,
        "item": item,
        "fraction": parse_numbers(fractions, context),
        "size": replace(table, context=sizes_context).sizes(),
        "action": [text.lower() for text in action],
    }


def _refuse(path: Path, table: Table, is_faulty: Bools, fault: str) -> None:
    if is_faulty.any():
        line = table.context.lines[is_faulty.argmax()]
        raise InputError(f"{path}: line {line} {fault}. Mend or remove it.")
