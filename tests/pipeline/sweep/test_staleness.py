"""A sweep's figures are those of the plugins as they are now, and its intervals are real."""

import importlib
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from traces import START, write_squid_log

import cellcache
from cellcache.pipeline.stages.loaded_code import LoadedCode
from cellcache.pipeline.sweep import results

WINDOW = """
import numpy as np
from pathlib import Path
from cellcache.models.counting.counter import Counter

def length():
    return {length}

class Window(Counter):
    def shares(self, items):
        recent = self.past.item[-length():]
        counts = np.bincount(recent, minlength=len(self.past.catalog))[items]
        return np.tile(counts / max(len(recent), 1), (len(self.past.stations), 1))
"""
SETTINGS = {"tracking.enabled": False, "update.every": "2d", "network.cell_cache": "5%"}
GRID = {"network.macro_cache": ["2%", "4%"]}


@pytest.fixture
def drawn(monkeypatch):
    """The table of each plot, by its name."""
    tables = {}
    monkeypatch.setattr(results, "draw", lambda plot, table, _: tables.update({plot.name: table}))
    return tables


@pytest.fixture
def hits(drawn):
    """The hit ratios of a sweep in the folder `out`."""
    log = write_squid_log(Path("access.log"), requests=600)

    def hits(strategy, out="kept", workers=1, **more):
        overrides = SETTINGS | {"strategies": [strategy]} | more
        done = cellcache.sweep(log, out=out, grid=GRID, overrides=overrides, workers=workers)
        assert not done.failed
        return done.table[done.table.strategy == strategy].hit_ratio.tolist()

    return hits


def defined(source, name):
    """As in a notebook's cell, which has no file."""
    variables = {"__name__": "__main__"}
    exec(source, variables)
    return variables[name]


def stages(name):
    return len(list(Path("kept/.cellcache-stages").glob(f"{name}-*")))


def test_a_class_that_is_redefined_is_run_again_and_nothing_else(hits, register):
    found = []
    for length in (200, 200, 3):
        register("forecaster", "window", defined(WINDOW.format(length=length), "Window"))
        found.append(hits("popular:window"))
    assert found[0] == found[1] != found[2] == hits("popular:window", "anew")
    assert (stages("ingest"), stages("bounds"), stages("forecast")) == (1, 2, 2)


def test_a_class_that_replaces_a_built_in_one_is_not_left_to_workers(hits, register):
    built_in = hits("popular")
    register("forecaster", "global-counts", defined(WINDOW.format(length=3), "Window"))
    assert built_in != hits("popular", workers=2) == hits("popular", "anew")


def test_a_file_that_a_plugin_names_is_watched(hits, register):
    source = WINDOW.format(length='int(Path("length.txt").read_text())')
    register("forecaster", "window", defined(source, "Window"), reads="length.txt")
    with pytest.raises(cellcache.InputError, match=r"window reads length\.txt, which does not"):
        hits("popular:window")
    Path("length.txt").write_text("200")
    before = hits("popular:window")
    Path("length.txt").write_text("3")
    assert before != hits("popular:window") == hits("popular:window", "anew")


def test_a_file_that_an_option_names_is_watched(hits, register):
    from cellcache.placement.contents import Contents
    from cellcache.placement.scheme import Scheme
    from cellcache.placement.schemes.preference import popular

    def plan(demand, held, network, switch):
        return popular(demand, held, network) if Path(switch).read_text() else Contents.empty()

    register("scheme", "switched", Scheme(plan, "decayed"))
    switched = partial(hits, "switched", options={"switched": {"switch": "switch.txt"}})
    Path("switch.txt").write_text("")
    assert switched() == [0, 0]
    Path("switch.txt").write_text("on")
    assert min(switched()) > 0


def test_a_module_that_is_edited_counts_as_changed_once_it_is_reloaded(hits, register, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("edited.py").write_text(WINDOW.format(length=200))
    monkeypatch.setitem(sys.modules, "edited", importlib.import_module("edited"))
    register("forecaster", "window", "edited:Window")
    before = hits("popular:window")
    Path("edited.py").write_text(WINDOW.format(length=3))
    assert hits("popular:window") == before
    importlib.reload(sys.modules["edited"])
    assert hits("popular:window") != before


NOTEBOOK = """
import dataclasses, functools, threading, numba, numpy as np, torch
WEIGHTS = np.array([1.0, {0}])
NAMES = {{"a", "b", "c", "{1}"}}
LOCK, TENSOR = threading.Lock(), torch.tensor([{2}])
@numba.njit
def compiled(): return {3}
@functools.cache
def cached(default={4}): return default
def enclosing(value): return lambda: value
enclosed = enclosing({5})
@dataclasses.dataclass
class Base:
    field: int = {6}
    @property
    def size(self): return {7}
    @staticmethod
    def static(): return [{8} for _ in "ab"]
class Plugin(Base):
    part = functools.partial(max, {9})
    @torch.no_grad()
    def run(self): return WEIGHTS, NAMES, LOCK, TENSOR, compiled, cached, enclosed, Plugin, {10}
"""


def digest_with(*values):
    return LoadedCode(defined(NOTEBOOK.format(*values), "Plugin"), None).digest


def test_every_part_of_a_class_counts_and_its_place_in_memory_does_not():
    assert digest_with(*[0] * 11) == digest_with(*[0] * 11)
    changed = [[int(at == place) for at in range(11)] for place in range(12)]
    assert len({digest_with(*values) for values in changed}) == 12


def test_another_process_finds_the_same_hash():
    program = (
        "from cellcache.pipeline.stages.loaded_code import LoadedCode\n"
        "NAMES = set('abcdefgh')\n"
        "class Plugin:\n"
        "    def run(self, name): return name in {'x', 'y', 'z'} or name in NAMES\n"
        "print(LoadedCode(Plugin, None).digest)"
    )
    run = partial(subprocess.check_output, [sys.executable, "-c", program])
    assert run(env={"PYTHONHASHSEED": "1"}) == run(env={"PYTHONHASHSEED": "2"})


@pytest.mark.parametrize("assign", ["hash", "column"])
def test_an_interval_is_drawn_only_over_seeds_that_changed_something(assign, drawn, caplog):
    rows = [(START + 600 * n, n % 23, n * n % 31, n % 3) for n in range(900)]
    pd.DataFrame(rows, columns=["time", "user", "item", "cell"]).to_csv("log.csv", index=False)
    settings = SETTINGS | {"strategies": ["lru"], "network.assign": assign, "update.every": "6h"}
    settings["network.cell_cache"] = "20%"
    cellcache.sweep("log.csv", out="s", grid={"seed": [0, 1, 2]}, overrides=settings, workers=1)
    lru = drawn["hit-ratio"].set_index("series").loc["lru"]
    if assign == "hash":
        assert lru.low < lru.high and "The seeds changed no" not in caplog.text
    else:
        assert pd.isna([lru.low, lru.high]).all()
        assert "The seeds changed no hit ratio of lru" in caplog.text


def test_two_divisions_of_one_capacity_are_not_two_seeds(drawn):
    sizes = {"network.cell_cache": ["10kB", "20kB"], "network.macro_cache": ["30kB", "60kB"]}
    log = write_squid_log(Path("access.log"), requests=600)
    cellcache.sweep(
        log, out="s", grid=sizes, overrides=SETTINGS | {"strategies": ["lru"]}, workers=1
    )
    lru = drawn["hit-ratio"].query("series == 'lru'")
    assert lru.seeds.tolist() == [1, 1, 1] and lru.low.isna().all()
