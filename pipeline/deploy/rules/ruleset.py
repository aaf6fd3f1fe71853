"""One cache's rules, before they are put in its server's language."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

STATUSES = (200, 203, 206)
"""Other answers, such as redirects, are not in a plan and are left to the cache."""
LONGEST_KEY = 2000
"""Squid reads no longer word in its configuration."""


@dataclass(frozen=True)
class Ruleset:
    """The cache stores an answer from one of `hosts` only if it is listed or small."""

    keys: list[str]
    """The list: each a host and target, or a target alone. Their characters are bytes."""
    hosts: list[str]
    """Names, or `*.` and a name."""
    exempt: list[str]
    """Targets that hold one of these texts are left to the cache."""
    up_to_bytes: int
    until: int
    """Unix seconds. From then on the rules bar nothing."""

    @property
    def end(self) -> datetime:
        return datetime.fromtimestamp(self.until, UTC)

    def host_patterns(self) -> list[str]:
        return [
            f"{literal(host[1:])}$" if host.startswith("*") else f"^{literal(host)}$"
            for host in self.hosts
        ]

    def exempt_patterns(self) -> list[str]:
        return [f"({literal(part)})" for part in self.exempt]

    def small_pattern(self) -> str:
        """Matches the Content-Length of a small item."""
        limit = str(self.up_to_bytes + 1)
        shorter = [_DIGIT * count for count in range(1, len(limit))]
        return f"^({'|'.join([*shorter, *digits_below(limit)])})$"


_DIGIT = "[0-9]"


def literal(text: str) -> str:
    """A regular expression for `text` that reads alike in POSIX and PCRE and needs no quoting.

    A byte that one of the three configurations gives a meaning matches any byte.
    """
    tame = re.sub(r"[^\w/=%&,:@?.*+()|-]", "\0", text.encode().decode("latin-1"), flags=re.A)
    return re.sub(r"[?.*+()|]", r"[\g<0>]", tame).replace("\0", ".")


def digits_below(text: str) -> list[str]:
    """Regular expressions for the texts like `2026` or `09:30:00` that have lower digits."""
    return [
        f"{text[:at]}[0-{int(digit) - 1}]{re.sub(_DIGIT, _DIGIT, text[at + 1 :])}"
        for at, digit in enumerate(text)
        if digit in "123456789"
    ]
