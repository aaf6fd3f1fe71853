"""`cellcache rules`: from a plan to a file of rules for each cache."""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cellcache.datasets.slots import iso
from cellcache.errors import InputError
from cellcache.pipeline.deploy.account import Step
from cellcache.pipeline.deploy.caches import CacheServer, read_caches
from cellcache.pipeline.deploy.files import file_name, replace_file
from cellcache.pipeline.deploy.rules import nginx, squid, varnish
from cellcache.pipeline.deploy.rules.record import record_rules
from cellcache.pipeline.deploy.rules.ruleset import LONGEST_KEY, Ruleset
from cellcache.pipeline.deploy.steps import Plan
from cellcache.pipeline.deploy.urls import AllowedUrls
from cellcache.pipeline.params import PathName
from cellcache.pipeline.runs.rule_terms import RuleTerms
from cellcache.pipeline.runs.summary import aligned
from cellcache.placement.admission import Admission
from cellcache.progress import log
from cellcache.text import printable
from cellcache.units import format_bytes, parse_seconds

_LANGUAGES = {"squid": squid, "nginx": nginx, "varnish": varnish}
# The rules outlast two missed plans.
_SLOTS_VALID = 3
_LEAST_SECONDS_VALID, _MOST_SECONDS_VALID = 3600, 3650 * 86400
_HEADING = "# Written by cellcache, which will replace this file."


def rules(
    plan: PathName,
    *,
    caches: PathName,
    allow_hosts: str | Sequence[str],
    out: PathName,
    url_template: str | None = None,
    valid_for: str | None = None,
) -> dict[str, dict[str, Any]]:
    """Write into the folder `out` what each cache of the file `caches` may store under `plan`.

    `plan` is a run's folder or a plan.csv. The rules lapse `valid_for` after the plan was made;
    by default that is three slots. Returns, by cache, its `file`, how many URLs are `listed`, what
    else it admits (`unlisted`), and `until` when. A cache whose rules cannot do what the plan asks
    also has a `fault`.
    """
    allowed, servers = AllowedUrls(allow_hosts, url_template), read_caches(Path(caches))
    planned = Plan(plan)
    unknown = planned.warn_of_unknown(servers, caches)
    for name in sorted(planned.tiers.keys() - servers.keys()):
        if planned.has_rows_for(name):
            log.warning("%s does not name the cache %s, so it gets no rules.", caches, name)
    written = {}
    for name, file in rule_files(
        planned, planned.steps(allowed), allowed, servers, valid_for
    ).items():
        written[name] = {"file": str(file.write(Path(out))), **file.describe()}
        if name in unknown:
            written[name]["fault"] = "the plan has no such cache"
        file.record()
    return written


class Planned(Protocol):
    terms: RuleTerms
    made_at: float
    is_dated: bool
    """Whether `made_at` was stored with the plan, and is no estimate."""


@dataclass(frozen=True)
class RuleFile:
    cache: str
    server: CacheServer
    ruleset: Ruleset | None
    """None if the cache may store anything."""
    fault: str = ""
    """Why the file bars nothing, though the plan has a list for the cache."""

    def path(self, folder: Path) -> Path:
        return folder / file_name(
            self.cache, ".vcl" if self.server.software == "varnish" else ".conf"
        )

    def write(self, folder: Path) -> Path:
        scope = (
            f"The rules lapse at {iso(self.ruleset.until)}." if self.ruleset else "It bars nothing."
        )
        lines = [f"{_HEADING} {scope}", *_LANGUAGES[self.server.software].lines(self.ruleset), ""]
        replace_file(self.path(folder), "\n".join(lines).encode("latin-1"))
        return self.path(folder)

    def record(self) -> None:
        record_rules(self.server, self.ruleset.until if self.ruleset else 0)

    def describe(self) -> dict[str, Any]:
        fault = {"fault": self.fault} if self.fault else {}
        if self.ruleset is None:
            return {"listed": 0, "unlisted": "everything", "until": None, **fault}
        small = self.ruleset.up_to_bytes
        return {
            "listed": len(self.ruleset.keys),
            "unlisted": f"up to {format_bytes(small)}" if small else "nothing",
            "until": iso(self.ruleset.until),
            **fault,
        }


