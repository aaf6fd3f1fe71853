"""One placement problem, from a JSON file or a mapping."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cellcache import plugins
from cellcache.errors import InputError

_LARGEST_FILE = 1_000_000_000


def solve(
    scheme: str,
    problem: Mapping[str, Any] | str | Path,
    *,
    exact: bool = False,
    time_limit: float = 60,
) -> dict[str, Any]:
    """Solve one placement `problem`, a JSON file or a mapping, by the named `scheme`.

    `exact` asks a heuristic scheme for the optimum, within `time_limit` seconds. Returns the
    `objective`, the `placement`, and what else the scheme's page lists.
    """
    solver = plugins.find("problem", scheme).load()
    if not 0 < time_limit < math.inf:
        raise InputError(f"The time limit must be a positive number of seconds, not {time_limit}.")
    if isinstance(problem, Mapping):
        return solver(problem, exact, time_limit)
    values = _read_problem(Path(problem))
    try:
        return solver(values, exact, time_limit)
    except InputError as error:
        raise InputError(f"{problem}: {error}") from None


def _read_problem(path: Path) -> dict[str, Any]:
    if path.is_dir() or not path.exists():
        raise InputError(f"There is no problem file {path}.")
    with path.open("rb") as file:
        content = file.read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is over 1 GB. Pass arrays to the scheme's Python call instead.")
    try:
        values = json.loads(content, object_pairs_hook=_each_key_once)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a usable JSON file: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path} must hold one problem as a JSON object, not a list or a value.")
    return values["input"] if isinstance(values.get("input"), dict) else values


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"the key {key!r} is given twice")
        values[key] = value
    return values
