"""The `update` stage: `live/` is `results/` with the files of `incoming/` folded in."""

import shutil
from pathlib import Path

from cellcache.datasets.readers.sources import fingerprint
from cellcache.pipeline.params import Params
from cellcache.pipeline.runs.folder import Manifest, read_manifest
from cellcache.pipeline.runs.publishing import MANIFEST, locked
from cellcache.pipeline.tracking.mirror import mirror
from cellcache.progress import log


def fold_incoming(params: Params, results: Path, incoming: Path, live: Path) -> None:
    waiting = {str(path): fingerprint(path) for path in _arrivals(incoming)}
    folded = _start_from(results, live, available=set(waiting.values()))
    mirror(live.resolve(), params.tracking)
    new = [name for name, content in waiting.items() if content not in folded]
    if not new:
        return
    # Imported late, as most runs of this stage have nothing to fold.
    from cellcache.datasets.extension import in_time_order
    from cellcache.pipeline.runs.delivered import update_verdict
    from cellcache.pipeline.update import take_in

    for name in in_time_order(new, params):
        log.info("update: taking in %s", name)
        with locked(live) as folder:
            metrics = take_in(folder, [name], {}, [waiting[name]])
        if verdict := update_verdict(metrics):
            print(verdict)


def _arrivals(incoming: Path) -> list[Path]:
    """Files, and folders such as a MovieLens edition. Hidden names are copies under way."""
    return sorted(path for path in incoming.glob("*") if not path.name.startswith("."))


def _start_from(results: Path, live: Path, available: set[str]) -> set[str]:
    """Make `live` descend from `results`. Returns the hashes of the files that it has taken in."""
    base = read_manifest(results)
    with locked(live) as folder:
        if (live / MANIFEST).exists():
            standing = read_manifest(live)
            if standing.origin == base.origin:
                return _folded(standing)
            if standing.version > 1 and not _can_be_redone(standing, available):
                kept = live.with_name(f"{live.name}-{standing.state()[:8]}")
                hidden = shutil.ignore_patterns(".cellcache-*")
                shutil.copytree(live, kept, ignore=hidden, dirs_exist_ok=True)
                log.warning("%s holds requests that incoming/ lacks; it is kept as %s.", live, kept)
        for name in (*base.files, MANIFEST):
            (folder.draft / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(results / name, folder.draft / name)
        folder.publish()
    return _folded(base)


def _folded(manifest: Manifest) -> set[str]:
    return {content for event in manifest.history for content in event.sources}


def _can_be_redone(manifest: Manifest, available: set[str]) -> bool:
    updates = [event for event in manifest.history if event.kind == "update"]
    return all(event.sources and available.issuperset(event.sources) for event in updates)
