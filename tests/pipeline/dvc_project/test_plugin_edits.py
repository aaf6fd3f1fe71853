"""DVC notices edits to an installed plugin, which lies outside the project."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from commands import cli
from traces import write_squid_log

import cellcache
from cellcache import plugins

DVC = Path(sys.executable).with_name("dvc")
REGISTERING = """from pathlib import Path
from cellcache.plugins import register
register("scheme", "own", "own.scheme:FIRST", reads=[Path(__file__).with_name("table.txt")])
"""
FILES = {
    "own/__init__.py": REGISTERING,
    "own/scheme.py": "from own_helper import POPULAR as FIRST, POPULAR as SECOND\n",
    "own/table.txt": "1\n",
    "own_helper.py": "from cellcache.placement.schemes.preference import POPULAR\n",
    "own-1.dist-info/METADATA": "Name: own\nVersion: 1\n",
    "own-1.dist-info/entry_points.txt": "[cellcache.plugins]\nown = own\n",
}


@pytest.fixture
def site(tmp_path, monkeypatch, register):
    site = tmp_path / "site"
    for name, text in FILES.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site))
    cellcache.init("project")
    monkeypatch.chdir("project")
    write_squid_log(Path("data/access.log"), requests=300)
    params = Path("params.yaml").read_text().replace("source: sample", "source: data")
    params = params.replace("strategies: [proactive,", "strategies: [own, lru] #")
    Path("params.yaml").write_text(params.replace("factors: 20", "factors: 8"))
    yield site
    forget_the_plugin()


def forget_the_plugin():
    plugins._load_entry_points.cache_clear()
    for name in ("own", "own.scheme", "own_helper"):
        sys.modules.pop(name, None)


def listings():
    return {path.name: path.read_text() for path in Path("work/code").iterdir()}


def append(path, text):
    path.write_text(path.read_text() + text)


def test_dvc_repro_sees_an_edit_and_a_deleted_module(site):
    def check():
        done = subprocess.run([DVC, "repro", "check"], capture_output=True, text=True, check=True)
        return done.stdout + done.stderr

    assert "rating.factors cannot affect" in check()
    before = listings()
    shutil.copy(site / "own_helper.py", site / "own/scheme.py")
    append(site / "own/scheme.py", "FIRST = POPULAR\n")
    (site / "own_helper.py").unlink()
    check()
    assert {name for name, _ in listings().items() - before.items()} == {"simulate@own", "update"}


@pytest.mark.parametrize("edited", ["__init__.py", "scheme.py", "table.txt", "../own_helper.py"])
def test_whatever_a_plugin_depends_on_is_listed(site, edited):
    forget_the_plugin()
    assert cli("stage", "check").status == 0
    before, path = listings(), site / "own" / edited
    assert cli("stage", "check").status == 0 and listings() == before
    path.write_text(path.read_text().replace(":FIRST", ":SECOND") + "# An edit.\n")
    forget_the_plugin()
    assert cli("stage", "check").status == 0
    assert {name for name, _ in listings().items() - before.items()} - {"update"} == {
        "simulate@own"
    }


def test_a_project_from_before_the_plugin_comes_to_watch_it(site):
    forget_the_plugin()
    pipeline = Path("dvc.yaml")
    watching = pipeline.read_text()
    pipeline.write_text(watching.replace("    always_changed: true\n", ""))
    assert "now runs every time" in cli("stage", "check").err
    assert pipeline.read_text() == watching
