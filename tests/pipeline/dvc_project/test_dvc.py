"""A built wheel, outside the checkout, under the real DVC."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, cli, contents
from traces import write_squid_log

import cellcache
from cellcache.pipeline.dvc_project import incoming
from cellcache.pipeline.dvc_project.init import CODE_FOLDERS, pipeline_text
from cellcache.pipeline.params import load_params

ROOT = Path(__file__).parents[3]
SCRIPTS = Path(sys.executable).parent


def unpack_wheel(site):
    for name in CODE_FOLDERS:
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "source"]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(Path("source/dist").glob("*.whl"))) as wheel:
        wheel.extractall(site)


def replace_in(path, old, new):
    text, count = re.subn(old, new, Path(path).read_text(), flags=re.MULTILINE)
    assert count == 1
    Path(path).write_text(text)


def repro(status=0):
    """The stages that ran."""
    environment = os.environ | {"PYTHONPATH": str(Path("site").resolve())}
    done = subprocess.run(
        [SCRIPTS / "dvc", "repro"], env=environment, capture_output=True, text=True
    )
    assert bool(done.returncode) == bool(status), done.stdout + done.stderr
    return set(re.findall(r"Running stage '(.+)':", done.stdout))


def test_dvc_reruns_exactly_what_changed(plain_report, monkeypatch):
    unpack_wheel("project/site")
    assert {p.name for p in Path("project/site").iterdir() if "-info" not in p.name} == {
        "cellcache"
    }
    log = write_squid_log(Path("access.log").resolve(), slice(1500))
    monkeypatch.chdir("project")
    assert cli("init").status == 0
    Path("dvc.yaml").write_text(pipeline_text(str(SCRIPTS), ["site"]))
    replace_in("params.yaml", "^source: .*", f"source: {log}")
    replace_in("params.yaml", "^strategies: .*", "strategies: [popular, lru]")
    replace_in("params.yaml", "enabled: true", "enabled: false")

    assert {"ingest", "forecast@global-counts", "simulate@lru", "report", "update"} <= repro()
    assert repro() == set()
    metrics = cellcache.run(out="../direct", params="params.yaml")
    assert json.loads(Path("results/metrics.json").read_text()) == metrics

    with Path("site/cellcache/placement/schemes/preference.py").open("a") as module:
        module.write("# An edit.\n")
    write_squid_log(Path("incoming/later.log"), slice(1500, 2000))
    assert repro() == {"check", "simulate@popular", "update"}
    assert len(pd.read_parquet("live/trace/requests.parquet")) == 2000
    assert len(pd.read_parquet("results/trace/requests.parquet")) == 1500

    results = contents(Path("results"))
    replace_in("params.yaml", "cell_cache: 1%", "cell_cache: much")
    assert repro(status=1) == {"check"}
    assert contents(Path("results")) == results

    replace_in("params.yaml", "cell_cache: much", "cell_cache: 3%")
    write_squid_log(log, slice(1400))
    status = subprocess.check_output([SCRIPTS / "dvc", "status", "--json"])
    changed = {name for name in json.loads(status) if not name.startswith(("simulate", "bounds"))}
    assert changed == {"check", "ingest", "report"}


def test_each_stage_lists_the_modules_that_it_really_loads():
    cellcache.init()
    write_squid_log(Path("data/access.log"), requests=300)
    replace_in("params.yaml", "^source: .*", "source: data")
    replace_in("params.yaml", "^strategies: .*", "strategies: [popular]")
    assert cli("stage", "check").status == 0
    for stage in (["ingest"], ["forecast", "global-counts"], ["simulate", "popular"]):
        program = (
            "import sys; from cellcache.pipeline.dvc_project.stage import run_stage;"
            f"run_stage(*{[*stage, ''][:2]});"
            "print(*(n for n, m in list(sys.modules.items())"
            " if n.startswith('cellcache.') and not hasattr(m, '__path__')))"
        )
        loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
        listed = set(Path("work/code", "@".join(stage)).read_text().split()[1::2])
        # Reading params.yaml loads every section's settings and the names of the strategies.
        wiring = re.compile(r"pipeline\.|settings$|evaluation\.")
        unlisted = {name for name in loaded - listed if not wiring.search(name)}
        assert unlisted <= {"cellcache.demand", "cellcache.plugins", "cellcache.units"} | {
            f"cellcache.placement.{name}" for name in ("contents", "network")
        }
        assert stage == ["ingest"] or not any(".readers." in name for name in listed)


def test_init_keeps_what_is_there():
    Path("params.yaml").write_text("seed: 3\n")
    Path(".gitignore").write_text("mine")
    cellcache.init()
    cellcache.init()
    assert Path("params.yaml").read_text() == "seed: 3\n"
    assert Path(".gitignore").read_text().splitlines()[:2] == ["mine", "/work/"]
    Path("dvc.yaml").write_text("stages: {}\n")
    with pytest.raises(cellcache.InputError, match="exists"):
        cellcache.init()


def test_incoming_files_fold_in_time_order_and_are_never_lost(plain_report):
    Path("in").mkdir()
    parts = {"old.log": slice(1200), "in/b.log": slice(1200, 1600), "in/a.log": slice(1600, 2000)}
    for name, rows in parts.items():
        write_squid_log(Path(name), rows)

    def fold(**overrides):
        cellcache.run("old.log", out="results", overrides=QUICK | overrides)
        incoming.fold_incoming(load_params(), Path("results"), Path("in"), Path("live"))
        return [
            event["requests"] for event in json.loads(Path("live/run.json").read_text())["history"]
        ]

    assert fold() == fold() == fold(seed=1) == [1200, 1600, 2000]
    assert not list(Path().glob("live-*"))
    Path("in/a.log").unlink()
    assert fold(seed=2) == [1200, 1600]
    (kept,) = Path().glob("live-*")
    assert len(pd.read_parquet(kept / "trace/requests.parquet")) == 2000
