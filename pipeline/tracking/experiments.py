"""Sweeps and studies as MLflow runs."""

from pathlib import Path

import pandas as pd

from cellcache.pipeline.params import Params, TrackingSettings
from cellcache.pipeline.sweep.points import GridPoint
from cellcache.pipeline.tracking.client import Tracker
from cellcache.records import Record

_POINT_METRICS = ("hit_ratio", "edge_hit_ratio", "mean_delay_s", "origin_bytes")


def log_sweep(
    folder: Path, base: Params, points: list[GridPoint], table: pd.DataFrame, started: float
) -> None:
    tracker, tags = Tracker(base.tracking.experiment), {"mlflow.source.name": "cellcache sweep"}
    with tracker.run(
        f"sweep {folder.name}", tags | {"cellcache.kind": "sweep"}, None, started
    ) as parent:
        tracker.log(parent, Record(choices=base.model_dump(mode="json")))
        for point, (_, rows) in zip(points, table.groupby("point"), strict=True):
            error = rows.error.iloc[0]
            metrics = {
                f"{name}.{row['strategy']}": row[name]
                for _, row in rows[rows.error == ""].iterrows()
                for name in _POINT_METRICS
            }
            with tracker.run(point.label[:200], tags | {"cellcache.kind": "point"}, parent) as run:
                tracker.log(run, Record(metrics, choices=point.params.model_dump(mode="json")))
            if error:
                tracker.end(run, "FAILED")
        for name in ("table.csv", "cache-needed.csv"):
            tracker.client.log_artifact(parent, str(folder / name))
        if (folder / "plots").is_dir():
            tracker.client.log_artifacts(parent, str(folder / "plots"), "plots")


def log_study(
    name: str, record: Record, files: list[Path], tracking: TrackingSettings, started: float
) -> None:
    tracker = Tracker(tracking.experiment)
    tags = {"cellcache.kind": "study", "mlflow.source.name": "cellcache study"}
    with tracker.run(f"study {name}", tags, None, started) as run_id:
        tracker.log(run_id, record)
        for path in files:
            tracker.client.log_artifact(run_id, str(path))
