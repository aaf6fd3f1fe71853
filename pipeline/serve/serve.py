"""`cellcache serve`: checks its arguments, sets the parts up, and runs them until it is stopped."""

import secrets
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from cellcache.datasets.trace import Trace
from cellcache.errors import InputError, unknown
from cellcache.evaluation.registry import resolve_strategy
from cellcache.evaluation.simulation import cover_bytes
from cellcache.models.forecasting import one_thread
from cellcache.pipeline.deploy.account import Step
from cellcache.pipeline.deploy.caches import CacheServer, read_caches
from cellcache.pipeline.deploy.limits import Limits
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.params import PathName, Source, params_from, source_list
from cellcache.pipeline.runs.folder import Manifest, RunFolder, read_manifest
from cellcache.pipeline.runs.publishing import is_half_published, locked
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.runs.stuck import is_in_the_future, repair_advice
from cellcache.pipeline.runs.summary import aligned
from cellcache.pipeline.serve.cells import MacroCells
from cellcache.pipeline.serve.dispatch import Dispatcher
from cellcache.pipeline.serve.intake import Intake
from cellcache.pipeline.serve.journal import (
    Checkpoint,
    Journal,
    Served,
    default_state,
    journal_folder,
    point_to_state,
)
from cellcache.pipeline.serve.learning import Learner, followed_so_far, forecast
from cellcache.pipeline.serve.loop import Loop
from cellcache.pipeline.serve.metrics import Metrics
from cellcache.pipeline.serve.own_fetches import OwnFetches
from cellcache.pipeline.serve.seen import updated_until
from cellcache.pipeline.serve.steering import Lists, prepare, steer
from cellcache.progress import log
from cellcache.units import format_bytes, parse_seconds


def serve(
    run: PathName,
    *,
    follow: Source,
    allow_hosts: str | Sequence[str] = (),
    caches: PathName | None = None,
    url_template: str | None = None,
    concurrency: int = 8,
    bandwidth: str | None = None,
    timeout: str = "30s",
    retrain_every: str = "1h",
    metrics: str | None = None,
    state: PathName | None = None,
    dry_run: bool = False,
    once: bool = False,
    stop: threading.Event | None = None,
) -> dict[str, float]:
    """Run the deployed strategy of the folder `run` on the growing logs `follow`.

    It ends on SIGTERM or SIGINT, when `stop` is set, or with `once` at the end of the logs. Returns
    its counts; `unfinished` is 1 if the run could not take in the last requests.
    """
    folder, stop, counts = RunFolder(Path(run).resolve()), stop or threading.Event(), Metrics()
    limits, retrain_seconds = (
        Limits.of(concurrency, bandwidth, None, timeout, 0),
        parse_seconds(retrain_every),
    )
    if caches is None and not dry_run:
        raise InputError("Give --caches FILE, with each cache's address; or --dry-run.")
    allowed = AllowedUrls(allow_hosts, url_template) if allow_hosts or not dry_run else None
    servers = {} if caches is None else read_caches(Path(caches))
    with ExitStack() as stack:
        stack.enter_context(_stopped_by_signals(stop))
        manifest = _deployed(folder.path, may_mend=not dry_run)
        home = Path(state).resolve() if state else default_state(folder.path)
        journal = Journal(stack.enter_context(_state_folder(None if dry_run else home, manifest)))
        if not dry_run:
            point_to_state(folder.path, home)
        stack.enter_context(counts.exported(metrics))
        checkpoint = journal.latest() or Checkpoint(name=secrets.token_hex(8))
        checkpoint.url_template = url_template
        trace, params = (
            followed_so_far(folder.path, journal.folder, checkpoint),
            params_from(manifest.params, {}),
        )
        _check_names(servers, trace.stations, folder, caches)
        _check_clock(folder, trace)
        own = OwnFetches(journal.fetches, checkpoint.awaited, checkpoint.fetches)
        stack.enter_context(closing(own))
        until = updated_until(folder, manifest)
        logs = source_list(follow)
        intake = Intake(logs, trace, params, url_template, checkpoint, own, counts, until)
        stack.enter_context(closing(intake))
        counts.lag.set_function(intake.lag)
        checkpoint = intake.checkpoint(checkpoint)
        journal.write(Served.joined([]), checkpoint, intake.line_keys())
        dispatcher = None
        if allowed and not dry_run:
            credit = 2 * int(folder.capacity().sum())
            dispatcher = Dispatcher(servers, allowed, limits, own, counts, credit)
            stack.enter_context(closing(dispatcher))
        held_file, name = journal.folder / "held.parquet", manifest.deploy or ""
        cover = cover_bytes(resolve_strategy(name, params.options), folder.capacity())
        first = forecast(folder.path, trace, cover)
        cells = MacroCells(folder, name, params, trace, first, held_file, dispatcher, counts)
        is_steered, terms = (
            cells.strategy.leaves_eviction,
            RuleTerms.beside(folder.path / "next/plan.csv"),
        )
        for cache, cause in prepare(servers, is_steered).items() if dispatcher else ():
            counts.error("rules", f"{cache} did not get its rules: {cause}")

        def steer_by(steps: list[Step]) -> dict[str, str]:
            return steer(Lists(terms, steps), allowed, servers) if allowed else {}

        learner = stack.enter_context(closing(Learner(folder.path, journal.folder)))
        if once:
            learner.hurry()
        parts = (intake, cells, journal, checkpoint, learner, dispatcher)
        clock = (trace.slots, trace.expired + len(trace), int(trace.slot[-1]), retrain_seconds)
        loop = Loop(*parts, steer_by if is_steered and dispatcher else None, counts, *clock, once)
        loop.plan(first)
        del trace
        log.info("serve: following with %s%s", name, " in a dry run" * dry_run)
        with one_thread():
            loop.run(stop)
        if dispatcher:
            dispatcher.close()
        counts.report_losses(is_final=True)
        is_finished = loop.finish()
    return counts.totals() | {"unfinished": float(not is_finished)}


