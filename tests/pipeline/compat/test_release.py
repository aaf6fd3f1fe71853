"""What was written against a release still runs. `release-1.zip` has that release's own files."""

import gzip
import importlib
import inspect
import os
import re
import subprocess
import sys
import zipfile
from functools import reduce
from pathlib import Path

import mlflow.pyfunc
import pandas as pd
import pytest
from commands import QUICK, assert_forecasts_agree
from manual import follow
from traces import write_movielens, write_squid_log

import cellcache
from cellcache import plugins
from cellcache.evaluation.study import Trial
from cellcache.pipeline.dvc_project.init import CODE_FOLDERS

RELEASE = Path("release")
SCRIPTS = Path(sys.executable).parent


@pytest.fixture(autouse=True)
def release(in_an_empty_folder, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.sweep.sweep.guarded", lambda *_: None)
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    with zipfile.ZipFile(Path(__file__).parents[2] / "stored/release-1.zip") as archive:
        archive.extractall(RELEASE)


@pytest.fixture
def checkout(monkeypatch):
    """Makes the working folder stand for a checkout's folders of components."""
    before = set(sys.modules)
    for name in plugins.KINDS.values():
        folder = Path(*name.split(".")[1:]).resolve()
        folder.mkdir(parents=True)
        package = importlib.import_module(name)
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(folder)])
    yield
    for name in set(sys.modules) - before:
        if str(getattr(sys.modules[name], "__file__", "")).startswith(str(Path.cwd())):
            del sys.modules[name]


def test_every_released_name_takes_its_released_arguments():
    for line in (RELEASE / "names.txt").read_text().splitlines():
        module, name, arguments = re.fullmatch(r"(.+):([\w.]+)(?:\((.*)\))?", line).groups()
        found = reduce(getattr, name.split("."), importlib.import_module(f"cellcache.{module}"))
        if not arguments:
            continue
        released = arguments.split(", ")
        if fields := getattr(found, "model_fields", None):  # These go by name alone.
            assert set(released) <= set(fields), line
            continue
        today = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
        assert [each.name for each in today[: len(released)]] == released, line
        added = [p for p in today[len(released) :] if p.kind is not p.VAR_KEYWORD]
        assert all(each.default is not each.empty for each in added), line


@pytest.mark.parametrize("page", ["coded", "comp", "hierarchical", "probabilistic", "traces"])
def test_the_released_python_examples_run(page):
    Path("access.log.gz").write_bytes(gzip.compress(write_squid_log(Path("log")).read_bytes()))
    follow(RELEASE / f"docs/{page}.md", ["python"])


def test_the_released_operators_walk_through(plain_report):
    write_squid_log(Path("access.log"), slice(1600))
    write_squid_log(Path("access.log.1"), slice(1500, 2000))
    follow(RELEASE / "docs/operator.md")
    assert Path("site/details/updates/2.json").exists()


def test_the_released_researchers_walk_through(plain_report, checkout):
    follow(RELEASE / "docs/extending.md")
    assert Path("mine/plans/selfish.parquet").exists()


def test_copies_of_the_released_components_do_what_todays_do(plain_report, checkout):
    for path in (RELEASE / "copy-from").rglob("*.py"):
        copy = path.relative_to(RELEASE / "copy-from").with_stem(f"my_{path.stem}")
        copy.write_bytes(path.read_bytes())
    strategies = {"strategies": ["my-sieve", "sieve", "my-belady"]}
    metrics = cellcache.run(write_movielens(Path("log")), out="run", overrides=QUICK | strategies)
    assert (metrics["my-sieve"], metrics["my-belady"]) == (metrics["sieve"], metrics["belady"])
    problem = {"file_sizes": [1, 2], "popularity": [[0.7, 0.3]], "users_per_cell": [2]}
    problem["total_cache_budget"] = 2
    assert cellcache.solve("my-mds-unicast", problem) == cellcache.solve("mds-unicast", problem)
    results = plugins.find("study", "my-coded").load().run(Trial(0, quick=True))
    assert next(iter(results)).name.startswith("fig2")


def test_the_released_registered_model_predicts_about_what_it_did():
    """It holds networks that are gone, and the trace from which today's are fitted."""
    model = mlflow.pyfunc.load_model(str((RELEASE / "registered-model").resolve()))
    stored = pd.read_csv(RELEASE / "prediction.csv")
    again = model.predict(stored[["cell", "item"]])
    pd.testing.assert_frame_equal(again.iloc[:, :2], stored.iloc[:, :2], check_dtype=False)
    assert_forecasts_agree(again["expected_requests"], stored["expected_requests"])


def test_the_released_dvc_project_runs(monkeypatch):
    monkeypatch.chdir(RELEASE)
    pipeline = Path("dvc.yaml").read_text()
    cellcache.init()
    Path("dvc.yaml").write_text(pipeline)
    for folder in CODE_FOLDERS:  # It is the checkout's file, which watches the source.
        Path(folder).mkdir()
    write_squid_log(Path("data/access.log"), slice(600), requests=800)
    write_squid_log(Path("incoming/later.log"), slice(600, None), requests=800)
    params = Path("params.yaml").read_text().replace("enabled: true", "enabled: false")
    for line in ("source: data", "strategies: [popular, lru]"):
        params = re.sub(f"^{line.split()[0]} .*", line, params, flags=re.MULTILINE)
    Path("params.yaml").write_text(params)
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(["dvc", "repro"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert len(pd.read_parquet("live/trace/requests.parquet")) == 800
