"""Checks the columns that their names suggest against their contents, and finds the nameless."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cellcache.datasets.readers.contents import given, holds, is_mostly_given, share_of, varies
from cellcache.datasets.readers.tally import quoted

_NOT_THE_CLIENT = re.compile(r"^sip$|server|upstream|origin|edge|dest|dst|local|backend|target|pod")
_NOT_THE_ITEM = re.compile(r"refer|redirect|location|upstream|origin|source|logfile|image|thumb")
_NOT_THE_STATUS = re.compile(r"size|byte|len|time|dur|port|count|ms$|id$")
_FEWEST_TO_JUDGE = 5


@dataclass
class Guess:
    header: Sequence[str]
    names: Sequence[str]
    """The header, in plain spelling."""
    samples: Sequence[Sequence[str]]
    """By column."""
    found: dict[str, int]
    candidates: dict[str, list[int]]
    """The columns that have a usual name of each role that the user has left open."""
    doubts: list[str] = field(default_factory=list)

    def refine(self) -> None:
        self._time()
        self._item()
        if "item" in self.found and self._is_web():
            self._replace_unless("status", lambda x: holds("status", x) or holds("result", x))
            for role in ("status", "method", "result"):
                self._find_by_content(role, _NOT_THE_STATUS)
        self._user()

    def _free(self, kind: str, unless: re.Pattern[str] | None = None) -> list[int]:
        return [
            at
            for at, values in enumerate(self.samples)
            if at not in self.found.values()
            and not (unless and unless.search(self.names[at]))
            and is_mostly_given(values)
            and holds(kind, values)
        ]

    def _take(self, role: str, columns: list[int], what: str, is_sure: bool = True) -> None:
        if columns:
            self.found[role] = columns[0]
        if len(columns) > 1 or (columns and not is_sure):
            others = "".join(f", and so does {quoted(self.header[at])}" for at in columns[1:2])
            self.doubts.append(
                f"{quoted(self.header[columns[0]])} is taken for the {role}, as it holds {what}"
                f"{others}. Set reading.columns.{role} to confirm or change that."
            )

    def _replace_unless(self, role: str, is_fit: Callable[[Sequence[str]], bool]) -> None:
        """Go on to the next usual name, if that column is fit and the first is not."""
        fit = (at for at in self.candidates.get(role, ()) if is_fit(self.samples[at]))
        others = {at for other, at in self.found.items() if other != role}
        if (
            role in self.found
            and (at := next((x for x in fit if x not in others), None)) is not None
        ):
            self.found[role] = at
        elif role == "status" and role in self.found and role in self.candidates:
            values = self.samples[self.found[role]]
            if given(values) and not share_of("number", values) and not share_of(role, values):
                del self.found[role]

    def _find_by_content(self, role: str, unless: re.Pattern[str]) -> None:
        if role == "status" and role in self.found:
            values = self.samples[self.found[role]]
            if role in self.candidates and holds("result", values) and not holds(role, values):
                self.found.setdefault("result", self.found.pop(role))
                self._replace_named(role)
        if role in self.candidates and role not in self.found:
            columns = self._free(role, unless)
            if role == "status":  # Sizes and durations may look like statuses, but not mostly 2xx.
                columns = [at for at in columns if _has_successes(self.samples[at])]
            self._take(role, columns, f"{role}es" if role == "status" else f"{role}s")

    def _replace_named(self, role: str) -> None:
        self._take(role, [at for at in self._free(role) if at in self.candidates[role]][:1], "")

    def _time(self) -> None:
        self._replace_unless("time", lambda values: bool(given(values)))
        if "time" in self.candidates and "time" not in self.found:
            columns = self._free("time", re.compile("id$|birth|release|publish|expir|modif"))
            named = [at for at in columns if re.search("time|date|ts$|at$", self.names[at])]
            self._take("time", named or columns, "times", is_sure=bool(named))

    def _item(self) -> None:
        if "item" not in self.candidates:
            return
        self._replace_unless("item", lambda values: bool(given(values)))
        at = self.found.get("item")
        is_title = at is not None and self.names[at].endswith("title")
        if at is not None and not is_title and (varies(self.samples[at]) or self._is_small()):
            return
        urls = self._free("request") + self._free("url", _NOT_THE_ITEM)
        urls = [other for other in urls if at is None or varies(self.samples[other])]
        named = [other for other in self.candidates["item"] if other in urls]
        if at is None and not urls and self._has_logged_requests():
            urls = [self.names.index("request")]
        if urls and (not is_title or self._free("status", _NOT_THE_STATUS)):
            self._take("item", named[:1] or self._free("request")[:1] or urls, "URLs")
        elif is_title and (ids := self._other_ids()):
            self.doubts.append(
                f"{quoted(self.header[at or 0])} is taken for the item, though there is "
                f"{quoted(self.header[ids[0]])} too. Set reading.columns.item to confirm or "
                "change that."
            )

    def _has_logged_requests(self) -> bool:
        """A server logs whatever a client sends, so the contents of that column may not show it."""
        status = self.samples[self.found["status"]] if "status" in self.found else []
        return "request" in self.names and holds("status", status)

    def _other_ids(self) -> list[int]:
        free = (at for at in range(len(self.names)) if at not in self.found.values())
        return [at for at in free if self.names[at].endswith("id") and varies(self.samples[at])]

    def _is_small(self) -> bool:
        return len(self.samples[self.found["item"]]) < _FEWEST_TO_JUDGE

    def _is_web(self) -> bool:
        values = self.samples[self.found["item"]]
        return holds("url", values) or holds("request", values)

    def _user(self) -> None:
        if "user" not in self.candidates:
            return
        self._replace_unless("user", is_mostly_given)
        values = self.samples[self.found["user"]] if "user" in self.found else []
        if is_mostly_given(values) and varies(values):
            return
        addresses = [
            at for at in self._free("address", _NOT_THE_CLIENT) if varies(self.samples[at])
        ]
        # The common log format calls the client `host`, and so do tables made from it.
        if (host := self.found.get("host")) is not None and "host" in self.candidates:
            is_client = share_of("address", self.samples[host]) >= 0.2 or "logname" in self.names
            if is_client and (varies(self.samples[host]) or not given(values)):
                del self.found["host"]
                addresses.insert(0, host)
        named = [at for at in self.candidates["user"] if at in addresses]
        self._take("user", named[:1] or addresses or self._lone_address(values), "addresses")

    def _lone_address(self, values: Sequence[str]) -> list[int]:
        return [] if given(values) else self._free("address", _NOT_THE_CLIENT)


def _has_successes(values: Sequence[str]) -> bool:
    return 5 * sum(bool(re.search(r"\b20[06]\b", value)) for value in values) >= len(values)
