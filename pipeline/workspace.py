"""Where the stages leave their intermediate files."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

RECORD = "record.json"
"""In each stage's folder: the stage's `Record`."""
UNUSED = "unused\n"
"""Stands in a file of dependencies for none, since DVC warns of empty files."""


@dataclass(frozen=True)
class Workspace:
    """`work/` under DVC; a temporary folder under `cellcache run`."""

    root: Path

    @property
    def trace(self) -> Path:
        return self.root / "trace"

    @property
    def trained(self) -> Path:
        return self.root / "trained"

    def forecast(self, forecaster: str) -> Path:
        return self.root / "forecasts" / forecaster

    def outcome(self, strategy: str) -> Path:
        return self.root / "outcomes" / strategy

    @property
    def bounds(self) -> Path:
        return self.root / "bounds"


@contextmanager
def rewritten(folder: Path) -> Iterator[Path]:
    """An empty folder that takes the place of `folder` if the block succeeds."""
    draft = folder.with_name(f".{folder.name}.draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        yield draft
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
