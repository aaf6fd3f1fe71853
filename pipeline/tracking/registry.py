"""The registered model: a version for each run and update, and the alias `champion`."""

import re
import tempfile
from importlib.metadata import version
from pathlib import Path

import mlflow.pyfunc
from mlflow.exceptions import MlflowException

from cellcache.pipeline.params import TrackingSettings
from cellcache.pipeline.runs.folder import Manifest, RunFolder
from cellcache.pipeline.tracking import cellcache_forecast
from cellcache.pipeline.tracking.client import Tracker
from cellcache.pipeline.tracking.pyfunc import whole_forecast

STATE_TAG = "cellcache.state"
_MOST_ITEMS = 100_000


def log_model(tracker: Tracker, run_id: str, run: RunFolder) -> None:
    """The forecast goes along with the code that reads it, so neither trace nor cellcache do."""
    code = Path(cellcache_forecast.__file__)
    needs = {name: version(name).partition("+")[0] for name in ("mlflow", "pandas", "pyarrow")}
    with tempfile.TemporaryDirectory() as scratch:
        data, packed = Path(scratch, "forecast.parquet"), Path(scratch, "model")
        cellcache_forecast.save(*whole_forecast(run.path, _MOST_ITEMS), data)
        mlflow.pyfunc.save_model(
            str(packed),
            loader_module=code.stem,
            code_paths=[str(code)],
            data_path=str(data),
            pip_requirements=[f"{name}=={number}" for name, number in needs.items()],
        )
        tracker.client.log_artifacts(run_id, str(packed), "model")


def promote(
    tracker: Tracker, run_id: str, run: RunFolder, manifest: Manifest, tracking: TrackingSettings
) -> None:
    """Register the model of `run_id` if that is new, and give the champion its alias."""
    if not manifest.forecaster:
        return
    client = tracker.client
    name = re.sub(r"[^\w\-.]", "-", tracking.model or f"cellcache-{run.path.name}")
    try:
        client.create_registered_model(name, description="Expected requests per cell and item.")
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    own = list(client.search_model_versions(f"name = '{name}' and run_id = '{run_id}'"))
    query = f"name = '{name}' and tags.`{STATE_TAG}` = '{manifest.state(manifest.champion)}'"
    is_new_champion = manifest.champion == manifest.version
    champions = [] if is_new_champion else list(client.search_model_versions(query))
    if not own and (manifest.history[-1].kind != "rollback" or not champions):
        tags = {STATE_TAG: manifest.state(), "promoted": str(is_new_champion).lower()}
        source = f"{client.get_run(run_id).info.artifact_uri}/model"
        own = [client.create_model_version(name, source, run_id, tags)]
    champion = max(champions or own, key=lambda each: int(each.version))
    client.set_registered_model_alias(name, "champion", champion.version)
