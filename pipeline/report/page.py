"""Writes `report.html` and `plots/` from the files of a run."""

from pathlib import Path, PurePath
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from cellcache.pipeline.report import tables, wording
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.holdings import holdings
from cellcache.pipeline.report.plots import TIERS, write_plots
from cellcache.pipeline.report.recent import recent_count
from cellcache.pipeline.report.stock_verdict import stock_verdict
from cellcache.pipeline.report.tastes import cell_tastes, signal_gains
from cellcache.pipeline.report.verdict import verdict, warnings
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_manifest
from cellcache.text import printable

_FILTERS = (
    "counted",
    "mbps",
    "moment",
    "nats",
    "number",
    "percent",
    "seconds",
    "size",
    "small_percent",
)


def write_report(run: RunFolder, manifest: Manifest) -> None:
    facts = Facts.of(run, manifest)
    page = (
        _templates()
        .get_template("page.html.jinja")
        .render(
            facts=facts,
            manifest=manifest,
            source=_source_name(manifest.params["source"]),
            stock=stock_verdict(facts),
            verdict=verdict(facts) if facts.subject or not facts.steered else None,
            warnings=warnings(facts),
            plots=write_plots(facts),
            groups=tables.strategy_groups(facts),
            cells=tables.cell_rows(facts).to_dict("records"),
            tiers=TIERS,
            dropped=tables.dropped_rows(facts),
            forecasts=tables.forecast_rows(facts),
            tastes=cell_tastes(facts),
            signals=signal_gains(facts),
            history=tables.history_rows(facts),
            holdings=holdings(facts),
            recent=recent_count(facts),
            most_caches=tables.MOST_CACHES,
        )
    )
    (run.path / "report.html").write_bytes(page.encode(errors="replace"))


def verdict_lines(folder: Path) -> list[str]:
    """The headlines of the report in `folder`, for a terminal."""
    facts = Facts.of(RunFolder(folder), read_manifest(folder))
    lines = [f"{stock.headline}."] if (stock := stock_verdict(facts)) else []
    if facts.subject or not facts.steered:
        control = ", with full control of the caches" * bool(facts.subject and facts.opponent)
        lines.append(f"{verdict(facts).headline}{control}.")
    return lines


def _templates() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update({name: getattr(wording, name) for name in _FILTERS})
    return environment


def _shown(value: Any) -> Any:
    """Escaping deals with markup; this deals with characters that reorder or hide text."""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _source_name(source: str | list[str]) -> str:
    """Without its folders, which are nobody else's business."""
    first, *more = [source] if isinstance(source, str) else source
    return (PurePath(first).name or "a request log") + (f" and {len(more):,} more" if more else "")