def _deployed(run: Path, may_mend: bool) -> Manifest:
    if may_mend and is_half_published(run):
        with locked(run):
            pass
    manifest = read_manifest(run)
    if not manifest.forecaster:
        raise InputError(
            f"{run} deploys {manifest.deploy or 'nothing'}, which follows no forecast. Run with "
            "`deploy` set to prefetching, proactive or steered, and that among the strategies."
        )
    return manifest


def _check_clock(run: RunFolder, trace: Trace) -> None:
    """Every request would get the time of the run's last one."""
    advice = repair_advice(run, trace)
    if is_in_the_future(run, trace):
        raise InputError(advice)
    if advice:
        log.warning("%s", advice)


def _check_names(
    servers: Mapping[str, CacheServer],
    stations: tuple[str, ...],
    run: RunFolder,
    file: PathName | None,
) -> None:
    for name in servers.keys() - set(stations):
        raise InputError(f"{file}: {unknown('cache', name, stations)}")
    sized = [name for name, size in zip(stations, run.capacity(), strict=True) if size]
    if file and (unnamed := [name for name in sized if name not in servers]):
        log.warning("%s does not name %s, so hits will fall short.", file, ", ".join(unnamed[:10]))


@contextmanager
def _state_folder(folder: Path | None, manifest: Manifest) -> Iterator[Path]:
    """The journal's folder within `folder`, which is locked meanwhile."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="cellcache-") as scratch:
            yield Path(scratch)
        return
    own = journal_folder(folder, manifest)
    own.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / "lock").acquire(timeout=1)
    except Timeout:
        raise InputError(f"Another `cellcache serve` is using {folder}.") from None
    with lock:
        yield own.resolve()


@contextmanager
def _stopped_by_signals(stop: threading.Event) -> Iterator[None]:
    """A second signal ends the process at once, which loses nothing either."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        threading.Thread(target=stop.set).start()  # The signal may find the event's lock taken.

    before = {number: signal.signal(number, handle) for number in (signal.SIGTERM, signal.SIGINT)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def describe(counts: Mapping[str, float], dry_run: bool) -> str:
    """The result of `serve`, as the command prints it."""
    requests, logged = max(counts["requests"], 1), counts["logged_requests"]
    rows = [
        ["promised by the strategy", f"{counts['promised_hits'] / requests:.1%}"],
        ["logged by the caches", f"{counts['logged_hits'] / logged:.1%}" if logged else "unknown"],
        *[["stock policy alone", f"{counts['stock_hits'] / requests:.1%}"]] * dry_run,
    ]
    ours = format_bytes(counts["promised_origin_bytes"])
    text = f"Hits among {counts['requests']:,.0f} requests:\n{aligned(rows, 1)}\n"
    prefetches = (
        f"{counts['prefetches']:,.0f} prefetches, of which {counts['prefetches_used']:,.0f}"
    )
    if dry_run:
        stock = format_bytes(counts["stock_origin_bytes"])
        return (
            f"{text}Nothing was sent. The origin would have sent {ours}, against {stock} for the "
            f"stock policy. There would have been {prefetches} were used."
        )
    return (
        f"{text}It sent {counts['fills']:,.0f} fills, {counts['purges']:,.0f} purges and "
        f"{prefetches} were used. It dropped {counts['dropped_orders']:,.0f} of "
        f"{counts['orders']:,.0f} orders, and there were {counts['errors']:,.0f} errors."
    )
