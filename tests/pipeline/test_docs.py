"""The manual's commands and examples, run as it shows them."""

import doctest
import importlib
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from commands import cli
from http_caches import SITE, Origin, serving, squid
from manual import DOCS, blocks, commands, follow, shell, shown, write_files
from mlflow_store import Store
from ruamel.yaml import YAML
from traces import draw_requests, squid_lines, write_squid_log

import cellcache
from cellcache import plugins
from cellcache.pipeline.reference import reference_text

ROOT = DOCS.parent
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]


@pytest.fixture
def origin():
    with serving(Origin()) as server:
        yield server


def write_site_logs(first, requests):
    """`access.log`, and the rest in `access.log.1`. Returns the path of each request."""
    log = draw_requests(requests, users=60, items=600, days=40, web=True)
    paths = [f"/film/{item.rsplit('/', 1)[1]}" for item in log["item"]]
    lines = squid_lines(
        log | {"item": [f"http://{SITE}{x}" for x in paths], "size": [4096] * requests}
    )
    Path("access.log").write_text("".join(lines[:first]))
    Path("access.log.1").write_text("".join(lines[first:]))
    return paths


def write_entry(cache):
    """The page's `caches.yaml` names the system's Squid, and a test has its own."""
    [page] = YAML().load(Path("caches.yaml")).values()
    assert set(page) <= set(cache.ruled_entry())
    Path("caches.yaml").write_text(json.dumps({"cell1": cache.ruled_entry()}))


def test_the_operators_path_ends_in_a_steered_squid(origin, plain_report, monkeypatch, capsys):
    paths = write_site_logs(5500, 6000)
    write_files(DOCS / "operator.md")
    settings = Path("warming.conf").read_text().replace("daemon:/var/log/squid/", "stdio:")
    with squid(origin, purge=False, more=settings) as cache:
        write_entry(cache)
        follow(DOCS / "operator.md", write=False)
        assert "store_miss" in (cache.folder / "cell1.conf").read_text()
        listed = [
            path for path in set(paths) if f"{path}," in Path("site/next/plan.csv").read_text()
        ]
        rare, favourite = min(paths, key=paths.count), max(listed, key=paths.count)
        origin.requests.clear()
        for path in (rare, favourite) * 3:
            cache.get(path)
        assert [path for _, _, path in origin.requests] == [rare] * 3

    assert (
        shown(DOCS / "files.md", "csv").split()[0]
        == Path("site/next/plan.csv").read_text().split()[0]
    )
    # MLflow keeps a store per URI, and the page's is relative.
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    follow(DOCS / "updates.md")
    assert "expected_requests" in capsys.readouterr().out
    cron = shown(DOCS / "operator.md", "text").replace("/var/log/squid/", "")
    update, warm = commands(cron.replace(" && ", "\n"))
    assert cli(*update).status == cli(*warm, "--dry-run").status == 0


def test_the_serving_page(origin, plain_report):
    write_site_logs(1900, 1920)
    write_files(DOCS / "serving.md")
    run, watch, act = commands(shown(DOCS / "serving.md", "sh"))
    assert cli(*run, "--set", "tracking.enabled=false").status == 0
    Path("access.log.1").replace("access.log")
    assert "among 20 requests" in cli(*watch, "--once", "--metrics=none").out
    with squid(origin) as cache:
        Path("caches.yaml").write_text(json.dumps({"cell1": cache.entry()}))
        assert cli(*act, "--once", "--metrics=none").status == 0
    assert origin.requests


def test_the_researchers_path_compares_a_packages_forecaster(plain_report, monkeypatch, register):
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    page, site = DOCS / "extending.md", Path("site").resolve()
    cellcache.init("earlier")
    Path("earlier/params.yaml").write_text("seed: 3\n")
    write_files(page)
    install = ["install", "--no-build-isolation", "--no-index", "--target", site, "./mine"]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True, capture_output=True)
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site))
    plugins._load_entry_points.cache_clear()
    cellcache.init("earlier")
    assert "window: work/trace/trace.json" in Path("earlier/dvc.yaml").read_text()
    assert Path("earlier/params.yaml").read_text() == "seed: 3\n"

    setting_up, comparing, last = (text for kind, _, text in blocks(page) if kind == "sh")
    init, *others = commands(setting_up)
    assert cli(*init).status == 0
    monkeypatch.chdir("project")
    assert [cli(*command).status for command in others] == [0, 0]
    params = YAML().load(Path("params.yaml"))
    params.update(YAML().load(shown(page, "yaml")))
    YAML().dump(params, Path("params.yaml"))
    assert "proactive:window" in shell(comparing.replace("mlflow ui", ""))
    children = set(Store().runs())
    assert {"forecast@window", "simulate@proactive:window", "forecast@decayed"} <= children
    follow(page, ["python"], write=False)
    assert cli(*commands(last)[0]).status == 0
    Path("own.log").write_text("".join(f"{1700000000 + n} ann -> /a.png\n" for n in range(9)))
    assert "arrows" in cli("inspect", "own.log").out


