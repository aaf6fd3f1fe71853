"""The manual's commands and examples, run as it shows them."""

import gzip
import importlib
import inspect
import re
import shlex
import sys
from pathlib import Path

import pytest
import typer
from commands import cli
from traces import write_squid_log

import cellcache
from cellcache.pipeline.cli.main import app
from cellcache.pipeline.params import load_params, parse_assignments

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    """The language, file name and text of each fenced block."""
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cellcache ")]


def follow(page, languages=("sh", "python")):
    for language, name, text in blocks(ROOT / "docs" / page):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)
        elif language == "python" and language in languages:
            exec(text, {})
        elif language in languages:
            for command in commands(text):
                done = cli(*command)
                assert done.status == 0, (command, done.err)


def test_the_operators_walk_through(plain_report, monkeypatch, capsys):
    write_squid_log(Path("access.log"), slice(1600))
    write_squid_log(Path("access.log.1"), slice(1500, 2000))
    follow("operator.md")
    # MLflow keeps a store per URI, and the page's is relative.
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    follow("updates.md", languages=["python"])
    assert "expected_requests" in capsys.readouterr().out


def test_the_researchers_walk_through(plain_report, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.sweep.sweeping.guarded", lambda *_: None)
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    for folder in ("models/forecasters", "placement/schemes"):
        Path(folder).mkdir(parents=True)
        package = importlib.import_module("cellcache." + folder.replace("/", "."))
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(Path(folder).resolve())])
    follow("extending.md")
    assert sys.modules.pop("cellcache.models.forecasters.window")
    assert sys.modules.pop("cellcache.placement.schemes.selfish")


def test_the_readmes_commands(plain_report, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    write_squid_log(Path("access.log"), slice(700), requests=900)
    write_squid_log(Path("access.log.1"), slice(700, None), requests=900)
    follow("../README.md")
    assert Path("site/details/updates/2.json").exists()


@pytest.mark.parametrize("page", ["coded", "comp", "hierarchical", "probabilistic", "traces"])
def test_the_python_examples_run(page):
    Path("access.log.gz").write_bytes(gzip.compress(write_squid_log(Path("log")).read_bytes()))
    examples = [text for kind, _, text in blocks(ROOT / "docs" / f"{page}.md") if kind == "python"]
    assert examples
    for example in examples:
        exec(example, {})


@pytest.mark.parametrize("language", ["sh", "python"])
def test_the_packets_page_rebuilds_its_film(language):
    for folder in ("run", "films"):
        Path(folder).mkdir()
    Path("run/plan.csv").write_text("cache,item,fraction,size,action\ncell1,296,0.5,999,fill\n")
    Path("films/296").write_bytes(film := b"reel" * 200)
    follow("packets.md", [language])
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
