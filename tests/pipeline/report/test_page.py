import json
import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from reports import CLIENT_PREFIX, facts_of, rendered, text_of, write_log
from traces import START

import cellcache
from cellcache.pipeline.report.holdings import holdings
from cellcache.pipeline.report.tables import cell_rows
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


def test_every_plot_comes_in_both_formats_with_units_on_its_axes(finished_run):
    plots = sorted(finished_run.glob("plots/*.svg"))
    assert len(plots) == 7
    for plot in plots:
        assert plot.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
        units = re.findall(r">[^<]+ \([^<]+\)</text>", plot.read_text(encoding="utf-8"))
        assert len(units) == (1 if plot.stem in ("where-served", "misses-by-cause") else 2)


def test_the_table_has_every_strategy_and_bound(finished_run):
    text, metrics = text_of(finished_run), read_json(finished_run / "metrics.json")
    assert {"infinite", "belady", "oracle"} < set(metrics)
    for name, figures in metrics.items():
        assert re.search(rf" {name}( deployed| best reactive)? {figures['hit_ratio']:.1%} ", text)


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
    found = {each.name: each for each in holdings(facts_of(run))}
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
    first_screen, _, rest = rendered(run).partition("All strategies")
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
    names = [f"cell{n}" for n in range(2000)]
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
    assert "first 500 of 2,004 caches" in text and "latest 30 versions" in text
    assert (run / "report.html").stat().st_size < 1_000_000


def test_it_shows_each_cells_taste_and_what_the_signals_add(monkeypatch):
    """Each of two cells has a folder of its own, and each user their own few pages there."""
    random = np.random.default_rng(0)
    rows = [
        f"{START + row},u{u},/<b>{'ab'[u % 2]}/{u}-{random.integers(4)},c{u % 2}\n"
        for row, u in enumerate(np.repeat(np.tile(np.arange(8), 3), 45))
    ]
    Path("log.csv").write_text("time,user,item,cell\n" + "".join(rows))
    monkeypatch.setattr("cellcache.models.forecasting._FEWEST_REQUESTS_TO_PROBE", 0)
    settings = {"strategies": ["proactive"], "tracking.enabled": False}
    settings |= {"update.every": "14 requests", "forecast": {"stride": 1, "retrain_growth": 9}}
    cellcache.run("log.csv", out="run", overrides=settings)
    page = Path("run/report.html").read_text()
    assert re.search(r">c0</th><td><span><bdi>/&lt;b&gt;a</bdi> <small>100.0% against 0.0%", page)
    assert re.search(r"who is active, in all</th><td>\+\d\.\d+</td>.*<td>helps</td>", page)
    assert re.search(r"Genres</th>.*<td>adds nothing clear</td>", page)
