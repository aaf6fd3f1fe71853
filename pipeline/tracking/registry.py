"""A version in MLflow's model registry for each run and update, and the `champion` alias."""

import re
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pyarrow as pa
from mlflow.exceptions import MlflowException

from cellcache.datasets.store import load_trace, save_trace
from cellcache.pipeline.manifest import Manifest
from cellcache.pipeline.run_folder import RunFolder
from cellcache.pipeline.tracking.client import Tracker

STATE_TAG = "cellcache.state"
_LOADER = "cellcache.pipeline.tracking.pyfunc"  # Stored in every registered model: never rename.


def register(tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest, name: str) -> None:
    client, name = tracker.client, re.sub(r"[^\w\-.]", "-", name)
    try:
        client.create_registered_model(name, description="Expected requests per cell and item.")
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    champion_state = manifest.state(manifest.champion)
    query = f"name = '{name}' and tags.`{STATE_TAG}` = '{champion_state}'"
    is_new_champion = manifest.champion == manifest.version
    champions = [] if is_new_champion else list(client.search_model_versions(query))
    if manifest.history[-1].kind != "rollback" or not champions:
        tags = {STATE_TAG: manifest.state(), "promoted": str(is_new_champion).lower()}
        source = _log_model(tracker, run_id, run, manifest)
        added = client.create_model_version(name, source, run_id, tags)
        champions = champions or [added]
    champion = max(champions, key=lambda each: int(each.version))
    client.set_registered_model_alias(name, "champion", champion.version)


def _log_model(tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest) -> str:
    """The forecaster counts from its trace, so that goes along, without anyone's id or address."""
    trace = load_trace(run.trace)
    numbers = pa.array(np.arange(len(trace.user_ids))).cast(trace.user_ids.type)
    setup = replace(trace.setup, mapping=None, listing=None, key_check=None)
    with tempfile.TemporaryDirectory() as scratch:
        data, packed = Path(scratch, "forecaster"), Path(scratch, "model")
        shutil.copytree(run.model, data / "model")
        save_trace(replace(trace, user_ids=numbers, setup=setup), data / "trace")
        mlflow.pyfunc.save_model(
            str(packed),
            loader_module=_LOADER,
            data_path=str(data),
            pip_requirements=[f"cellcache>={manifest.written_by}"],
        )
        tracker.client.log_artifacts(run_id, str(packed), "model")
    return f"{tracker.client.get_run(run_id).info.artifact_uri}/model"
