import json
import re

import matplotlib
import pandas as pd
import pytest
from reports import CLIENT_PREFIX, facts_of, rendered, text_of, write_log

import cellcache
from cellcache import plugins
from cellcache.pipeline.report.holdings import holdings, next_fills, next_plan
from cellcache.pipeline.report.schemes import forecaster_line, strategy_line
from cellcache.pipeline.report.tables import cell_rows, strategy_columns
from cellcache.pipeline.runs.folder import read_json, read_manifest, write_json
from cellcache.records import Record


def written(run):
    return {path.name: path.read_bytes() for path in (run / "report.html", *run.glob("plots/*"))}


def skip_plots(monkeypatch):
    """They take most of a report's time."""
    monkeypatch.setattr("cellcache.pipeline.report.page.write_plots", lambda facts: {})


def test_the_same_bytes_in_another_place_and_style(finished_run, run):
    with matplotlib.rc_context({"lines.linewidth": 9, "timezone": "Asia/Tokyo"}):
        rendered(run)
    assert written(run) == written(finished_run)


def test_no_user_or_path_is_given_away(finished_run):
    for content in written(finished_run).values():
        assert str(finished_run.parent.parent).encode() not in content
    assert CLIENT_PREFIX not in text_of(finished_run)


def test_every_plot_comes_in_both_formats_with_units_on_its_axes(chain_run):
    plots = sorted(chain_run.glob("plots/*.svg"))
    assert len(plots) == 11
    one_axis = ("where-served", "misses-by-cause", "rating-error", "signal-gains")
    for plot in plots:
        assert plot.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        units = re.findall(r">[^<]+ \([^<]+\)</text>", plot.read_text(encoding="utf-8"))
        assert len(units) == (1 if plot.stem in one_axis else 2)


def test_the_table_has_every_strategy_with_its_forecaster(chain_run):
    text = text_of(chain_run).partition("All strategies")[2]
    metrics = read_json(chain_run / "metrics.json")
    assert {"infinite", "belady", "oracle"} < set(metrics)
    forecasters = dict.fromkeys(("s3fifo", "infinite", "belady", "oracle"), "none")
    forecasters["preference"] = "preference"
    for name, figures in metrics.items():
        forecaster = name.partition(":")[2] or forecasters.get(name, "learned")
        line = re.escape(strategy_line(name))
        counts = r"( With plain counts it serves \S+)?"
        row = rf" {name}( deployed| opponent)? {line}{counts} {forecaster} "
        assert re.search(f"{row}{figures['hit_ratio']:.1%} ", text)
    counted = metrics["preference:decayed"]["hit_ratio"]
    assert f"With plain counts it serves {counted:.1%}. preference" in text


def test_every_built_in_strategy_and_forecaster_is_explained():
    for kind in ("strategy", "scheme", "policy"):
        for name, component in plugins.components(kind).items():
            assert not component.is_built_in or "plugin" not in strategy_line(name)
    for name, component in plugins.components("forecaster").items():
        assert not component.is_built_in or "plugin" not in forecaster_line(name)


def test_a_run_of_an_earlier_release_has_its_forecasters_looked_up(finished_run):
    facts = facts_of(finished_run)
    stored = {name: facts.forecaster(name) for name in facts.metrics}
    facts.manifest.forecasters.clear()
    assert {name: facts.forecaster(name) for name in facts.metrics} == stored
    facts.manifest.kinds["since-removed"] = "planned"
    assert facts.forecaster("since-removed") == "unknown"


def test_columns_that_say_nothing_are_left_out(finished_run):
    facts = facts_of(finished_run)
    assert "Byte hits" not in strategy_columns(facts)  # All its items have one size.
    assert "Copied between caches" in strategy_columns(facts)
    for metrics in facts.metrics.values():
        metrics.update(cache_fill_bytes=0, byte_hit_ratio=metrics["hit_ratio"] / 2)
    assert "Byte hits" in strategy_columns(facts)
    assert "Copied between caches" not in strategy_columns(facts)


def test_each_cells_requests_are_all_accounted_for(finished_run):
    cells = cell_rows(facts_of(finished_run)).set_index("cell")
    requests = pd.read_parquet(finished_run / "trace" / "requests.parquet").query("phase == 'test'")
    assert cells["requests"].to_dict() == requests["cell"].value_counts().to_dict()
    assert cells.drop(columns="requests").sum(axis=1).tolist() == pytest.approx([1, 1, 1])


def test_leading_items_and_their_reasons(run):
    columns = ["cache", "item", "fraction", "size", "action"]
    plan = [
        *(("north", "item2", 1, 10, "keep"), ("north", "item3", 1, 10, "fill")),
        *(("north", "item4", 0, 10, "evict"), ("macro", "item2", 1, 10, "keep")),
        ("東京", "item5", 0.25, 40, "fill"),
    ]
    pd.DataFrame(plan, columns=columns).to_parquet(run / "next" / "plan.parquet")
    forecast = [("north", "item2", 3.0), ("東京", "item2", 0.5), ("north", "item3", 2.0)]
    forecast += [("東京", "item3", 1.5)]
    columns = ["cell", "item", "expected_requests"]
    pd.DataFrame(forecast, columns=columns).to_parquet(run / "next" / "forecast.parquet")
    facts = facts_of(run)
    found = {each.name: each for each in holdings(facts, next_plan(facts))}
    recent = pd.read_parquet(run / "trace" / "requests.parquet").tail(1000).query("item == 'item3'")
    north = found["north"]
    assert (north.used_bytes, north.fill_bytes, north.actions["evict"]) == (20, 10, 1)
    assert [item.title.split()[-1][0] for item in north.leading] == ["3", "2"]
    assert north.leading[0].reason == (
        f"Requests expected: 2 here and 1.5 from cells with no copy. {len(recent)} recent "
        f"requests, {sum(recent['cell'] == 'north')} of them here. The only copy."
    )
    assert found["macro"].leading[0].reason.startswith("Requests expected: 0.5 from cells with no")
    assert "25.0% of it as coded packets" in found["東京"].leading[0].reason


