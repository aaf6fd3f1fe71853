"""Names of strategies, what they import, and schemes that break the rules."""

import subprocess
import sys

import numpy as np
import pytest
from replays import Bench
from traces import make_trace

from cellcache.errors import InputError
from cellcache.evaluation.registry import BOUNDS, DEFAULT_STRATEGIES, resolve_strategy
from cellcache.evaluation.replay.network import build_network
from cellcache.evaluation.replay.strategy import Scenario
from cellcache.evaluation.simulation import score_standing, simulate
from cellcache.evaluation.strategies.schemes import SchemeStrategy
from cellcache.models.storage.store import ForecastStore
from cellcache.placement.contents import Contents
from cellcache.placement.scheme import Scheme


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return Bench(make_trace(), tmp_path_factory.mktemp("log"))


def test_a_name_gives_kind_forecaster_and_modules():
    planned, pooled = resolve_strategy("collaborative:decayed"), resolve_strategy("s3fifo-pooled")
    assert (planned.kind, planned.forecaster, planned.deployable) == ("planned", "decayed", True)
    assert (pooled.kind, pooled.forecaster, pooled.deployable) == ("pooled", None, False)
    assert "cellcache.evaluation.policies.s3fifo" in pooled.modules
    assert {resolve_strategy(name).kind for name in BOUNDS} == {"bound"}
    assert "bound" not in {resolve_strategy(name).kind for name in DEFAULT_STRATEGIES}


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("proactiv", "Did you mean 'proactive'"),
        ("popular:decaid", "Did you mean 'decayed'"),
        ("lru:decayed", "uses no forecaster"),
        ("../lru", "Unknown strategy"),
    ],
)
def test_a_wrong_name_is_explained(name, message):
    with pytest.raises(InputError, match=message):
        resolve_strategy(name)


def test_what_a_strategy_cannot_do_is_refused(bench):
    with pytest.raises(InputError, match="needs a forecast"):
        simulate("popular", bench.trace, None, *bench.setup())
    with pytest.raises(InputError, match="for comparison only"):
        score_standing("belady", bench.trace, 0, Contents.empty(), *bench.setup())


def test_names_and_outcomes_load_without_numba():
    modules = ", ".join(
        f"cellcache.evaluation.{name}" for name in ("registry", "metrics.comparison")
    )
    code = f"import sys, {modules}; sys.exit('numba' in sys.modules or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("items", "fraction", "message"),
    [(range(9), 1.0, "overfills cell1"), ([0], 0.5, "parts of items"), ([0, 0], 1.0, "twice")],
)
def test_a_scheme_that_breaks_the_rules_is_stopped(bench, items, fraction, message):
    plan = Contents(np.ones(len(items), int), np.array(items), np.full(len(items), fraction))
    settings, capacity = bench.setup(network={"cell_cache": 2000})
    setup = Scenario(bench.trace, settings, build_network(bench.trace, settings, capacity))
    demands = ForecastStore.open(bench.folder / "forecast", bench.trace).demand
    with pytest.raises(InputError, match=message):
        SchemeStrategy(Scheme(lambda *_: plan, "decayed")).replay(setup, demands)


def test_compiled_code_notices_a_change_in_another_file(tmp_path):
    header = "from cellcache.compiled import helper, kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    for answer in (1, 22):
        (tmp_path / "inner.py").write_text(f"{header}@helper\ndef inner():\n    return {answer}\n")
        code = f"import outer; assert outer.outer() == {answer}"
        subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
