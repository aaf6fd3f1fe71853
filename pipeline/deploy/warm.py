"""`cellcache warm`: makes real caches hold what a plan says."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from urllib.parse import quote

from cellcache.errors import InputError, unknown
from cellcache.pipeline.deploy.account import Account, Step
from cellcache.pipeline.deploy.caches import read_caches
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.pool import WorkerPool
from cellcache.pipeline.deploy.steps import Plan, fit_to_caches
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.params import PathName
from cellcache.pipeline.runs.plan_file import plan_path
from cellcache.progress import log


def warm(
    plan: PathName,
    *,
    allow_hosts: str | Sequence[str],
    caches: PathName | None = None,
    url_template: str | None = None,
    concurrency: int = 8,
    bandwidth: str | None = None,
    window: str | None = None,
    timeout: str = "30s",
    retries: int = 3,
    dry_run: bool = False,
    export: PathName | None = None,
) -> Account:
    """Apply `plan`, a run's folder or a plan.csv, to the caches that the file `caches` names.

    Without `caches`, or with `dry_run`, nothing is sent. An interruption is not raised: it ends
    the work, and the account says so.
    """
    if caches is None and export is None and not dry_run:
        raise InputError("Give --caches FILE, with each cache's address; or --export or --dry-run.")
    limits = Limits.of(concurrency, bandwidth, window, timeout, retries)
    allowed = AllowedUrls(
        [allow_hosts] if isinstance(allow_hosts, str) else allow_hosts, url_template
    )
    addresses = {} if caches is None else read_caches(Path(caches))
    planned = Plan(plan_path(Path(plan)))
    for name in addresses:
        if planned.tiers and name not in planned.tiers:
            log.warning("%s: %s", caches, unknown("cache", name, planned.tiers))
    account = Account(planned.steps(allowed))
    if export is not None and not dry_run:
        write_url_lists(account.steps, planned.tiers, Path(export))
        log.info("warm: wrote the lists of URLs to %s", export)
    if caches is not None:
        fit_to_caches(account.steps, addresses)
        if not dry_run:
            WorkerPool(account, addresses, limits).work(planned.stage_of)
    return account


def write_url_lists(steps: Iterable[Step], caches: Iterable[str], folder: Path) -> None:
    """`hold/CACHE.txt` and `purge/CACHE.txt`. Empty lists are written too, over older ones."""
    lists: dict[tuple[str, str], list[str]] = {
        (kind, cache): [] for cache in caches for kind in ("hold", "purge")
    }
    for step in steps:
        if step.url:
            lists["purge" if step.evicts else "hold", step.cache].append(f"{step.url}\n")
    for (kind, cache), urls in lists.items():
        path = folder / kind / f"{quote(cache, safe='')}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".part")
        draft.write_text("".join(urls), encoding="ascii")
        draft.replace(path)