def rule_files(
    plan: Planned,
    steps: Sequence[Step],
    allowed: AllowedUrls,
    servers: Mapping[str, CacheServer],
    valid_for: str | None,
) -> dict[str, RuleFile]:
    until = _lapse(plan, valid_for)
    if not plan.terms.steered:
        log.warning(
            "The plan was not made for stock caches, or lacks the rules.json beside it, so the "
            "rules admit its items alone. That can lose against no rules. Run with `deploy: "
            "steered` for rules whose gain is replayed."
        )
    by_cache = defaultdict(list)
    for step in steps:
        if not step.evicts:
            by_cache[step.cache].append(step)
    files = {}
    for name, server in servers.items():
        unlisted, ruleset = plan.terms.unlisted.get(name, Admission()), None
        keys = _keys(by_cache[name], server, allowed)
        # Rules with an empty list would keep the cache empty.
        if keys and not unlisted.everything:
            exempt = [x for x in plan.terms.skip_urls if not allowed.adds(x)]
            ruleset = Ruleset(keys, allowed.hosts, exempt, unlisted.up_to_bytes, until)
        fault = ""
        if by_cache[name] and not keys and not unlisted.everything:
            fault = "none of its items can be listed; check --allow-host and --url-template"
        elif ruleset and plan.is_dated and until < time.time():
            fault = "they have lapsed; run `update`, or give a longer --valid-for"
        files[name] = RuleFile(name, server, ruleset, fault)
    return files


def describe_rules(written: Mapping[str, Mapping[str, Any]]) -> str:
    """The result of `rules`, as the command prints it."""
    rows = [
        [printable(name), printable(x["file"]), x["until"] or "", x["unlisted"], f"{x['listed']:,}"]
        for name, x in written.items()
    ]
    return aligned([["cache", "file", "until", "unlisted items", "listed"], *rows], 4)


def _lapse(plan: Planned, valid_for: str | None) -> int:
    """Counted from the plan, so that rules also lapse if only the updates have stopped."""
    seconds = max(_SLOTS_VALID * plan.terms.slot_seconds, _LEAST_SECONDS_VALID)
    if (
        valid_for is not None
        and not 0 < (seconds := parse_seconds(valid_for)) <= _MOST_SECONDS_VALID
    ):
        raise InputError(f"The rules cannot be valid for {valid_for}; give 1s to 3650d.")
    until = int(min(plan.made_at, time.time()) + min(seconds, _MOST_SECONDS_VALID))
    if until < time.time():
        log.warning(
            "The plan %s %s, so its rules have already lapsed and bar nothing. Run `update`, or "
            "give a longer --valid-for.",
            "is of" if plan.is_dated else "has no date, and its log ends at",
            iso(plan.made_at),
        )
    return max(until, 10**9)


def _keys(steps: Sequence[Step], server: CacheServer, allowed: AllowedUrls) -> list[str]:
    spelling, keys, left_out = _LANGUAGES[server.software].spelling, set(), []
    for step in steps:
        own = [spelling(key) for key in allowed.keys_of(step.item, step.url)] if step.url else []
        if own and max(map(len, own)) <= LONGEST_KEY:
            keys.update(own)
        else:
            left_out.append(step)
    if left_out:
        first = left_out[0]
        log.warning(
            "%s of the %s items of %s are not on its list, such as %s: %s.%s",
            *(f"{len(left_out):,}", f"{len(steps):,}", printable(first.cache)),
            printable(first.item[:100]),
            "its URL is too long" if first.url else first.reason,
            "" if keys else " So its rules bar nothing.",
        )
    return sorted(keys)
