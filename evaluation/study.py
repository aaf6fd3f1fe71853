"""What a study is made of, and running one over several seeds to write its plots and data."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import pandas as pd
from scipy.stats import t as student

from cellcache import plugins
from cellcache.errors import InputError
from cellcache.evaluation.plots import Plot, Point, draw
from cellcache.progress import progress
from cellcache.records import Record

_Setting = TypeVar("_Setting", int, float, str)

_QUICK_SEEDS = 2


class Headline(NamedTuple):
    """One number to set beside a claim of the paper. It too is averaged over seeds."""

    name: str
    value: float


@dataclass(frozen=True)
class Trial:
    seed: int
    quick: bool = False
    """Run at a tiny size, for tests."""
    source: Sequence[str] | None = None
    """The user's log, if any."""


@dataclass(frozen=True)
class Study:
    run: Callable[[Trial], Iterable[Plot | Headline]]
    """Everything that one seed measures."""
    seeds: int = 5
    """How many seeds run by default."""
    reads_log: bool = False


def sweep(
    settings: Iterable[_Setting], measure: Callable[[_Setting], Mapping[str, float]]
) -> list[Point]:
    """The points of a plot, where `measure(x)` gives each series' value at x."""
    return [Point(series, x, float(y)) for x in settings for series, y in measure(x).items()]


def run_study(
    name: str,
    out: Path,
    seed: int = 0,
    seeds: int | None = None,
    source: str | Sequence[str] | None = None,
    quick: bool = False,
) -> Record:
    """Run seeds `seed`, `seed + 1`, ... and write each plot to `out` as PNG, SVG and CSV.

    The record's metrics are the study's headlines, which `headlines.csv` gives with intervals.
    Its curves are the plotted means, by position along the x axis.
    """
    study: Study = plugins.find("study", name).load()
    if seeds is None:
        seeds = _QUICK_SEEDS if quick else study.seeds
    if seeds < 1 or seed < 0:
        raise InputError("A study needs at least one seed, and seeds start at 0.")
    if source and not study.reads_log:
        raise InputError(f"The study {name!r} draws its own demand; leave out the source.")
    out = _folder(Path(out))
    sources = [source] if isinstance(source, str) else source
    trials = [Trial(seed + offset, quick, sources or None) for offset in range(seeds)]
    results = [
        result
        for trial in progress(trials, f"Study {name}, seeds", seeds)
        for result in study.run(trial)
    ]
    record = Record(choices={"study": name, "seed": seed, "seeds": seeds, "quick": quick})
    record.curves = _write_plots([r for r in results if isinstance(r, Plot)], out)
    record.metrics = _write_headlines([r for r in results if isinstance(r, Headline)], out)
    return record


def mean_over_seeds(points: Sequence[Point]) -> pd.DataFrame:
    """Per series and x: the mean, and Student's 95% interval (empty for a single seed)."""
    samples = pd.DataFrame(points).groupby(["series", "x"], sort=False)["y"]
    table = samples.agg(["mean", "sem", "count"]).reset_index()
    margin = table["sem"] * student.ppf(0.975, table["count"] - 1)
    table = table.assign(low=table["mean"] - margin, high=table["mean"] + margin)
    return table.rename(columns={"count": "seeds"})[["series", "x", "mean", "low", "high", "seeds"]]


def _folder(out: Path) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another.") from None
    return out


def _write_plots(plots: list[Plot], out: Path) -> dict[str, list[tuple[int, float]]]:
    by_name: dict[str, list[Plot]] = defaultdict(list)
    for plot in plots:
        by_name[plot.name].append(plot)
    curves = {}
    for name, versions in by_name.items():
        if versions[0].kind == "map":
            table = pd.DataFrame(versions[0].points)
        else:
            table = mean_over_seeds([point for version in versions for point in version.points])
            for series, rows in table.dropna(subset="mean").groupby("series", sort=False):
                curves[f"{name}/{_slug(series)}"] = list(enumerate(rows["mean"].tolist()))
        _write_table(table, out / f"{name}.csv")
        draw(versions[0], table, out)
    return curves


def _write_headlines(headlines: list[Headline], out: Path) -> dict[str, float]:
    if not headlines:
        return {}
    table = mean_over_seeds([Point(name, 0, value) for name, value in headlines]).drop(columns="x")
    _write_table(table.rename(columns={"series": "headline"}), out / "headlines.csv")
    return {_slug(row.series): float(row.mean) for row in table.dropna(subset="mean").itertuples()}


def _write_table(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False, float_format="%.8g", lineterminator="\n")


def _slug(text: str) -> str:
    """A name that MLflow accepts for a metric."""
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")
