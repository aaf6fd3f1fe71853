"""The parameters `expiry`. Every stage reads them, so each check imports what it needs itself."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from cellcache.errors import InputError
from cellcache.settings import Settings


def _checked_lifetime(value: str | int) -> str | int:
    from cellcache.datasets.expiry.spelling import parse_lifetime

    parse_lifetime(value)
    return value


def _checked_period(value: str | int) -> str | int:
    from cellcache.datasets.expiry.spelling import parse_change_rate

    parse_change_rate(value)
    return value


def _checked_pattern(pattern: str) -> str:
    import pyarrow as pa
    import pyarrow.compute as pc

    from cellcache.datasets.expiry.spelling import pattern_regex

    try:
        pc.match_substring_regex(pa.array([""]), pattern_regex(pattern))
    except (pa.ArrowInvalid, UnicodeError) as fault:
        raise InputError(f"{pattern!r} is no pattern ({fault})") from None
    return pattern


_Lifetime = Annotated[str | int, AfterValidator(_checked_lifetime)]
_Period = Annotated[str | int, AfterValidator(_checked_period)]
_Pattern = Annotated[str, Field(min_length=1), AfterValidator(_checked_pattern)]


class Rule(Settings):
    lifetime: _Lifetime
    changes_every: _Period | None = None


class ExpirySettings(Settings):
    enabled: bool | Literal["auto"] = Field(
        "auto",
        description="Whether items expire; auto: if the catalogue, these keys or the log say so.",
    )
    rules: dict[_Pattern, _Lifetime | Rule] = Field(
        {},
        description="Lifetimes by URL, such as {'/api/*': no-store, '*.css': 1d}; the first that "
        "fits holds.",
    )
    default: _Lifetime | None = Field(
        None, description="The lifetime of items of which nothing else tells; null: forever."
    )
    changes_every: _Period | None = Field(
        None,
        description="How often items change, if nothing else tells; null: once in each lifetime.",
    )
