"""The store in a project's folder, `mlflow.db` and `mlruns/`, and what lets that folder move.

MLflow keeps absolute paths. `relocate` rewrites them, and until it has run, MLflow's entry point
`LocalArtifacts` leads from a path that is gone to the same files beside the database.
"""

import re
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository
from mlflow.utils.file_utils import local_file_uri_to_path

DATABASE, ARTIFACTS = "mlflow.db", "mlruns"
CREATED_TAG = "cellcache.created"
"""On the experiments that cellcache created. It changes no others."""
_OWN_EXPERIMENTS = (
    "SELECT experiment_id, artifact_location FROM experiments WHERE experiment_id IN "
    f"(SELECT experiment_id FROM experiment_tags WHERE key = '{CREATED_TAG}')"
)
_PATHS = (
    ("experiments", "artifact_location", "experiment_id = :number"),
    ("runs", "artifact_uri", "experiment_id = :number"),
    ("logged_models", "artifact_location", "experiment_id = :number"),
    # A model's version belongs to no experiment, and must follow its files.
    ("model_versions", "source", "TRUE"),
    ("model_versions", "storage_location", "TRUE"),
)


def store_uri(project: Path) -> str:
    from sqlalchemy import URL

    # Whether a `%` in the path must be escaped depends on SQLAlchemy's version.
    return URL.create("sqlite", database=str(project / DATABASE)).render_as_string()


def relocate(project: Path) -> None:
    """Point our experiments that lie in `project/mlruns`, or did so before a move, at it."""
    with closing(sqlite3.connect(project / DATABASE, timeout=60)) as database, database:
        for number, old in database.execute(_OWN_EXPERIMENTS).fetchall():
            folder = project / ARTIFACTS / str(number)
            is_local = re.fullmatch(rf"(file:)?/(.*/)?{ARTIFACTS}/{number}", old or "")
            if not is_local or old == folder.as_uri():
                continue
            if folder.exists() or not Path(local_file_uri_to_path(old)).exists():
                for table, column, is_own in _PATHS:
                    database.execute(
                        f"UPDATE {table} SET {column} = :new || substr({column}, length(:old) + 1) "
                        f"WHERE substr({column} || '/', 1, length(:old) + 1) = :old || '/' "
                        f"AND {is_own}",
                        {"old": old, "new": folder.as_uri(), "number": number},
                    )


class LocalArtifacts(LocalArtifactRepository):  # type: ignore[misc]
    """MLflow's own repository of local files, at the place where they are now."""

    @property
    def artifact_dir(self) -> str:
        stored = super().artifact_dir
        found = re.fullmatch(rf"(.*/)({ARTIFACTS}/\d+/(?:models/m-)?[0-9a-f]{{32}})(/.*)", stored)
        if not found or Path(found[1], found[2]).exists():
            return stored
        from mlflow import get_tracking_uri
        from sqlalchemy import make_url

        for uri in (self.tracking_uri, self.registry_uri, get_tracking_uri()):
            if str(uri).startswith("sqlite:"):
                run = Path(make_url(uri).database or "").resolve().parent / found[2]
                if run.is_dir():
                    return f"{run}{found[3]}"
        return stored

    def download_artifacts(self, artifact_path: str, dst_path: str | None = None) -> Any:
        # MLflow would take the `%20` in a folder's name for a space, so it gets a copy.
        if dst_path is None and re.search("%[0-9a-fA-F]{2}", self.artifact_dir):
            dst_path = tempfile.mkdtemp()
        return super().download_artifacts(artifact_path, dst_path)
