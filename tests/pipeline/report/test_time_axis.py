import numpy as np
import pytest
from matplotlib.figure import Figure

from cellcache.pipeline.report.time_plots import set_time_axis

NOON = 1_700_049_600  # 2023-11-15 12:00 UTC


def ticked(axes, low, high):
    axes.set_xlim(low, high)
    set_time_axis(axes)
    return [label.get_text() for label in axes.get_xticklabels()]


@pytest.mark.parametrize(
    ("hours", "labels", "title"),
    [
        (3.5, ["13:00", "14:00", "15:00"], "Time (UTC, from 2023-11-15)"),
        (72, ["11-16", "11-17", "11-18"], "Time (UTC, month-day from 2023)"),
        (24 * 100, ["2023-12", "2024-01", "2024-02"], "Time (UTC)"),
    ],
)
def test_labels(hours, labels, title):
    axes = Figure().add_subplot()
    assert ticked(axes, NOON, NOON + hours * 3600) == labels
    assert axes.get_xlabel() == title


def test_any_span_gets_a_few_different_ticks():
    axes = Figure().add_subplot()
    for span in np.geomspace(3, 1e10, 150):
        labels = ticked(axes, NOON - span, NOON)
        assert 2 <= len(labels) <= 5
        assert labels[0] != labels[1]
