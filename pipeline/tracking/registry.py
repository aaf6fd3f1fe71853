"""The registered model: a version for each run and update, and the alias `champion`."""

import json
import re
import tempfile
from importlib.metadata import version
from pathlib import Path

import mlflow.pyfunc
import pandas as pd
from mlflow.entities import LoggedModel, LoggedModelOutput
from mlflow.exceptions import MlflowException
from mlflow.models import Model, ModelSignature
from mlflow.types.schema import AnyType, ColSpec, Schema

from cellcache.pipeline.params import TrackingSettings
from cellcache.pipeline.runs.folder import Manifest, RunFolder
from cellcache.pipeline.tracking import cellcache_forecast
from cellcache.pipeline.tracking.client import DESCRIPTION_TAG, Tracker
from cellcache.pipeline.tracking.pyfunc import whole_forecast

STATE_TAG = "cellcache.state"
_VERSIONS_TAG = "mlflow.modelVersions"
_MOST_ITEMS = 100_000
_NAME = "model"
"""As the artifact of earlier releases was called, so that `runs:/ID/model` finds either."""
_DESCRIPTION = (
    "The expected requests for each cell and item in the next slot. Give predict a table with "
    "the column cell, item or both, or an empty one for the whole forecast."
)
_SIGNATURE = ModelSignature(
    # Ids are text, but a table of MovieLens's has them as numbers.
    inputs=Schema([ColSpec(AnyType(), name, required=False) for name in ("cell", "item")]),
    outputs=Schema(
        [
            ColSpec("string", "cell"),
            ColSpec("string", "item"),
            ColSpec("double", "expected_requests"),
        ]
    ),
)


def log_model(tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest) -> None:
    """As an output of the run. `mlflow.pyfunc.log_model` would use the global store's address."""
    client = tracker.client
    params = {"forecaster": str(manifest.forecaster), "version": str(manifest.version)}
    tags = {DESCRIPTION_TAG: _DESCRIPTION, STATE_TAG: manifest.state()}
    logged = client.create_logged_model(tracker.experiment, _NAME, run_id, tags, params)
    status = "FAILED"
    try:
        _upload(tracker, logged, run)
        status = "READY"
    finally:
        client.finalize_logged_model(logged.model_id, status)
    client.log_outputs(run_id, [LoggedModelOutput(logged.model_id, step=0)])


def _upload(tracker: Tracker, logged: LoggedModel, run: RunFolder) -> None:
    """The forecast goes along with the code that reads it, so neither trace nor cellcache do."""
    code = Path(cellcache_forecast.__file__)
    needs = {name: version(name).partition("+")[0] for name in ("mlflow", "pandas", "pyarrow")}
    with tempfile.TemporaryDirectory() as scratch:
        data, packed = Path(scratch, "forecast.parquet"), Path(scratch, "model")
        table, cells = whole_forecast(run.path, _MOST_ITEMS)
        cellcache_forecast.save(table, cells, data)
        mlflow.pyfunc.save_model(
            str(packed),
            loader_module=code.stem,
            code_paths=[str(code)],
            data_path=str(data),
            pip_requirements=[f"{name}=={number}" for name, number in needs.items()],
            signature=_SIGNATURE,
            input_example=pd.DataFrame({"cell": cells[-1:]}),
            mlflow_model=Model(run_id=logged.source_run_id, model_id=logged.model_id),
        )
        tracker.client.log_model_artifacts(logged.model_id, str(packed))


def promote(
    tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest, tracking: TrackingSettings
) -> None:
    """Register the model of `run_id` if that is new, and give the champion its alias."""
    if not manifest.forecaster:
        return
    client = tracker.client
    name = re.sub(r"[^\w\-.]", "-", tracking.model or f"cellcache-{run.path.name}")
    try:
        client.create_registered_model(name, description=_DESCRIPTION)
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    own = list(client.search_model_versions(f"name = '{name}' and run_id = '{run_id}'"))
    query = f"name = '{name}' and tags.`{STATE_TAG}` = '{manifest.state(manifest.champion)}'"
    is_new_champion = manifest.champion == manifest.version
    champions = [] if is_new_champion else list(client.search_model_versions(query))
    if not own and (manifest.history[-1].kind != "rollback" or not champions):
        tags = {STATE_TAG: manifest.state(), "promoted": str(is_new_champion).lower()}
        source, model_id = _model_of(tracker, run_id)
        description = f"The forecast by {manifest.forecaster}, as of version {manifest.version}."
        own = [
            client.create_model_version(
                name, source, run_id, tags, description=description, model_id=model_id
            )
        ]
        if model_id:
            _note_version(tracker, model_id, name, own[0].version)
    champion = max(champions or own, key=lambda each: int(each.version))
    client.set_registered_model_alias(name, "champion", champion.version)


def _model_of(tracker: Tracker, run_id: str) -> tuple[str, str | None]:
    """Where the run's model lies, and its id. Earlier releases logged it as a plain artifact."""
    run = tracker.client.get_run(run_id)
    if not (run.outputs and run.outputs.model_outputs):
        return f"{run.info.artifact_uri}/{_NAME}", None
    model_id = run.outputs.model_outputs[0].model_id
    return tracker.client.get_logged_model(model_id).artifact_location, model_id


def _note_version(tracker: Tracker, model_id: str, name: str, number: str) -> None:
    """As `mlflow.register_model` does. Without it, the model's page says "Not registered"."""
    tags = tracker.client.get_logged_model(model_id).tags
    versions = [*json.loads(tags.get(_VERSIONS_TAG, "[]")), {"name": name, "version": number}]
    tracker.client.set_logged_model_tags(model_id, {_VERSIONS_TAG: json.dumps(versions)})
