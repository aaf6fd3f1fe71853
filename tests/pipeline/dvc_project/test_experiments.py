"""A project's second day, under the real DVC and the real MLflow UI."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
from browser import new_page
from commands import contents
from manual import DOCS, blocks, shell
from mlflow_store import Store, ui
from ruamel.yaml import YAML
from traces import write_squid_log

import cellcache
from cellcache.pipeline.dvc_project import experiment
from cellcache.pipeline.params import load_params

HEADLINE = "work/metrics/headline.json"


def new_project():
    cellcache.init()
    shell("git init --quiet")
    cellcache.init()
    write_squid_log(Path("data/access.log"), requests=600)
    yaml = YAML()
    params, pipeline = yaml.load(Path("params.yaml")), yaml.load(Path("dvc.yaml"))
    params.update(source="data", strategies=["popular", "lru"])
    # Each stage is a process, and these would do nothing.
    pipeline["stages"]["forecast"]["foreach"] = {"global-counts": "work/trace/trace.json"}
    yaml.dump(params, Path("params.yaml"))
    yaml.dump(pipeline, Path("dvc.yaml"))


def test_two_experiments_are_compared_and_one_is_adopted(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir("project")
    new_project()
    base, small, large, metrics, plots, apply = blocks(DOCS / "pipeline.md")[0][2].splitlines()
    shell(f"dvc remote add --default shelf ../shelf && {base}")
    store, live = Store(), contents(Path("live"))
    champion = store.champion("cellcache").run_id

    shell(small)
    shell(large)
    assert contents(Path("live")) == live
    assert store.champion("cellcache").run_id == champion
    runs = store.top_level()
    assert {name: run.info.status for name, run in runs.items()} == dict.fromkeys(
        ("2 strategies on data", "small", "large"), "FINISHED"
    )
    hits = {name: runs[name].data.metrics["hit_ratio"] for name in ("small", "large")}
    assert hits["small"] < hits["large"]

    shown = json.loads(shell("dvc exp show --json"))[1]["experiments"]
    figures = {e["name"]: e["revs"][0]["data"]["metrics"][HEADLINE]["data"] for e in shown}
    assert {name: each["hit_ratio"] for name, each in figures.items()} == hits
    assert max(map(len, shell("dvc metrics show").splitlines())) < 250
    change = json.loads(shell(f"{metrics} --json"))[HEADLINE]["hit_ratio"]
    assert (change["old"], change["new"]) == (hits["small"], hits["large"])
    drawn = json.loads(shell(f"{plots} --json"))["data"]
    assert set(drawn["work/plots/simulate@lru.csv"][0]["revisions"]) == {"small", "large"}

    ran = shell("dvc repro")
    assert "Running stage 'update'" in ran
    assert "Running stage 'report'" not in ran
    assert contents(Path("live")) == contents(Path("results")) != live
    assert store.champion("cellcache").run_id == runs["large"].info.run_id

    shell(f"{apply} && git commit -am small && dvc push")
    shell("git clone . ../clone && cd ../clone && dvc pull")
    assert contents(Path("../clone/results")) == contents(Path("results"))
    assert json.loads(Path(HEADLINE).read_text()) == figures["small"]

    with ui() as address, new_page() as page:
        page.set_default_timeout(30_000)
        page.goto(address)
        page.get_by_role("link", name="cellcache", exact=True).first.click()
        page.get_by_role("link", name="Training runs").click()
        for run in runs.values():
            page.get_by_role("link", name=run.info.run_name, exact=True).wait_for()
        page.get_by_text("data (").first.wait_for()
        page.get_by_role("link", name=runs["small"].info.run_name, exact=True).click()
        with page.expect_popup() as opened:
            page.get_by_role("link", name="Open the report").click()
        opened.value.get_by_text("report.html").first.wait_for()


def test_an_experiment_reads_its_own_logs_only_if_it_has_them_all(tmp_path):
    project, copy = tmp_path / "project", tmp_path / "copy"
    for path in (project / "data/a.log", project / "data/b.log", copy / "data/a.log"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("")
    params = load_params(source="data")
    assert experiment.folder_of_logs(params, copy, project) == project
    (copy / "data/b.log").write_text("")
    assert experiment.folder_of_logs(params, copy, project) == copy


def test_a_queued_experiment_refuses_code_that_has_changed_since(tmp_path):
    checkout = Path(__file__).parents[3]
    shutil.copytree(checkout / "core", "core")
    experiment.refuse_other_code(tmp_path, checkout)
    Path("core/units.py").write_text("")
    with pytest.raises(cellcache.InputError, match=r"core/units\.py has changed"):
        experiment.refuse_other_code(tmp_path, checkout)


def test_init_upgrades_a_released_project_and_keeps_what_its_owner_added():
    with zipfile.ZipFile(Path(__file__).parents[2] / "stored/release-1.zip") as archive:
        archive.extractall(members=["dvc.yaml", "params.yaml"])
    own = "  mine:  # Mine.\n    cmd: date > day\n    outs:\n      - day: *kept\n\n  report:\n"
    text = Path("dvc.yaml").read_text().replace("  report:\n", own).replace(".venv", "/gone")
    Path("dvc.yaml").write_text(text)
    params = Path("params.yaml").read_bytes()
    cellcache.init()
    cellcache.init("new")
    upgraded, new = (YAML(typ="safe").load(Path(name, "dvc.yaml")) for name in (".", "new"))
    assert upgraded["vars"] == new["vars"]
    assert upgraded["stages"].pop("mine")["outs"] == [{"day": {"cache": False, "persist": True}}]
    for name, stage in new["stages"].items():
        theirs = upgraded["stages"][name]
        assert theirs.get("foreach") == stage.get("foreach")
        for section in ("outs", "metrics", "plots"):
            assert theirs.get("do", theirs).get(section) == stage.get("do", stage).get(section)
    text = Path("dvc.yaml").read_text()
    cellcache.init()
    assert "# Mine." in text == Path("dvc.yaml").read_text()
    assert Path("params.yaml").read_bytes() == params
