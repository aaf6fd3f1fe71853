"""The notes that a run's stages leave for MLflow.

Under DVC each stage is a process, and importing MLflow takes seconds. So stages leave notes in a
folder, and only one that trains or fails speaks to MLflow before the end.
"""

import hashlib
import os
import shutil
import time
from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel, ValidationError

from cellcache.pipeline.params import Params

WHOLE = "run"
_LONGEST_PAUSE_SECONDS = 600


class Note(BaseModel):
    """On one task, or on the whole run."""

    started: float
    ended: float | None = None
    run_id: str | None = None
    sent: set[str] = set()
    """The curves that MLflow has in full."""
    key: str = ""
    is_unreachable: bool = False


@dataclass(frozen=True)
class Notes:
    """Of one attempt at a run."""

    notes: Path
    out: Path
    """The folder of the run that it makes."""
    params: Params

    @property
    def dvc_experiment(self) -> str | None:
        return os.environ.get("DVC_EXP_NAME") if "DVC_STAGE" in os.environ else None

    def begin(self) -> None:
        shutil.rmtree(self.notes, ignore_errors=True)
        self.notes.mkdir(parents=True)
        self.write(WHOLE, Note(started=time.time(), key=self._key()))

    def resume(self) -> None:
        """Go on with the attempt that an earlier stage of this DVC command began, or begin one."""
        notes = self.read()
        whole = notes.pop(WHOLE, None)
        if whole and whole.key == self._key() and all(note.ended for note in notes.values()):
            last = max((note.ended or 0 for note in notes.values()), default=whole.started)
            if time.time() - last < _LONGEST_PAUSE_SECONDS:
                return
        self.begin()

    def _key(self) -> str:
        text = f"{self.dvc_experiment} {self.params.model_dump(mode='json')!a}"
        return hashlib.sha256(text.encode()).hexdigest()

    def read(self) -> dict[str, Note]:
        try:
            paths = sorted(self.notes.glob("*.json"))
            return {path.stem: Note.model_validate_json(path.read_bytes()) for path in paths}
        except ValidationError:  # A full disk cut one off.
            return {}

    def write(self, name: str, note: Note) -> None:
        draft = self.notes / f"{name}.draft"
        draft.write_text(note.model_dump_json(), encoding="utf-8")
        draft.replace(draft.with_suffix(".json"))
