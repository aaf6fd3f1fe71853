"""Parameters of the ingest: what to read, and how to cut it into cells, slots and phases."""

import re
from datetime import UTC, date, datetime, time
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cellcache import plugins
from cellcache.datasets.expiry.settings import ExpirySettings
from cellcache.errors import InputError
from cellcache.settings import Settings
from cellcache.units import Duration, Size, is_share, parse_bytes, parse_seconds, parse_share

MAX_CELLS = 10_000


def parse_size_range(value: str | int) -> tuple[int, int]:
    """The least and the most bytes in `1GB` or `0.5GB..4GB`."""
    first, dots, last = str(value).partition("..")
    least, most = parse_bytes(first), parse_bytes(last if dots else first)
    if not 1 <= least <= most <= 10**15:
        raise InputError(f"{value!r} must be from 1 byte to 1PB, the smaller end first")
    return least, most


def parse_request_count(every: str) -> int | None:
    """The number in `50 requests`; None for anything else."""
    match = re.fullmatch(r"\s*(\d{1,12})\s*requests?\s*", every)
    return int(match[1]) if match else None


def parse_moment(value: str, timezone: str = "UTC") -> float:
    """Unix seconds of an ISO date, which is in `timezone` unless it has its own."""
    try:
        moment = datetime.fromisoformat(value.strip())
    except ValueError:
        raise InputError(
            f"{value!r} is neither a share like 70% nor a date like 2024-03-15 or 2024-03-15T18:00"
        ) from None
    zone = UTC if timezone == "UTC" else ZoneInfo(timezone)
    return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()


def parse_clock(value: str, timezone: str = "UTC") -> tuple[time, str]:
    """The time of day in `03:00 Europe/Berlin`, and its zone, which is `timezone` if left out."""
    found = re.fullmatch(r"\s*([01]?\d|2[0-3]):([0-5]\d)(?:\s+(\S+))?\s*", value)
    if not found:
        raise InputError(f"{value!r} is not a time of day like 03:00 or '03:00 Europe/Berlin'")
    return time(int(found[1]), int(found[2])), _checked_zone(found[3] or timezone)


def _as_text(value: object) -> object:
    """YAML reads `2024-03-15` as a date and `2024` as a number."""
    if isinstance(value, date):
        return value.isoformat()
    return str(value) if type(value) in (int, float) else value


def _as_sources(value: object) -> object:
    if isinstance(value, list | tuple):
        return [_as_sources(each) for each in value]
    return value.__fspath__() if hasattr(value, "__fspath__") else _as_text(value)


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _as_keys(value: object) -> object:
    return "all" if value in ("all", ["all"]) else [] if value is None else _as_list(value)


def _checked_sources(value: str | list[str]) -> str | list[str]:
    if not value or not all(value):
        raise InputError("name at least one file, folder, glob or MovieLens edition")
    return value


def _checked_range(value: str | int) -> str | int:
    parse_size_range(value)
    return value


def _checked_share(value: str) -> str:
    if parse_share(value) > 1:
        raise InputError(f"{value!r} is more than 100%")
    return value


def _checked_boundary(value: str) -> str:
    if not is_share(value):
        parse_moment(value)
    elif not 0 < parse_share(value) < 1:
        raise InputError(f"{value!r} must lie between 0% and 100%")
    return value


def _checked_every(value: str) -> str:
    try:
        if value == "auto" or parse_request_count(value) or parse_seconds(value) >= 0.001:
            return value
    except InputError:
        pass
    raise InputError(f"{value!r} is no slot length; write auto, 1d, 10min or '50 requests'")


def _checked_keep(value: str) -> str:
    if parse_seconds(value) <= 0:
        raise InputError(f"{value!r} would keep no request; write a span like 90d, or null")
    return value


def _checked_item_share(value: str) -> str:
    if not is_share(value) or not 0 < parse_share(value) <= 1:
        raise InputError(f"{value!r} must be a share above 0% and up to 100%, such as 10%")
    return value


def _checked_clock(value: str) -> str:
    parse_clock(value)
    return value


def _checked_format(value: str) -> str:
    if value != "auto":
        plugins.find("format", value)
    return value


def _checked_zone(value: str) -> str:
    try:
        parse_moment("2000-01-01", value)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{value!r} is not a time zone like UTC or Europe/Berlin") from None
    return value


def _checked_encoding(value: str) -> str:
    try:
        "a".encode("utf-8" if value == "auto" else value)
    except (LookupError, ValueError):
        raise InputError(f"{value!r} is not an encoding like utf-8 or cp1251") from None
    return value


_Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
_File = Annotated[str, BeforeValidator(_as_sources), Field(min_length=1)]
_Boundary = Annotated[_Text, AfterValidator(_checked_boundary)]
_MacroCount = Annotated[int, Field(ge=1, le=MAX_CELLS)]
_MacroGroups = Annotated[
    dict[_Text, Annotated[list[_Text], Field(min_length=1)]], Field(min_length=1)
]
_Status = Annotated[int, Field(ge=0, le=999)]


class CatalogSettings(Settings):
    size: Annotated[str | int, AfterValidator(_checked_range)] = Field(
        "1GB", description="For items without a size; or a range, 0.5GB..4GB, drawn per item id."
    )
    file: _File | None = Field(
        None,
        description="A table of items with any of size, title, genres, release and lifetime.",
    )


class SplitSettings(Settings):
    validation_from: _Boundary = Field(
        "55%", description="A share of the requests, or a date; moved up to a slot's start."
    )
    test_from: _Boundary = Field("70%", description="Likewise. Metrics cover the test phase.")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        first, second = self.validation_from, self.test_from
        parse = parse_share if is_share(first) else parse_moment
        if is_share(first) == is_share(second) and parse(first) >= parse(second):
            raise InputError(f"validation_from ({first}) must come before test_from ({second})")
        return self


class UpdateSettings(Settings):
    every: Annotated[_Text, AfterValidator(_checked_every)] = Field(
        "auto",
        description="1d, 10min, '50 requests'; auto: the longest of 1d, 1h, 10min, 1min that "
        "gives 24 test slots.",
    )
    starts_at: Annotated[_Text, AfterValidator(_checked_clock)] | None = Field(
        None,
        description="When a day's first slot starts: '03:00 Europe/Berlin', or 03:00 in "
        "reading.timezone; null: 00:00 UTC.",
    )
    late: Duration = Field(
        "1d", description="Rows this much older than a run's updates join them; older are dropped."
    )
    keep: Annotated[Duration, AfterValidator(_checked_keep)] | None = Field(
        None, description="An update drops requests older than this, such as 90d; null: none."
    )

    @model_validator(mode="after")
    def _starts_by_the_clock(self) -> Self:
        if self.starts_at and parse_request_count(self.every):
            raise InputError(f"starts_at needs slots by the clock, not of {self.every}")
        return self


class TierSettings(Settings):
    """Li et al.'s two-tier association, (1), with their values as defaults."""

    path_loss: float = Field(3.7, ge=2, le=10, description="The path loss exponent.")
    macro_power_dbm: float = Field(40, ge=-100, le=100, description="The macro station's power.")
    cell_power_dbm: float = Field(30, ge=-100, le=100, description="A small cell's power.")
    macro_threshold_db: float = Field(
        0, ge=-100, le=100, description="The SINR that the macro station's users need."
    )
    cell_threshold_db: float = Field(
        0, ge=-100, le=100, description="The SINR that a small cell's users need."
    )


class CellSettings(Settings):
    cells: int = Field(
        3,
        ge=1,
        le=MAX_CELLS,
        description="Small cells, unless users_per_cell, a column, sites or a mapping decide.",
    )
    users_per_cell: int | None = Field(
        None,
        ge=1,
        description="Cells of this many users, drawn by the seed; the last has those left over.",
    )
    macros: _MacroCount | _MacroGroups = Field(
        1, description="Macro stations that share out the cells; or {name: [its cells], ...}."
    )
    assign: Literal["auto", "hash", "column", "site", "mapping", "tiers"] = Field(
        "auto",
        description="Users to cells: hash, column, site (IRCache), mapping, tiers; auto: the "
        "mapping, else a cell column, else hash.",
    )
    mapping: _File | None = Field(None, description="A table of user or subnet, and cell.")
    tiers: TierSettings = Field(
        TierSettings(), description="For assign: tiers, which gives the macro station users too."
    )

    @model_validator(mode="after")
    def _mapping_is_used(self) -> Self:
        if self.assign == "mapping" and not self.mapping:
            raise InputError("assign: mapping needs a file in network.mapping")
        if self.mapping and self.assign not in ("auto", "mapping"):
            raise InputError(f"assign: {self.assign} would ignore network.mapping; remove one")
        return self

    @model_validator(mode="after")
    def _one_rule_for_cells(self) -> Self:
        if self.users_per_cell and self.mapping:
            raise InputError("users_per_cell would ignore network.mapping; remove one")
        if self.users_per_cell and self.assign not in ("auto", "hash"):
            raise InputError(f"users_per_cell would ignore assign: {self.assign}; remove one")
        return self


