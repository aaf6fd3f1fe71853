from pathlib import Path

import pytest

from cellcache.errors import InputError
from cellcache.pipeline.dvc_project.init import CODE_FOLDERS, params_text, pipeline_text
from cellcache.pipeline.params import (
    Params,
    flattened,
    load_params,
    params_from,
    parse_assignments,
    read_yaml,
)
from cellcache.pipeline.stages.table import Task

ROOT = Path(__file__).parents[2]


def with_settings(*assignments):
    return load_params(overrides=parse_assignments(assignments))


def test_the_written_file_holds_the_defaults(tmp_path):
    (tmp_path / "params.yaml").write_text(params_text(Params()))
    assert load_params(tmp_path / "params.yaml") == Params()


def test_the_checkout_is_current():
    """`make project` renews both files."""
    assert (ROOT / "dvc.yaml").read_text() == pipeline_text(".venv/bin", CODE_FOLDERS)
    assert (
        flattened(read_yaml(ROOT / "params.yaml")).keys() >= flattened(Params().model_dump()).keys()
    )


def test_every_parameter_reruns_some_stage_before_the_report():
    stages = read_yaml(ROOT / "dvc.yaml")["stages"]
    watched = [
        key
        for name in ("ingest", "train", "forecast", "simulate")
        for key in stages[name].get("do", stages[name])["params"]
    ]
    # An older params.yaml lacks these, so they reach DVC in the hash that `check` writes.
    later = ("stock.", "prefetch.", "network.users_per_cell")
    for stage in ("ingest", "simulate"):
        watched += [key for key in Task(stage).settings(Params()) if key.startswith(later)]
    for key in flattened(Params().model_dump(exclude={"strategies", "deploy", "tracking"})):
        assert any(f"{key}.".startswith(f"{section}.") for section in watched), key


def test_overrides_change_one_key_and_leave_its_neighbours(tmp_path):
    (tmp_path / "p.yaml").write_text("network: {cells: 7, macro_cache: 3GB}\nfill:\n")
    params = load_params(tmp_path / "p.yaml", {"network.cells": 5, "network": {"cooperate": False}})
    network = params.network
    assert (network.cells, network.macro_cache, network.cooperate) == (5, "3GB", False)


def test_values_are_yaml_as_dvc_reads_it():
    params = with_settings("fill.price=1e-5", "update.every=50 requests", "strategies=[lru, a:b]")
    assert (params.fill.price, params.update.every) == (1e-5, "50 requests")
    assert params.strategies == ("lru", "a:b")


def test_stored_parameters_come_back_the_same():
    params = with_settings("split={validation_from: 2020-01-01, test_from: 2020-02-01 10:00:00}")
    assert params_from(params.model_dump(mode="json"), {}) == params


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("network.cels=4", "'network.cels'. Did you mean 'network.cells'"),
        ("cells=4", "Did you mean 'network.cells'"),
        ("network.cells=0", "network.cells: it should be greater than or equal to 1, not 0"),
        ("network.cell_cache=lots", "network.cell_cache: 'lots' is not a size"),
        ("network=3", "network: it is a section"),
        ("seed.x=3", "Parameter seed"),
        ("fill.price=.nan", "fill.price"),
        ("strategies=lru", r"a list, such as \[lru\]"),
        ("strategies=[lru, lru]", "'lru' is listed twice"),
        ("strategies=[lru", "not valid UTF-8 YAML"),
        ("seed", "not KEY=VALUE"),
    ],
)
def test_a_bad_value_is_named(assignment, message):
    with pytest.raises(InputError, match=message):
        with_settings(assignment)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "p.yaml").write_bytes("source: Zoë\r\nseed: 4\r\n".encode(encoding))
    assert load_params(tmp_path / "p.yaml") == Params(source="Zoë", seed=4)


@pytest.mark.parametrize(
    ("text", "message"),
    [(b"seed: 1\nseed: 2\n", "line 2"), (b"- 1\n", "keys with values"), (b"source: \xe9", "UTF-8")],
)
def test_a_bad_file_is_named(tmp_path, text, message):
    (tmp_path / "p.yaml").write_bytes(text)
    with pytest.raises(InputError, match=f"p.yaml.*{message}"):
        load_params(tmp_path / "p.yaml")