def test_the_next_plans_fills_are_told_apart_and_warned_of(finished_run):
    plan = [
        *(("north", "a", 1, 10, "fill"), ("macro", "a", 0, 0, "evict")),
        *(("north", "b", 1, 200, "fill"), ("macro", "b", 1, 200, "fill")),
    ]
    plan = pd.DataFrame(plan, columns=["cache", "item", "fraction", "bytes", "action"])
    assert next_fills(facts_of(finished_run), plan) == (410, 10)
    assert "was not made for stock Squid" in text_of(finished_run).partition("The next plan")[2]


def test_a_synthetic_log_retrainings_and_a_strategy_with_its_own_network(run):
    assert "synthetic" not in text_of(run)
    ingest = Record.load(run / "details/stages/ingest.json")
    ingest.choices["synthetic"] = True
    ingest.metrics["dropped_status"] = 1234
    ingest.save(run / "details/stages/ingest.json")
    Record(curves={"loss": [(1500, 1.0)]}).save(run / "details/stages/forecast@global-counts.json")
    record = Record.load(run / "details/strategies/popular/record.json")
    record.choices["network"] = "Devices store items too."
    record.save(run / "details/strategies/popular/record.json")
    metrics = read_json(run / "metrics.json")
    metrics["popular"] |= {"offloading_probability": 0.4321, "radio_delay_s": 0.25}
    write_json(run / "metrics.json", metrics)
    first_screen, _, rest = rendered(run).partition("The chain")
    assert "This log is synthetic" in first_screen and "Devices store items too." in first_screen
    assert "† It has a network of its own. Devices store items too." in rest
    assert "offloading probability 43.2% radio delay s 250 ms" in rest
    assert "404 1,234" in rest
    assert "retraining" in (run / "plots" / "hit-ratio-over-time.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize("strategy", ["lru", "lru-pooled"])
def test_a_tiny_log_with_no_forecast(strategy, tmp_path):
    overrides = {"strategies": [strategy], "tracking.enabled": False, "network.cell_cache": "30%"}
    log = write_log(tmp_path / "log.csv", slice(0, 30))
    cellcache.run(log, out=tmp_path / "run", overrides=overrides)
    text = text_of(tmp_path / "run")
    assert "No planned strategy was run" in text and "No forecast was scored" in text
    assert ("cannot be deployed" in text) == (strategy == "lru-pooled")
    for remedy in ("column called rating", "catalog.file", "hierarchical:decayed", "mds-whole"):
        assert remedy in text
    assert not re.search(r"\b(nan|inf|None)\b(?!:)", text)


def test_updates_and_a_rollback_are_shown(run, tmp_path, monkeypatch):
    skip_plots(monkeypatch)
    before = text_of(run).partition("The next plan")[2]
    for number, rows in enumerate((slice(2400, 2700), slice(2700, 3000))):
        figures = cellcache.update(write_log(tmp_path / f"{number}.csv", rows), out=run)
    monkeypatch.undo()
    cellcache.rollback(out=run, to=1)
    text = text_of(run)
    assert "4: rollback back to version 1" in text
    assert f"{figures['standing_plan_hit_ratio']:.1%} {figures['drift_log_loss']:.3f}" in text
    assert "Requests 3,000" in text
    assert text.partition("The next plan")[2] != before
    assert (run / "plots" / "standing-plan-hits.png").exists()


def test_the_size_is_bounded_with_many_cells_and_updates(run, monkeypatch):
    skip_plots(monkeypatch)
    names = [f"cell{n}" for n in range(10_000)]
    network = json.loads((run / "network.json").read_text())
    network["caches"] += [
        {"name": name, "tier": "small", "macro": "macro", "capacity": 10**9} for name in names
    ]
    write_json(run / "network.json", network)
    plan = pd.DataFrame({"cache": names}).merge(pd.DataFrame({"item": range(20)}), "cross")
    plan = plan.assign(item="item" + plan["item"].astype(str), fraction=1, size=1, action="keep")
    plan.to_parquet(run / "next" / "plan.parquet")
    manifest = read_manifest(run, needed=())
    manifest.history += [manifest.history[0].model_copy(update={"kind": "update"})] * 1000
    text = rendered(run, manifest)
    assert "first 30 of 10,004 caches" in text and "latest 30 versions" in text
    assert (run / "report.html").stat().st_size < 150_000


def test_it_shows_each_cells_taste(chain_run):
    page = (chain_run / "report.html").read_text()
    assert re.search(r">c0</th><td><span><bdi>/&lt;b&gt;a</bdi> <small>100.0% against 0.0%", page)
