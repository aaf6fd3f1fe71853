"""What `warm` has to do, and what came of each step."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from cellcache.pipeline.deploy.urls import Url
from cellcache.pipeline.runs.summary import aligned
from cellcache.text import printable
from cellcache.units import format_bytes

_EXAMPLES = 3


class Status(StrEnum):
    FILLED = "filled"
    HELD = "already held"
    LISTED = "listed"
    PURGED = "purged"
    NOT_PURGED = "not purged"
    NOT_CACHEABLE = "not cacheable"
    NOT_KEPT = "not kept"
    ONE_VARIANT = "one variant"
    REFUSED = "refused"
    UNCONFIRMED = "unconfirmed"
    LOST = "lost"
    SKIPPED = "skipped"
    FAILED = "failed"
    PENDING = "to do"


Result = tuple[Status, str]
"""With the reason, if the item is not as planned."""

IN_CACHE = {Status.FILLED, Status.HELD}
OPEN = {Status.PENDING, Status.LISTED}
"""Before any request is sent, these steps still count on their cache."""
_UNFINISHED = {Status.FAILED, Status.PENDING}


@dataclass(slots=True)
class Step:
    """One row of the plan."""

    cache: str
    item: str
    action: str
    size: int
    url: Url | None = None
    status: Status = Status.PENDING
    reason: str = ""
    fetched_bytes: int = 0
    sliced: bool = False
    """Whether nginx was found to keep it in slices."""
    lifetime: float | None = None
    """The seconds that the origin gave an item which the cache kept; -1 if none can keep it."""

    @property
    def evicts(self) -> bool:
        return self.action == "evict"


@dataclass
class Account:
    steps: list[Step] = field(default_factory=list)
    stopped: str | None = None
    """`window` or `interrupted`, if either ended the work."""
    failed_reloads: dict[str, str] = field(default_factory=dict)
    """By cache, why its command did not load the rules."""
    unreached: dict[str, str] = field(default_factory=dict)
    """By cache, why it took no connection."""
    without_rules: dict[str, str] = field(default_factory=dict)
    """By cache, why the rules that the plan needs are not in force, which no retry will change."""

    @property
    def finished(self) -> bool:
        """Whether nothing is left that another `warm` could do."""
        if self.stopped or self.failed_reloads or self.unreached:
            return False
        return not any(step.status in _UNFINISHED for step in self.steps)

    @property
    def complete(self) -> bool:
        """Whether, besides, each cache has its rules and confirmed every item of the plan."""
        if not self.finished or self.without_rules:
            return False
        as_planned = {*IN_CACHE, Status.LISTED}
        return all(s.evicts or s.status in as_planned for s in self.steps)

    def fail_reloads(self, reasons: dict[str, str]) -> None:
        """These caches are left alone, since their old rules may bar what would be filled."""
        self.failed_reloads = reasons
        for step in self.steps:
            if step.cache in reasons and step.status in OPEN:
                step.status, step.reason = Status.FAILED, reasons[step.cache]

    def settle_listed(self, reasons: Mapping[str, str], status: Status) -> None:
        """In these caches an item is not `listed` after all."""
        for step in self.steps:
            if step.cache in reasons and step.status == Status.LISTED:
                step.status = status
                step.reason = reasons[step.cache]

    def counts(self) -> dict[str, int]:
        found = Counter(step.status for step in self.steps)
        return {status.value: found[status] for status in Status if found[status]}

    def bytes_to_fetch(self) -> tuple[int, int]:
        """For the steps still to do: if all that the plan keeps is held, and if none of it is."""
        holds = [step for step in self.steps if step.status == Status.PENDING and not step.evicts]
        return sum(s.size for s in holds if s.action == "fill"), sum(s.size for s in holds)

    def estimate(self) -> str:
        least, most = map(format_bytes, self.bytes_to_fetch())
        return (
            f"To fetch: {least}"
            + f", or up to {most} if the caches are empty" * (least != most)
            + "."
        )

    def as_dict(self) -> dict[str, Any]:
        steps = [
            {name: getattr(step, name) for name in Step.__slots__}
            | {"url": step.url and str(step.url)}
            for step in self.steps
        ]
        state = {"complete": self.complete, "finished": self.finished, "stopped": self.stopped}
        to_fetch = dict(zip(("fill_bytes", "most_bytes"), self.bytes_to_fetch(), strict=True))
        more = {
            "to_fetch": to_fetch,
            "failed_reloads": self.failed_reloads,
            "unreached": self.unreached,
            "without_rules": self.without_rules,
        }
        return {"format_version": 1, **state, "counts": self.counts(), **more, "steps": steps}

    def summary(self) -> str:
        """A table by cache, then each reason why an item is not as planned."""
        if not self.steps:
            return "The plan is empty."
        return "\n".join([self._table(), *self._reasons()])

    def listing(self) -> str:
        """A line for each step that is still to do."""
        return "\n".join(
            f"{'purge' if step.evicts else 'hold '}  {printable(step.cache)}  {step.url}"
            for step in self.steps
            if step.status == Status.PENDING
        )

    def _table(self) -> str:
        statuses = list(self.counts())
        counts: dict[str, Counter[str]] = defaultdict(Counter)
        for step in self.steps:
            counts[step.cache].update({step.status: 1, "bytes": step.fetched_bytes})
        rows = [
            [printable(name), *(f"{found[s]:,}" for s in statuses), format_bytes(found["bytes"])]
            for name, found in counts.items()
        ]
        return aligned([["cache", *statuses, "fetched"], *rows], 1)

    def _reasons(self) -> list[str]:
        groups = defaultdict(list)
        for step in self.steps:
            if step.reason:
                groups[step.status, step.reason].append(step)
        lines = []
        for (status, reason), steps in groups.items():
            lines += ["", f"{len(steps):,} {status}: {reason}"]
            lines += [
                f"  {step.cache}  {step.url or step.item}"[:200] for step in steps[:_EXAMPLES]
            ]
        return [printable(line) for line in lines]
