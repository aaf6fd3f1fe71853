"""`cellcache warm`: makes real caches hold what a plan says."""

import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from cellcache.errors import InputError
from cellcache.pipeline.deploy.account import OPEN, Account, Status, Step
from cellcache.pipeline.deploy.caches import CacheServer, read_caches
from cellcache.pipeline.deploy.files import file_name, replace_file
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.pool import WorkerPool
from cellcache.pipeline.deploy.rules.reloading import put_in_force
from cellcache.pipeline.deploy.rules.writing import RuleFile, rule_files
from cellcache.pipeline.deploy.steps import Plan, fit_to_caches
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.params import PathName
from cellcache.pipeline.runs.learned import note_lifetimes
from cellcache.progress import log
from cellcache.text import printable
from cellcache.units import parse_seconds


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
    valid_for: str | None = None,
) -> Account:
    """Apply `plan`, a run's folder or a plan.csv, to the caches that the file `caches` names.

    A cache whose entry has a folder for `rules` gets them first; `valid_for` is as for `rules`.
    Without `caches`, or with `dry_run`, nothing is sent. An interruption is not raised: it ends
    the work, and the account says so.
    """
    if caches is None and export is None and not dry_run:
        raise InputError("Give --caches FILE, with each cache's address; or --export or --dry-run.")
    limits = Limits.of(concurrency, bandwidth, window, timeout, retries)
    allowed = AllowedUrls(allow_hosts, url_template)
    servers = {} if caches is None else read_caches(Path(caches))
    planned = Plan(plan)
    account = Account(planned.steps(allowed))
    ruled = {name: server for name, server in servers.items() if server.rules}
    files = rule_files(planned, account.steps, allowed, ruled, valid_for) if ruled else {}
    if export is not None and not dry_run:
        write_url_lists(account.steps, planned.tiers, Path(export))
        log.info("warm: wrote the lists of URLs to %s", export)
    if caches is None:
        return account
    planned.warn_of_unknown(servers, caches)
    fit_to_caches(account.steps, servers)
    _warn_of_losses(account.steps, servers, planned.terms.slot_seconds)
    if dry_run:
        return account
    if time.monotonic() < limits.deadline:
        account.fail_reloads(put_in_force(files.values()))
    else:
        account.settle_listed(dict.fromkeys(files, ""), Status.PENDING)
    account.without_rules = _without_rules(planned, servers, files)
    WorkerPool(account, servers, limits).work(planned.stage_of)
    account.settle_listed(account.unreached, Status.FAILED)
    account.settle_listed(account.without_rules, Status.UNCONFIRMED)
    if planned.run:
        learned = {step.item: step.lifetime for step in account.steps if step.lifetime is not None}
        note_lifetimes(planned.run.path, learned)
    return account


def _without_rules(
    plan: Plan, servers: Mapping[str, CacheServer], files: Mapping[str, RuleFile]
) -> dict[str, str]:
    """By cache, why `warm` cannot put in force the rules that the plan or the entry asks for."""
    reasons = {}
    for name, server in servers.items():
        if name not in files:
            if plan.needs_rules(name):
                reasons[name] = "no rules were installed; give its entry `rules` and `reload`"
        elif files[name].fault:
            reasons[name] = f"its rules bar nothing, as {files[name].fault}"
        elif not server.reload:
            reasons[name] = "its rules were written but not loaded; give its entry `reload`"
    return reasons


def _warn_of_losses(
    steps: Iterable[Step], servers: Mapping[str, CacheServer], slot_seconds: float
) -> None:
    """Say what will undo the work after `warm` has ended, which it cannot see."""
    wanted = (s for s in steps if s.status in OPEN and not s.evicts)
    for name in dict.fromkeys(step.cache for step in wanted):
        server = servers[name]
        if not server.rules:
            log.warning(
                "No admission rules protect %s, unless you installed them yourself. Misses will "
                "push planned items out, and fetching them again can take more from the origin "
                "than it saves. Give its entry `rules` and `reload`.",
                printable(name),
            )
        inactive = server.inactive or "10min"
        if server.software == "nginx" and parse_seconds(inactive) < slot_seconds:
            log.warning(
                "%s drops an item that nobody asks for in %s%s, which is less than a slot. Raise "
                "`inactive` in its proxy_cache_path, and give its entry the same `inactive`.",
                *(printable(name), inactive, " (nginx's default)" * (not server.inactive)),
            )


def write_url_lists(steps: Iterable[Step], caches: Iterable[str], folder: Path) -> None:
    """`hold/CACHE.txt` and `purge/CACHE.txt`. Empty lists are written too, over older ones."""
    lists: dict[tuple[str, str], list[str]] = {
        (kind, cache): [] for cache in caches for kind in ("hold", "purge")
    }
    for step in steps:
        if step.url and step.action != "admit":
            lists["purge" if step.evicts else "hold", step.cache].append(f"{step.url}\n")
    for (kind, cache), urls in lists.items():
        replace_file(folder / kind / file_name(cache, ".txt"), "".join(urls).encode("ascii"))
