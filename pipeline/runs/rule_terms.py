"""`next/rules.json`: what admission rules need to know beside the plan's items."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ValidationError

from cellcache.datasets.settings import ReadingSettings
from cellcache.datasets.trace import Trace
from cellcache.errors import InputError
from cellcache.evaluation.replay.regions import own_choices
from cellcache.pipeline.runs.folder import read_json, write_json
from cellcache.placement.admission import Admission
from cellcache.placement.network import MACRO

FORMAT_VERSION = 1
_NAME = "rules.json"
_DAY = 86400.0
_RECENT_SLOTS = 10


class RuleTerms(BaseModel):
    """The defaults are for a plan that has no such file."""

    format_version: int = FORMAT_VERSION
    steered: bool = False
    """Whether the plan was made, and its gain replayed, for stock caches under rules."""
    quick_look: bool = False
    """The plan of a quick look is empty, and rules made from it would bar everything."""
    slot_seconds: float = _DAY
    skip_urls: list[str] = ReadingSettings().skip_urls
    """The run did not count URLs that hold one of these, so the rules leave them alone."""
    ignore_query: str | list[str] = []
    """The items lack these keys of their URLs' queries."""
    unlisted: dict[str, Admission] = {}
    """By cache."""
    log_end: float | None = None
    """The time of the last request, which dates a plan that is copied out of its run."""

    @classmethod
    def of(cls, trace: Trace, choices: Mapping[str, Any], reading: ReadingSettings) -> Self:
        parents = trace.parents or [MACRO] * len(trace.stations)
        own = [own_choices(trace.stations[parent], choices) for parent in parents]
        return cls(
            steered="steers" in own[0],
            slot_seconds=_slot_seconds(trace),
            skip_urls=reading.skip_urls,
            ignore_query=reading.ignore_query,
            unlisted=dict(zip(trace.stations, map(Admission.of, own), strict=True)),
            log_end=float(trace.time[-1]),
        )

    @classmethod
    def beside(cls, plan: Path) -> Self:
        path = plan.with_name(_NAME)
        if not path.is_file():
            return cls()
        try:
            terms = cls.model_validate(read_json(path))
        except ValidationError:
            raise InputError(f"{path} is damaged, or is not cellcache's. Restore it.") from None
        if terms.format_version > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer cellcache. Upgrade to read it.")
        return terms

    def write(self, folder: Path) -> None:
        write_json(folder / _NAME, self.model_dump(mode="json"))


def _slot_seconds(trace: Trace) -> float:
    """Slots that count requests are taken to last as long as lately, and a day at most."""
    if trace.slots.seconds is not None:
        return trace.slots.seconds
    recent = trace.time[-_RECENT_SLOTS * (trace.slots.requests or 1) :]
    return min(float(recent[-1] - recent[0]) / _RECENT_SLOTS, _DAY)
