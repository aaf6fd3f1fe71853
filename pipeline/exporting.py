"""A run's requests, for other simulators."""

import tempfile
from pathlib import Path

from cellcache.datasets.store import load_trace
from cellcache.errors import InputError
from cellcache.evaluation.export import export_oracle_general
from cellcache.pipeline.manifest import read_manifest
from cellcache.pipeline.params import PathName
from cellcache.pipeline.run_folder import RunFolder


def export(run: PathName, *, out: PathName, cell: str | None = None, size_unit: int = 1) -> int:
    """Write the requests of `run` in libCacheSim's oracleGeneral format, and return how many."""
    read_manifest(Path(run))
    target = Path(out)
    if target.exists():
        raise InputError(f"{target} exists. Remove it, or choose another name.")
    trace = load_trace(RunFolder(Path(run)).trace)
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".cellcache-") as scratch:
        draft = Path(scratch, target.name)
        count = export_oracle_general(trace, draft, cell=cell, size_unit=size_unit)
        draft.replace(target)
    return count
