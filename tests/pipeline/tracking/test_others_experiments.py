"""cellcache changes no experiment that it did not create."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest
from mlflow_store import Store

from cellcache.errors import InputError
from cellcache.pipeline.tracking.client import Tracker

KIND = {"mlflow.experimentKind": "custom_model_development"}


def rows_of(experiments):
    query = "SELECT * FROM {} WHERE experiment_id IN ({})"
    with closing(sqlite3.connect("mlflow.db")) as database:
        return [
            database.execute(query.format(table, ", ".join(experiments))).fetchall()
            for table in ("experiments", "experiment_tags", "runs")
        ]


def test_only_our_own_experiments_are_tagged_renamed_or_pointed_elsewhere():
    client, absent = Store().client, Path("unmounted").resolve()

    def create(name, number, tags=None, run_tags=None, started_after=0):
        made = client.create_experiment(name, f"{absent.as_uri()}/mlruns/{number}", tags)
        assert made == str(number)
        client.create_run(made, int((time.time() + started_after) * 1000), run_tags)
        return made

    ours = {"cellcache.kind": "run"}
    theirs = [
        "0",
        create("theirs", 1),
        create("shared", 2, KIND),
        create("lent to us", 3, KIND, ours, started_after=3600),
        create("deleted", 4),
    ]
    client.delete_experiment(theirs[-1])
    earlier_release = create("earlier", 5, KIND, ours)
    before = rows_of(theirs)

    for name in ("cellcache", "theirs", "shared", "lent to us", "earlier"):
        Tracker(name)
    with pytest.raises(InputError, match="cellcache did not create it"):
        Tracker("deleted")
    assert rows_of(theirs) == before
    moved = client.get_experiment(earlier_release).artifact_location
    assert moved == Path("mlruns/5").resolve().as_uri()
