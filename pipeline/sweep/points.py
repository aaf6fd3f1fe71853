"""The points of a grid."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cellcache.errors import InputError
from cellcache.pipeline.params import Params, flattened, params_from, parse_assignments
from cellcache.pipeline.stages.table import RunPlan

MOST_POINTS = 10_000


@dataclass(frozen=True)
class GridPoint:
    values: dict[str, Any]
    """What the grid sets here, by dotted key. The seed is always among them."""
    run_plan: RunPlan

    @property
    def params(self) -> Params:
        return self.run_plan.params

    @property
    def label(self) -> str:
        return " ".join(f"{key}={shown(value)}" for key, value in self.values.items())


def shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str)


def grid_points(base: Params, grid: Mapping[str, Sequence[Any]]) -> list[GridPoint]:
    """Every combination, each checked now so that a typo does not show up an hour in."""
    seeds = grid.get("seed", [base.seed])
    grid = {key: values for key, values in grid.items() if key != "seed"} | {"seed": seeds}
    for key, values in grid.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Sequence) or not values:
            raise InputError(f"The grid needs a list of values for {key}, not {values!r}.")
        if len(set(map(shown, values))) < len(values):
            raise InputError(f"The grid gives {key} the same value twice.")
    if (count := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise InputError(f"The grid has {count:,} points; the limit is {MOST_POINTS:,}.")
    points = []
    for combination in itertools.product(*grid.values()):
        chosen = dict(zip(grid, combination, strict=True))
        params = params_from(base.model_dump(mode="json"), chosen)
        points.append(GridPoint(flattened(chosen), RunPlan.of(params)))
    return points


def parse_grid(axes: Sequence[str]) -> dict[str, Any]:
    """`KEY=A,B` or `KEY=[A, B]` as lists of YAML values."""
    grid: dict[str, Any] = {}
    for axis in axes:
        key, equals, values = axis.partition("=")
        if not equals or key.strip() in grid:
            raise InputError(f"Give each key of the grid once, as KEY=A,B; not {axis!r}.")
        grid |= parse_assignments([f"{key}=[{values}]"])
        if values.lstrip().startswith("[") and len(grid[key.strip()]) == 1:
            grid[key.strip()] = grid[key.strip()][0]
    return grid
