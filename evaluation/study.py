"""Runs a study over several seeds, and writes its plots and their data."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from scipy.stats import t as student

from cellcache.errors import InputError
from cellcache.evaluation.studies._figures import Figure, Headline, Point, Study, Trial
from cellcache.evaluation.study_plot import draw
from cellcache.plugins import load_plugin
from cellcache.progress import progress
from cellcache.records import Record

_PACKAGE = "cellcache.evaluation.studies"
_QUICK_SEEDS = 2


def run_study(
    name: str,
    out: Path,
    seed: int = 0,
    seeds: int | None = None,
    source: str | Sequence[str] | None = None,
    quick: bool = False,
) -> Record:
    """Run seeds `seed`, `seed + 1`, ... and write each figure to `out` as PNG, SVG and CSV.

    The record's figures are the study's headlines, which `headlines.csv` gives with intervals.
    Its curves are the plotted means, by position along the x axis.
    """
    study: Study = load_plugin(_PACKAGE, name, "study").STUDY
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
    record.curves = _write_figures([r for r in results if isinstance(r, Figure)], out)
    record.figures = _write_headlines([r for r in results if isinstance(r, Headline)], out)
    return record


def summarise(points: Sequence[Point]) -> pd.DataFrame:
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


def _write_figures(figures: list[Figure], out: Path) -> dict[str, list[tuple[int, float]]]:
    by_name: dict[str, list[Figure]] = defaultdict(list)
    for figure in figures:
        by_name[figure.name].append(figure)
    curves = {}
    for name, versions in by_name.items():
        if versions[0].kind == "map":
            table = pd.DataFrame(versions[0].points)
        else:
            table = summarise([point for version in versions for point in version.points])
            for series, rows in table.dropna(subset="mean").groupby("series", sort=False):
                curves[f"{name}/{_slug(series)}"] = list(enumerate(rows["mean"].tolist()))
        _write_table(table, out / f"{name}.csv")
        draw(versions[0], table, out)
    return curves


def _write_headlines(headlines: list[Headline], out: Path) -> dict[str, float]:
    if not headlines:
        return {}
    table = summarise([Point(name, 0, value) for name, value in headlines]).drop(columns="x")
    _write_table(table.rename(columns={"series": "headline"}), out / "headlines.csv")
    return {_slug(row.series): float(row.mean) for row in table.dropna(subset="mean").itertuples()}


def _write_table(table: pd.DataFrame, path: Path) -> None:
    table.to_csv(path, index=False, float_format="%.8g", lineterminator="\n")


def _slug(text: str) -> str:
    """A name that MLflow accepts for a metric."""
    return re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")
