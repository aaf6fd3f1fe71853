"""The origin's five-minute rates, against a count of every interval."""

import numpy as np
import pandas as pd
import pytest
from replays import Bench
from traces import make_trace


@pytest.mark.parametrize("macros", [1, 2])
def test_the_percentile_counts_fills_at_the_slots_start_and_idle_intervals(macros, tmp_path):
    update, network = {"every": "1d", "starts_at": "03:07"}, {"cells": 4, "macros": macros}
    trace = make_trace(3000, days=12, web=True, update=update, network=network)
    outcome = Bench(trace, tmp_path).run("popular", network={"cell_cache": "3%", "macro_cache": 0})
    metrics, rates, slots = outcome.record.metrics, outcome.tables["rates"], outcome.tables["slots"]
    assert rates["origin_bytes"].sum() == pytest.approx(metrics["origin_bytes"])
    every = np.arange(rates["interval"].min(), rates["interval"].max() + 1, 300)
    dense = rates.set_index("interval")["origin_bytes"].reindex(every, fill_value=0)
    assert len(every) > len(rates)
    for name, rank in (("origin_p95_mbps", 95), ("origin_peak_mbps", 100)):
        expected = np.percentile(dense, rank, method="inverted_cdf") * 8 / 300e6
        assert metrics[name] == pytest.approx(expected) and expected > 0
    at_night = dense[pd.to_datetime(every, unit="s").strftime("%H:%M") == "03:05"].to_numpy()
    fills = slots.query("phase == 'test'")["origin_fill_bytes"].to_numpy()
    assert fills.any() and (at_night >= fills).all()
