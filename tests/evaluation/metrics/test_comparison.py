"""The bootstrap's intervals, on slots whose true difference is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from cellcache.errors import InputError
from cellcache.evaluation.metrics.comparison import compare
from cellcache.evaluation.metrics.outcome import Outcome
from cellcache.records import Record


def outcome_of(hits, phase="test"):
    columns = {"slot": range(len(hits)), "phase": phase, "requests": 100, "hits": hits}
    return Outcome(Record(), {"slots": pd.DataFrame(columns).assign(origin_bytes=hits)})


def test_intervals_cover_the_truth_though_neighbouring_slots_are_alike():
    rng, covered = np.random.default_rng(0), []
    for seed in range(100):
        shared = rng.normal(50, 20, 300)
        gap = 2 + lfilter([1], [1, -0.5], rng.normal(0, 1, 300))
        difference = compare(outcome_of(shared + gap), outcome_of(shared), seed=seed)
        covered.append(difference.low < 0.02 < difference.high)
        assert difference.high - difference.low < 0.008
    assert np.mean(covered) >= 0.87  # Drawing single slots would cover 74%.


def test_totals_differ_by_their_sums_over_the_test_phase():
    phase = ["validation"] * 2 + ["test"] * 10
    first, second = outcome_of([99] * 2 + [5] * 10, phase), outcome_of([0] * 2 + [3] * 10, phase)
    assert list(vars(compare(first, second, "origin_bytes")).values()) == pytest.approx([20] * 3)


def test_few_slots_give_no_interval_and_different_logs_no_comparison():
    assert compare(outcome_of([5, 6]), outcome_of([1, 2])).low is None
    with pytest.raises(InputError, match="different requests"):
        compare(outcome_of([5, 6]), outcome_of([1, 2, 3]))
