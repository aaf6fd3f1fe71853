"""Logs to a trace."""

from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.store import save_trace
from cellcache.pipeline.workspace import RECORD, Workspace, rewritten
from cellcache.progress import log


def run_ingest(settings: TraceSettings, work: Workspace) -> None:
    trace, record = ingest(settings)
    log.info(
        "ingest: %s requests by %s users for %s items",
        *(f"{count:,}" for count in (len(trace), len(trace.user_ids), len(trace.catalog))),
    )
    with rewritten(work.trace) as folder:
        save_trace(trace, folder)
        record.save(folder / RECORD)