@pytest.mark.parametrize(
    ("page", "result"),
    [
        ("../README", "site/details/updates/2.json"),
        ("pipeline", "sizes/cache-needed.csv"),
        ("papers", "studies/collaborative/headlines.csv"),
    ],
)
def test_the_commands_on_a_log(page, result, plain_report, monkeypatch):
    monkeypatch.setattr("cellcache.pipeline.sweep.sweep.guarded", lambda *_: None)
    monkeypatch.setattr("cellcache.pipeline.tracking.mirror.guarded", lambda *_: None)
    monkeypatch.setattr("cellcache.evaluation.study.draw", lambda *_: None)
    write_squid_log(Path("access.log"), slice(700), requests=900)
    write_squid_log(Path("access.log.1"), slice(700, None), requests=900)
    assert follow(DOCS / f"{page}.md") >= 2
    assert Path(result).exists()


def test_the_rules_of_the_page_on_expiry():
    items = ["/api/a", "/a.css", "/news/a", "/a.png", "/a"]
    Path("log.csv").write_text("time,item\n" + "".join(f"1700000000,{x}\n" for x in items))
    found = cellcache.inspect("log.csv", overrides=YAML().load(shown(DOCS / "expiry.md", "yaml")))
    lifetimes = [group["lifetime"] for group in found["lifetimes"]]
    assert lifetimes == ["no-store", "1min", "1h", "1d", "forever"]


def test_the_chain_prints_what_it_shows():
    text = "\n".join(text for kind, _, text in blocks(DOCS / "chain.md") if kind == "pycon")
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(text, {}, "chain", None, 0)
    )
    assert result.attempted > 10 and not result.failed


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the packets' library does not build")
def test_the_schemes_page_solves_its_problems_and_rebuilds_its_film():
    for folder in ("run", "films"):
        Path(folder).mkdir()
    Path("run/plan.csv").write_text("cache,item,fraction,size,action\ncell1,296,0.5,999,fill\n")
    Path("films/296").write_bytes(film := b"reel" * 200)
    assert follow(DOCS / "schemes.md") == 6
    assert Path("film.mp4").read_bytes() == film


def test_no_other_page_has_an_example_that_would_go_untested():
    tested = set(re.findall(r'"(?:\.\./)?(\w+)(?:\.md)?"', Path(__file__).read_text()))
    tested.add("caches")  # The real servers of all tests are set up with its lines.
    assert {page.stem for page in PAGES if blocks(page)} <= tested


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text()):
        file = page.parent / (target or page.name)
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text()))
    assert listed == {page.name for page in PAGES[1:]}


def test_the_reference_is_that_of_the_code():
    assert (DOCS / "reference.md").read_text() == reference_text(), "Run `make project`."
    calls = re.findall(r"In Python it is `(\w+)\(", reference_text())
    assert set(calls) == set(dir(cellcache)) - {"InputError"}


def test_every_name_of_the_public_surface_exists_and_functions_are_explained():
    rows = re.findall(
        r"^\| `([\w.]+)` \| (`.*?`) \|$", (DOCS / "architecture.md").read_text(), re.M
    )
    assert len(rows) > 30
    for module, names in rows:
        for name in re.findall(r"\w+", names):
            found = getattr(importlib.import_module(f"cellcache.{module}"), name)
            assert not inspect.isfunction(found) or found.__doc__, name


def test_the_architecture_page_names_real_files():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (DOCS / "architecture.md").read_text())
    assert len(named) > 15
    assert [name for name in named if not (ROOT / name).exists()] == []
