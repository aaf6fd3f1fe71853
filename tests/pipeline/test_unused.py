"""A parameter that cannot affect the chosen strategies gets a warning."""

import re
from fnmatch import filter as matching
from pathlib import Path

import pytest
from commands import cli
from traces import write_squid_log

from cellcache import plugins
from cellcache.evaluation.registry import strategy_names
from cellcache.pipeline.params import load_params
from cellcache.pipeline.stages.table import RunPlan
from cellcache.pipeline.stages.unused import READERS, warn_of_unused
from cellcache.placement.schemes.preference import POPULAR


@pytest.fixture
def unused(caplog):
    def unused(*points):
        caplog.clear()
        warn_of_unused([RunPlan.of(load_params(overrides=point)) for point in points])
        return re.findall(r"The parameter (\S+) cannot affect", caplog.text)

    return unused


@pytest.mark.parametrize(
    ("key", "value", "idle", "reader"),
    [
        ("coded.packets", 8, "proactive", "mds-unicast"),
        ("d2d.range_m", 5, "comp", "d2d"),
        ("fill.price", 0, "popular", "hierarchical"),
        ("fill.budget", "1GB", "hierarchical", "steered"),
        ("objective", "bytes", "lru", "proactive"),
        ("rating.factors", 4, "proactive:decayed", "preference"),
        ("forecast.candidates", 50, "lru", "popular"),
        ("forecast.stride", 5, "preference", "popular:boosted"),
        ("deploy", "steered", "proactive", "steered"),
    ],
)
def test_a_parameter_is_unused_until_its_reader_is_run(key, value, idle, reader, unused):
    without = {key: value, "strategies": [idle]}
    assert unused(without) == [key]
    assert unused({key: value, "strategies": [idle, reader]}) == []
    assert unused(without, {key: value, "strategies": [reader]}) == []


def test_each_signal_that_is_left_out_is_judged_alone(unused):
    def idle_signals(strategy):
        found = unused({"forecast.without": ["genres", "sequence"], "strategies": [strategy]})
        return [key.removeprefix("forecast.without=") for key in found]

    assert idle_signals("popular") == ["genres", "sequence"]
    assert idle_signals("preference") == ["sequence"]
    assert idle_signals("proactive") == []


def test_defaults_and_what_a_plugin_may_read_get_no_warning(unused, register):
    register("scheme", "own", POPULAR)
    assert unused({"strategies": ["lru"], "coded.packets": 32}) == []
    assert unused({"strategies": ["own"], "coded.packets": 8, "options.own": {}}) == []
    register("strategy", "other", lambda depth=0: plugins.find("strategy", "infinite").load()())
    assert unused({"strategies": ["own"], "options.other.depth": 1}) == ["options.other.depth"]


def test_rules_for_cells_that_are_not_in_force(unused):
    assert unused({"network.cells": 5, "network.users_per_cell": 9}) == ["network.cells"]
    assert unused({"network.tiers.path_loss": 3}) == ["network.tiers.path_loss"]
    assert unused({"network.tiers.path_loss": 3, "network.assign": "tiers"}) == []


@pytest.mark.parametrize("command", [["run"], ["sweep", "--seeds", "0"]])
def test_the_commands_warn(command, plain_report, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.sweep.results.draw", lambda *_: None)
    sets = ["strategies=[lru]", "tracking.enabled=false", "prefetch.overhead=9%"]
    options = [word for each in sets for word in ("--set", each)]
    log = write_squid_log(Path("access.log"), requests=300)
    done = cli(*command, log, "--out", "out", "--workers", 1, *options)
    assert done.status == 0
    assert done.err.count("warning: The parameter prefetch.overhead cannot affect") == 1


def test_the_table_names_components_that_exist():
    known = {"strategy": strategy_names(), "forecaster": plugins.names("forecaster")}
    for kind, readers in READERS.items():
        assert all(matching(known[kind], name) for names in readers.values() for name in names)
