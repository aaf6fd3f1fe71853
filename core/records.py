"""What a stage reports about its own work, for the report and for MLflow."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self


@dataclass
class Record:
    """Plain, finite and repeatable values only: no timings, paths or user ids."""

    metrics: dict[str, float] = field(default_factory=dict)
    """Stored under the key `figures`."""
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    """Name to `(step, value)` points, such as a loss per epoch."""
    choices: dict[str, Any] = field(default_factory=dict)
    """Settings that the stage resolved, or tuned on the validation phase."""

    def save(self, path: Path) -> None:
        stored = {"figures": self.metrics, "curves": self.curves, "choices": self.choices}
        text = json.dumps(stored, indent=1, allow_nan=False, default=lambda x: x.item())
        path.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> Self:
        stored = json.loads(path.read_text(encoding="utf-8"))
        return cls(stored["figures"], stored["curves"], stored["choices"])
