"""What a stage reports about its own work, for the report and for MLflow."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self


@dataclass
class Record:
    """Plain, finite and repeatable values only: no timings, paths or user ids."""

    figures: dict[str, float] = field(default_factory=dict)
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    """Name to `(step, value)` points, such as a loss per epoch."""
    choices: dict[str, Any] = field(default_factory=dict)
    """Settings that the stage resolved, or tuned on the validation phase."""

    def save(self, path: Path) -> None:
        text = json.dumps(asdict(self), indent=1, allow_nan=False, default=lambda x: x.item())
        path.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        return cls(**json.loads(path.read_text(encoding="utf-8")))
