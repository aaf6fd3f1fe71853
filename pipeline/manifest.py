"""`run.json`: what a run's folder is, and what has happened to it."""

import hashlib
import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from cellcache.errors import InputError
from cellcache.pipeline.publishing import SEAL, is_half_published

FORMAT_VERSION = 1


class Event(BaseModel):
    """The run itself, an update or a rollback. Its place in the history, from 1, is its version."""

    kind: Literal["run", "update", "rollback"]
    requests: int
    """Rows in the trace afterwards."""
    champion: int
    """The version whose model serves afterwards."""
    sources: list[str] = []
    """Content hashes of the files that an update took in."""


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    written_by: str
    """The version of cellcache that made the run."""
    origin: str
    """A hash of the parameters, and of the files as the run first wrote them."""
    params: dict[str, Any]
    kinds: dict[str, str]
    """Each strategy's kind: planned, reactive, pooled or bound."""
    deploy: str | None
    forecaster: str | None
    """The deployed strategy's forecaster, whose state is in `model/`."""
    history: list[Event]
    files: list[str] = []

    @property
    def version(self) -> int:
        return len(self.history)

    @property
    def champion(self) -> int:
        return self.history[-1].champion

    def state(self, version: int | None = None) -> str:
        """A name for the folder as of `version` that is the same wherever it is copied."""
        events = [(e.kind, e.requests, e.champion, e.sources) for e in self.history[:version]]
        return hashlib.sha256(json.dumps([self.origin, events]).encode()).hexdigest()[:20]

    def seal(self, folder: Path) -> None:
        """List the folder's files and write the manifest beside them."""
        self.files = [path.relative_to(folder).as_posix() for path in files_in(folder)]
        (folder / SEAL).write_text(self.model_dump_json(indent=1) + "\n", encoding="utf-8")


def read_manifest(folder: Path) -> Manifest:
    path = folder / SEAL
    if not path.is_file():
        remedy = (
            "A command was stopped while it wrote there; run that command again."
            if is_half_published(folder)
            else f"Make one with `cellcache run --out {folder}`."
        )
        raise InputError(f"{folder} holds no run: it has no {SEAL}. {remedy}")
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {stored['format_version']}, and this cellcache "
                f"reads up to {FORMAT_VERSION}. Upgrade cellcache."
            )
        return Manifest.model_validate(stored)
    except (json.JSONDecodeError, UnicodeError, ValidationError, LookupError, TypeError):
        raise InputError(f"{path} is damaged, or is not cellcache's. Restore it.") from None


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def folder_digest(folder: Path, salt: str = "") -> str:
    """A hash of the names and contents of every file below `folder`."""
    digest = hashlib.sha256(salt.encode())
    for path in files_in(folder):
        with path.open("rb") as stream:
            content = hashlib.file_digest(stream, "sha256").digest()
        digest.update(path.relative_to(folder).as_posix().encode() + b"\0" + content)
    return digest.hexdigest()
