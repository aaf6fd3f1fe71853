"""The manual's commands and examples, run as it shows them."""

import gzip
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from commands import cli
from manual import blocks, commands, follow, write_files
from traces import write_squid_log

import cellcache
from cellcache import plugins
from cellcache.pipeline.cli.main import app
from cellcache.pipeline.params import load_params, parse_assignments

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


def test_the_operators_walk_through(plain_report, monkeypatch, capsys):
    write_squid_log(Path("access.log"), slice(1600))
    write_squid_log(Path("access.log.1"), slice(1500, 2000))
    follow(DOCS / "operator.md")
    # MLflow keeps a store per URI, and the page's is relative.
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    follow(DOCS / "updates.md", languages=["python"])
    assert "expected_requests" in capsys.readouterr().out


def test_the_serving_page_up_to_its_dry_run(plain_report):
    write_squid_log(Path("access.log"), slice(1900))
    write_squid_log(Path("access.log.2"), slice(1900, 1920))
    write_files(DOCS / "serving.md")
    run, watch, _ = (c for _, _, text in blocks(DOCS / "serving.md") for c in commands(text))
    assert cli(*run, "--set", "tracking.enabled=false").status == 0
    Path("access.log.2").replace("access.log")
    assert "among 20 requests" in cli(*watch, "--once", "--metrics=none").out


def test_the_researchers_walk_through(plain_report, monkeypatch, register):
    monkeypatch.setattr("cellcache.pipeline.sweep.sweep.guarded", lambda *_: None)
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    cellcache.init("project")
    Path("project/params.yaml").write_text("seed: 3\n")
    write_files(DOCS / "extending.md")
    install = ["install", "--no-build-isolation", "--no-index", "--target", "site", "./mine"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    monkeypatch.syspath_prepend(Path("site").resolve())
    plugins._load_entry_points.cache_clear()

    follow(DOCS / "extending.md")
    cellcache.init("project")
    assert "window: work/trace/trace.json" in Path("project/dvc.yaml").read_text()
    assert Path("project/params.yaml").read_text() == "seed: 3\n"


def test_the_readmes_commands(plain_report, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    write_squid_log(Path("access.log"), slice(700), requests=900)
    write_squid_log(Path("access.log.1"), slice(700, None), requests=900)
    follow(PAGES[0])
    assert Path("site/details/updates/2.json").exists()


@pytest.mark.parametrize("page", ["coded", "comp", "hierarchical", "probabilistic", "traces"])
def test_the_python_examples_run(page):
    Path("access.log.gz").write_bytes(gzip.compress(write_squid_log(Path("log")).read_bytes()))
    examples = [text for kind, _, text in blocks(DOCS / f"{page}.md") if kind == "python"]
    assert examples
    for example in examples:
        exec(example, {})


@pytest.mark.parametrize("language", ["sh", "python"])
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the packets' library does not build")
def test_the_packets_page_rebuilds_its_film(language):
    for folder in ("run", "films"):
        Path(folder).mkdir()
    Path("run/plan.csv").write_text("cache,item,fraction,size,action\ncell1,296,0.5,999,fill\n")
    Path("films/296").write_bytes(film := b"reel" * 200)
    follow(DOCS / "packets.md", [language])
    assert Path("film.mp4").read_bytes() == film


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_shown_commands_parse_and_links_lead_somewhere(page):
    program = typer.main.get_command(app)
    for name, *arguments in (c for kind, _, text in blocks(page) for c in commands(text)):
        given = program.commands[name].make_context(name, arguments).params
        load_params(overrides=parse_assignments(given.get("sets") or []))
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_api_page_gives_each_call_its_real_arguments():
    shown = dict(re.findall(r"^\| `(\w+)\((.*?)\)`", (ROOT / "docs/api.md").read_text(), re.M))
    assert set(shown) == set(dir(cellcache)) - {"InputError"}
    for name, arguments in shown.items():
        real = list(inspect.signature(getattr(cellcache, name)).parameters)
        assert [each for each in arguments.split(", ") if each != "*"] == real


def test_every_name_of_the_public_surface_exists_and_functions_are_explained():
    rows = re.findall(r"^\| `([\w.]+)` \| (`.*?`) \|", (DOCS / "api.md").read_text(), re.M)
    assert len(rows) > 30
    for module, names in rows:
        for name in re.findall(r"\w+", names):
            found = getattr(importlib.import_module(f"cellcache.{module}"), name)
            assert not inspect.isfunction(found) or found.__doc__, name


def test_the_architecture_page_names_real_files():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (DOCS / "architecture.md").read_text())
    assert len(named) > 15
    assert [name for name in named if not (ROOT / name).exists()] == []
