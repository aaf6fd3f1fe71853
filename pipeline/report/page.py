"""Writes `report.html` and `plots/` from the files of a run."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from cellcache.pipeline.report import steps, tables, wording
from cellcache.pipeline.report.assumptions import assumptions, setting, source_name
from cellcache.pipeline.report.cautions import confirmation, warnings
from cellcache.pipeline.report.contents import cache_contents, packet_table
from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.holdings import holdings, next_fills, next_plan
from cellcache.pipeline.report.payoff import payoff_sentences
from cellcache.pipeline.report.plots import TIERS, write_plots
from cellcache.pipeline.report.recent import recent_count
from cellcache.pipeline.report.schemes import forecaster_line
from cellcache.pipeline.report.stock_verdict import stock_settings, stock_verdict
from cellcache.pipeline.report.tastes import cell_tastes, local_titles
from cellcache.pipeline.report.verdict import leading_verdict, stock_leads, verdict
from cellcache.pipeline.runs.folder import Manifest, RunFolder
from cellcache.text import printable

_FILTERS = (
    "counted",
    "mbps",
    "moment",
    "more_or_less",
    "number",
    "percent",
    "size",
    "small_percent",
)


def write_report(run: RunFolder, manifest: Manifest) -> None:
    facts = Facts.of(run, manifest)
    parts = _first_screen(facts) | _chain(facts) | _details(facts)
    template = _templates().get_template("page.html.jinja")
    page = template.render(facts=facts, manifest=manifest, plots=write_plots(facts), **parts)
    (run.path / "report.html").write_bytes(page.encode(errors="replace"))


def _first_screen(facts: Facts) -> dict[str, Any]:
    return {
        "source": source_name(facts),
        "setting": setting(facts),
        "assumptions": assumptions(facts),
        "warnings": warnings(facts),
        "confirmation": confirmation(facts),
        "verdict": leading_verdict(facts),
    }


def _chain(facts: Facts) -> dict[str, Any]:
    tastes = cell_tastes(facts)
    hierarchical = steps.hierarchical_strategy(facts)
    coded, whole = steps.coded_strategies(facts)
    return {
        "steps": steps.chain(facts),
        "payoff": payoff_sentences(facts),
        "tastes": tastes,
        "local_titles": local_titles(facts, tastes),
        "hierarchical": hierarchical,
        "contents": cache_contents(facts, hierarchical),
        "coded": coded,
        "whole": whole,
        "packets": packet_table(facts, coded),
        "history": tables.history_rows(facts),
    }


def _details(facts: Facts) -> dict[str, Any]:
    plan = next_plan(facts)
    forecasters = dict.fromkeys(filter(None, map(facts.forecaster, facts.metrics)))
    return {
        "stock_leads": stock_leads(facts),
        "stock": stock_verdict(facts) if facts.steered else None,
        "stock_settings": stock_settings(facts) if facts.steered else [],
        "full_control": verdict(facts) if facts.subject or not facts.steered else None,
        "groups": tables.strategy_groups(facts),
        "columns": tables.strategy_columns(facts),
        "forecasters": {name: forecaster_line(name) for name in forecasters},
        "cells": tables.cell_rows(facts).to_dict("records"),
        "tiers": TIERS,
        "dropped": tables.dropped_rows(facts),
        "forecasts": tables.forecast_rows(facts),
        "holdings": holdings(facts, plan),
        "next_fills": next_fills(facts, plan),
        "recent": recent_count(facts),
        "most_caches": tables.MOST_CACHES,
    }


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
