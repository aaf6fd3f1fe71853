"""Experiments beside the pipeline: a paper's figures, and the forecasters' backtest."""

from pathlib import Path

from cellcache.errors import InputError
from cellcache.evaluation.study import run_study
from cellcache.pipeline.params import PathName, Source, TrackingSettings, source_list
from cellcache.pipeline.publishing import SEAL, locked
from cellcache.pipeline.tracking.mirror import guarded


def study(
    name: str,
    *,
    out: PathName,
    source: Source | None = None,
    seed: int = 0,
    seeds: int | None = None,
    quick: bool = False,
    tracking: bool = True,
) -> dict[str, float]:
    """Redraw a paper's figures into `out`, with their data. Returns the headline numbers."""
    if Path(out, SEAL).exists():
        raise InputError(f"{out} holds a run. Give the study a folder of its own.")
    with locked(Path(out)) as folder:
        sources = source_list(source) if source else None
        record = run_study(name, folder.draft, seed, seeds, sources, quick)
        folder.publish()
        files = [folder.path / file for file in sorted(folder.own_files())]
        settings = TrackingSettings(enabled=tracking)

        def log_it() -> None:
            from cellcache.pipeline.tracking.batches import log_study

            log_study(name, record, files, settings)

        guarded(log_it, settings, folder.path)
    return record.figures