class ColumnSettings(Settings):
    time: _Text | None = Field(None, description="When the request was made.")
    user: _Text | None = Field(None, description="Who asked.")
    item: _Text | None = Field(None, description="What was asked for.")
    rating: _Text | None = Field(None, description="A number on any scale.")
    size: _Text | None = Field(None, description="Bytes, or a size with its unit.")
    cell: _Text | None = Field(None, description="Where the user was.")
    status: _Text | None = Field(None, description="The HTTP status of the answer.")
    method: _Text | None = Field(None, description="The HTTP method.")
    host: _Text | None = Field(None, description="What to put before a bare path.")


class ReadingSettings(Settings):
    format: Annotated[str, AfterValidator(_checked_format)] = Field(
        "auto", description="Such as squid, combined, w3c, jsonl or table; auto: by content."
    )
    logformat: _Text | None = Field(
        None, description="Your own format string, from Squid, nginx, Apache or Varnish."
    )
    columns: ColumnSettings = Field(
        ColumnSettings(),
        description="A table's columns by name or number (from 1), or none; null: the usual names.",
    )
    encoding: Annotated[_Text, AfterValidator(_checked_encoding)] = Field(
        "auto", description="auto: what the file marks, else UTF-8, else Windows-1252."
    )
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = Field(
        "auto", description="How to read 03/04/2024: dmy, mdy, ymd; auto stops if it cannot tell."
    )
    time_unit: Literal["auto", "s", "ms", "us", "ns", "excel"] = Field(
        "auto", description="Of times given as numbers: s, ms, us, ns, excel; auto: by magnitude."
    )
    timezone: Annotated[_Text, AfterValidator(_checked_zone)] = Field(
        "UTC", description="Of dates that name none, in files and in split."
    )
    decimal: Literal["auto", "point", "comma"] = Field(
        "auto", description="The decimal mark: point, comma; auto stops if it cannot tell."
    )
    methods: Annotated[list[_Text], BeforeValidator(_as_list)] = Field(
        ["GET"], description="HTTP methods that count as requests; empty: all."
    )
    statuses: Annotated[list[_Status], BeforeValidator(_as_list)] = Field(
        [200, 203, 206], description="HTTP statuses that count; empty: all."
    )
    ignore_query: Annotated[Literal["all"] | list[_Text], BeforeValidator(_as_keys)] = Field(
        [], description="Query keys to strip from URLs first, such as [token, X-Amz-*]; or all."
    )
    skip_urls: Annotated[list[_Text], BeforeValidator(_as_list)] = Field(
        ["?", "cgi-bin"], description="URLs that hold one of these are dropped as queries."
    )
    clients_per_file: bool | Literal["auto"] = Field(
        "auto", description="Whether a client id holds within its file only; auto: for IRCache."
    )
    client_key: Annotated[str, Field(pattern=r"^(env|file):.+")] | None = Field(
        None, description="env:NAME or file:PATH of a secret; user ids become keyed hashes."
    )
    max_malformed: Annotated[_Text, AfterValidator(_checked_share)] = Field(
        "5%", description="The share of a file's lines that may be malformed."
    )
    max_unpacked: Literal["auto"] | Size = Field(
        "auto",
        description="The most that a file may unpack to; auto: 300 times its size, or 256MB.",
    )
    max_requests: int = Field(
        2_000_000_000, ge=1, le=2_000_000_000, description="The most requests to read."
    )


class TraceSettings(Settings):
    source: Annotated[
        str | list[str], BeforeValidator(_as_sources), AfterValidator(_checked_sources)
    ] = Field(
        "sample", description="A MovieLens edition's name, or files, folders, archives, globs."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Of every random choice.")
    quick_look: Annotated[_Text, AfterValidator(_checked_item_share)] = Field(
        "100%", description="Under 100%, an estimate from this share of the items, drawn by hash."
    )
    reading: ReadingSettings = Field(ReadingSettings(), description="How files are read.")
    catalog: CatalogSettings = Field(CatalogSettings(), description="What is known of the items.")
    expiry: ExpirySettings = Field(ExpirySettings(), description="How long items stay fresh.")
    split: SplitSettings = Field(SplitSettings(), description="Training, validation and test.")
    update: UpdateSettings = Field(UpdateSettings(), description="How often caches are planned.")
    network: CellSettings = Field(CellSettings(), description="The cells and their users.")

    @property
    def sources(self) -> list[str]:
        return [self.source] if isinstance(self.source, str) else list(self.source)
