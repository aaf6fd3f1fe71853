"""Commands that take a plan to real caches, or to coded packets."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option, Typer

import cellcache
from cellcache.pipeline.cli.options import AsJson, Out, print_json
from cellcache.progress import log
from cellcache.text import printable

commands = Typer()

_STOPS = {"window": "Stopped, as the window is closed.", "interrupted": "Interrupted."}


PlanPath = Annotated[Path, Argument(metavar="PLAN", help="A run's folder, or a plan.csv.")]
_CACHES = Option(metavar="FILE", help="YAML, a line per cache: `cell1: HOST:PORT`.")
AllowedHosts = Annotated[
    list[str] | None,
    Option(metavar="HOST", help="A host of yours: example.org, *.example.org. Repeat it."),
]
UrlTemplate = Annotated[
    str | None, Option(metavar="URL", help="For items that are not URLs: http://HOST/{item}.")
]
ValidFor = Annotated[
    str | None,
    Option(metavar="TIME", help="Rules lapse this long after the plan. Default: 3 slots."),
]
Concurrency = Annotated[int, Option(metavar="N", help="Connections, over all caches.")]
Bandwidth = Annotated[
    str | None, Option(metavar="RATE", help="Over all caches: 10MB/s or 80Mbit/s.")
]
Timeout = Annotated[str, Option(metavar="TIME", help="The longest silence to bear.")]


def _hosts(given: list[str] | None) -> list[str]:
    return [host for each in given or [] for host in each.split(",")]


@commands.command()
def rules(
    plan: PlanPath,
    caches: Annotated[Path, _CACHES],
    out: Out,
    allow_host: AllowedHosts = None,
    url_template: UrlTemplate = None,
    valid_for: ValidFor = None,
    as_json: AsJson = False,
) -> None:
    """Write what Squid, nginx and Varnish may store under the plan.

    Exit status: 0 all is written, 3 a cache's rules have lapsed or can list none of its items.
    """
    from cellcache.pipeline.deploy.rules.writing import describe_rules

    written = cellcache.rules(
        plan,
        caches=caches,
        allow_hosts=_hosts(allow_host),
        out=out,
        url_template=url_template,
        valid_for=valid_for,
    )
    if as_json:
        print_json(written)
    else:
        print(describe_rules(written))
    faults = {cache: each["fault"] for cache, each in written.items() if "fault" in each}
    for cache, fault in faults.items():
        log.warning("%s", printable(f"The rules of {cache} bar nothing, as {fault}."))
    raise Exit(3 if faults else 0)


@commands.command()
def serve(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder.")],
    follow: Annotated[
        list[str], Option(metavar="LOG...", help="Access logs. CACHE=LOG names a log's cache.")
    ],
    more_logs: Annotated[list[str] | None, Argument(metavar="", hidden=True)] = None,
    caches: Annotated[Path | None, _CACHES] = None,
    allow_host: AllowedHosts = None,
    url_template: UrlTemplate = None,
    concurrency: Concurrency = 8,
    bandwidth: Bandwidth = None,
    timeout: Timeout = "30s",
    retrain_every: Annotated[
        str, Option(metavar="TIME", help="The least time between updates of the run.")
    ] = "1h",
    metrics: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="For Prometheus, or none. Default: 127.0.0.1:9464."),
    ] = None,
    state: Annotated[Path | None, Option(metavar="DIR", help="Default: RUN.serve.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only count what it would gain.")] = False,
    once: Annotated[bool, Option("--once", help="Stop at the end of the logs.")] = False,
    as_json: AsJson = False,
) -> None:
    """Follow the caches' logs, and run the deployed strategy on them live."""
    from cellcache.pipeline.serve.serve import describe

    counts = cellcache.serve(
        run,
        follow=[*follow, *(more_logs or ())],
        allow_hosts=_hosts(allow_host),
        caches=caches,
        url_template=url_template,
        concurrency=concurrency,
        bandwidth=bandwidth,
        timeout=timeout,
        retrain_every=retrain_every,
        metrics=metrics,
        state=state,
        dry_run=dry_run,
        once=once,
    )
    if as_json:
        print_json(counts)
    else:
        print(describe(counts, dry_run))
    raise Exit(int(counts["unfinished"]))


@commands.command()
def warm(
    plan: PlanPath,
    caches: Annotated[Path | None, _CACHES] = None,
    allow_host: AllowedHosts = None,
    url_template: UrlTemplate = None,
    valid_for: ValidFor = None,
    concurrency: Concurrency = 8,
    bandwidth: Bandwidth = None,
    window: Annotated[
        str | None, Option(metavar="WHEN", help="Work only within 01:00-05:30, or for 90min.")
    ] = None,
    timeout: Timeout = "30s",
    retries: Annotated[int, Option(metavar="N", help="Further tries of an item.")] = 3,
    dry_run: Annotated[bool, Option("--dry-run", help="List the steps, and take none.")] = False,
    export: Annotated[
        Path | None, Option(metavar="DIR", help="Write lists of URLs, per cache.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Make real HTTP caches hold what the plan says.

    Exit status: 0 all is held, 1 work is left for a second warm, 3 some items cannot be held or
    the rules are not in force.
    """
    from cellcache.pipeline.deploy.warm import warm as apply_plan

    # A scheduler's SIGTERM also ends with an account.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        account = apply_plan(
            plan,
            caches=caches,
            allow_hosts=_hosts(allow_host),
            url_template=url_template,
            concurrency=concurrency,
            bandwidth=bandwidth,
            window=window,
            timeout=timeout,
            retries=retries,
            dry_run=dry_run,
            export=export,
            valid_for=valid_for,
        )
    finally:
        signal.signal(signal.SIGTERM, before)
    if as_json:
        print_json(account.as_dict())
    elif dry_run:
        print(f"{account.listing()}\n\n{account.summary()}\n\n{account.estimate()}".lstrip())
    else:
        print(account.summary())
    if dry_run or caches is None:
        return
    for cache, reason in account.failed_reloads.items():
        log.warning("%s", printable(f"{cache} keeps its former rules: {reason}"))
    for cache, reason in (account.without_rules | account.unreached).items():
        log.warning("%s", printable(f"{cache}: {reason}."))
    if account.stopped:
        log.warning("%s", _STOPS[account.stopped])
    if not account.finished:
        log.warning("Not finished. Run the same command again to do the rest.")
    if account.stopped == "interrupted":
        raise Exit(130)
    raise Exit(0 if account.complete else 3 if account.finished else 1)


@commands.command()
def encode(
    plan: Annotated[Path, Argument(help="A run's folder, or a plan.csv.")],
    files: Annotated[Path, Argument(help="The folder of the items' files.")],
    out: Out,
    packets: Annotated[
        int | None, Option(metavar="N", help="How many rebuild a file. Default: by the plan.")
    ] = None,
    multicast: Annotated[
        bool, Option("--multicast", help="Also write the macro station's packets.")
    ] = False,
) -> None:
    """Write each cache's Reed-Solomon packets."""
    print_json(cellcache.encode(plan, files, out=out, packets=packets, multicast=multicast))


@commands.command()
def decode(
    packets: Annotated[list[Path], Argument(help="Packet files, or folders of them.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write; it must not exist.")],
    item: Annotated[str | None, Option(metavar="ID", help="Which, if they hold several.")] = None,
) -> None:
    """Rebuild a file from any sufficient packets."""
    print_json(cellcache.decode(packets, out=out, item=item))
