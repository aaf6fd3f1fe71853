"""The stages' results of a sweep, each in a folder named by a hash of all that it depends on."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cellcache.datasets.settings import CellSettings, TraceSettings
from cellcache.models.forecasting import needs_training
from cellcache.pipeline.params import Params
from cellcache.pipeline.workspace import Workspace

_CELL_KEYS = set(CellSettings.model_fields)


@dataclass(frozen=True)
class PointStore(Workspace):
    """One point's view of the store. Points with equal settings for a stage get one folder."""

    params: Params
    inputs: str
    """A hash of the code and of the files that are read."""

    @property
    def trace(self) -> Path:
        keys: dict[str, Any] = dict.fromkeys(TraceSettings.model_fields, True)
        return self._folder("trace", self.inputs, keys | {"network": _CELL_KEYS})

    @property
    def trained(self) -> Path:
        return self._folder("trained", self.trace.name, {"rating"})

    def forecast(self, forecaster: str) -> Path:
        before = self.trained if needs_training(forecaster) else self.trace
        return self._folder(f"forecast-{forecaster}", before.name, {"forecast"})

    @property
    def figures(self) -> Path:
        keys = set(Params.model_fields) - {"tracking", "deploy"}
        return self._folder("point", self.trace.name, keys)

    def _folder(self, stage: str, before: str, keys: Any) -> Path:
        values = json.dumps([before, self.params.model_dump(mode="json", include=keys)])
        return self.root / f"{stage}-{hashlib.sha256(values.encode()).hexdigest()[:16]}"
