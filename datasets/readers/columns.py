"""Finds a table's columns: by the user's word, a known layout, usual names, and contents."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

from cellcache.datasets.readers.contents import given
from cellcache.datasets.readers.guessing import Guess
from cellcache.datasets.readers.headers import HEADER_ROLES
from cellcache.datasets.readers.layouts import LAYOUTS, Layout
from cellcache.datasets.readers.tally import Tally, UnknownFormat, quoted
from cellcache.datasets.readers.values import bytes_in
from cellcache.datasets.settings import ColumnSettings
from cellcache.errors import InputError

# Each list is in order of preference.
_USER = """userid user uid customerid customer subscriberid subscriber viewerid viewer clientid
    client clientip cip clientaddress remoteaddr remoteip remotehost ipaddress ip srcip sourceip
    address deviceid device username remote remoteaddress networkclientip downstreamremoteaddress
    visitorid listenerid accountid"""
_FORWARDED = "httpxforwardedfor xforwardedfor forwardedfor xff httpxrealip xrealip cfconnectingip"
_ID = """itemid item movieid contentid videoid objectid objid fileid filmid productid trackid
    assetid movie film video"""
_URL = """url requesturl requesturi uri clientrequesturi csuri csuristem path requestpath httpurl
    httppath urlpath"""
_VAGUE_ID = """object content file filename asset product track key articleid clickarticleid songid
    episodeid programid bookid businessid"""
_TIME = """timestamp unixtime unixtimestamp epoch ts datetime time tstamp eventtime timeiso8601
    timelocal requestedat viewedat watchedat ratedat createdat requestdate date msec starttime"""
_SENT = """size bytes contentlength bytessent bodybytessent scbytes responsesize responsebytes
    sentbytes bytesout bodybytes respbytes respsize responsebodysize networkbyteswritten"""
_TOTAL = "filesize objectsize objsize totalsize"
_SIZE = f"size bytes {_TOTAL} {_SENT}"
_STATUS = """status statuscode httpstatus scstatus httpstatuscode responsestatus responsecode
    responsestatuscode respstatus httpcode"""
_RANGE = "senthttpcontentrange contentrange httprange requestrange range"
_CELL = "cell cellid cellname basestation basestationid station stationid"
_RESULT = """upstreamcachestatus cachestatus cachecachestatus xcachestatus xcache xedgeresulttype
    cacheresult resultcode result hitmiss"""
_LIFETIME = """senthttpcachecontrol upstreamhttpcachecontrol responsecachecontrol cachecontrol
    ttl cachettl ttlseconds maxage"""
_GENRES = "genres genre categories category"
_TITLE = "title movietitle"
_UNIT = re.compile(r"(.+?)(?:in)?([kmgt]i?b|bytes|utc|gmt|ms|us|ns|s|seconds|milliseconds)")
_AROUND_A_NAME = re.compile(
    r"^((_source|jsonPayload|attributes|properties|fields|json)\.)+|:(token|float)(_seq)?$"
)
"""What shippers put before each name, and RecBole after."""
_IGNORED = "none"


@lru_cache(4096)
def plain(name: str) -> str:
    """`User ID`, `user_id` and `userId` are one name."""
    return "".join(
        filter(str.isalnum, unicodedata.normalize("NFKC", _AROUND_A_NAME.sub("", name)).casefold())
    )


def is_url(name: str) -> bool:
    return plain(name) in _URL.split()


def size_unit(name: str) -> int:
    """The bytes in the unit that a header like `Size (MB)` names."""
    match = _UNIT.fullmatch(plain(name))
    return (bytes_in(match[2]) if match else None) or 1


@dataclass(frozen=True)
class Vocabulary:
    """The roles that columns can have in one kind of table."""

    kind: str
    names: Mapping[str, str]
    required: tuple[str, ...]
    chosen: Mapping[str, str] = field(default_factory=dict)
    """Role to the name or number that the user gave."""

    def choosing(self, columns: ColumnSettings) -> Self:
        chosen = {role: name for role, name in columns if name and role in self.names}
        return replace(self, chosen=chosen)

    @property
    def numbered(self) -> dict[str, int]:
        return {
            role: int(n) - 1
            for role, n in self.chosen.items()
            if re.fullmatch("[1-9][0-9]{0,3}", n)
        }

    def find(self, header: Sequence[str], rows: Sequence[Sequence[str]] = ()) -> dict[str, int]:
        """The position of each role that `header` has. Some of its `rows` make that surer."""
        return self._guess(header, _by_column(rows, len(header)))[0].found

    def _chosen_in(self, header: Sequence[str], names: list[str]) -> dict[str, int]:
        found = {role: at for role, at in self.numbered.items() if at < len(header)}
        for role, name in self.chosen.items():
            if name in header and role not in found:
                found[role] = list(header).index(name)
            elif plain(name) in names and role not in found and name != _IGNORED:
                found[role] = names.index(plain(name))
        return found

    def _guess(
        self, header: Sequence[str], samples: Sequence[Sequence[str]]
    ) -> tuple[Guess, Layout | None]:
        names = [plain(name) for name in header]
        guess = Guess(header, names, samples, self._chosen_in(header, names), {})
        found, is_log = guess.found, self.kind == "requests"
        layout = _layout_of(names) if is_log else None
        usual = {"cell": _CELL, **layout.fields} if layout else self.names
        # A size, a user or an item that the user names needs no second column.
        settled = {*self.chosen, *(_SETTLES[role] for role in self.chosen if role in _SETTLES)}
        for role in (role for role in usual if role not in settled):
            places = {name: at for at, name in reversed(list(enumerate(names)))}
            places = {name: at for name, at in places.items() if at not in found.values()}
            if role in ("time", "size", "total"):
                with_units = ((_UNIT.fullmatch(name), at) for name, at in places.items())
                places = {match[1]: at for match, at in with_units if match} | places
            columns = [places[name] for name in map(plain, usual[role].split()) if name in places]
            guess.candidates[role] = columns
            filled = [at for at in columns if layout and samples and given(samples[at])]
            if columns:
                found[role] = (filled or columns)[0]
        if is_log and samples and not layout:
            guess.refine()
        if "total" in found and "size" not in found:
            found["size"] = found.pop("total")
        if layout and found.get("date") is not None and names[found.get("time", 0)] != "time":
            del found["date"]
        return guess, layout

    def lacking(self, found: Mapping[str, int]) -> list[str]:
        asked = [role for role, name in self.chosen.items() if name != _IGNORED]
        return [role for role in dict.fromkeys([*asked, *self.required]) if role not in found]

    def resolve(
        self, header: Sequence[str], tally: Tally, rows: Sequence[Sequence[str]] = ()
    ) -> dict[str, int]:
        """As `find`, for `tally`. A header that lacks a role or names one twice is refused."""
        return self.resolve_columns(header, tally, _by_column(rows, len(header)))

    def resolve_columns(
        self, header: Sequence[str], tally: Tally, samples: Sequence[Sequence[str]]
    ) -> dict[str, int]:
        guess, tally.layout = self._guess(header, samples)
        found, names, file = guess.found, guess.names, tally.file
        if lacking := self.lacking(found):
            role, shown = lacking[0], ", ".join(map(quoted, header[:20]))
            wanted = quoted(self.chosen[role]) if role in self.chosen else f"for the {role}"
            remedy = f"Name it in reading.columns.{role}, by header or number."
            if self.kind != REQUESTS.kind:
                remedy = f"Head that column {role!r}."
            remedy = " ".join([remedy, *guess.doubts])
            raise UnknownFormat(f"{file} has no column {wanted} among {shown}. {remedy}")
        for role, at in found.items():
            if role in self.chosen or not names[at] or role in _OF_WEB_LOGS:
                continue
            if names.count(names[at]) > 1:
                raise InputError(f"{file} has two columns named {quoted(header[at])}; rename one.")
        tally.columns.update({role: header[at] for role, at in found.items()})
        for doubt in guess.doubts:
            tally.doubt(doubt)
        return found


def _by_column(rows: Sequence[Sequence[str]], width: int) -> list[list[str]]:
    whole = [row for row in rows if len(row) >= width]
    return [[row[at].strip() for row in whole] for at in range(width)] if whole else []


def _layout_of(names: Sequence[str]) -> Layout | None:
    for layout in LAYOUTS:
        marks = (map(plain, mark.split("|")) for mark in layout.marks.split())
        if all(any(name in names for name in mark) for mark in marks):
            return layout
    return None


_SETTLES = {"size": "total", "user": "forwarded", "item": "query"}
_OF_WEB_LOGS = ("forwarded", "query", "range", *HEADER_ROLES)
REQUESTS = Vocabulary(
    "requests",
    {
        "time": _TIME,
        "user": _USER,
        "item": f"{_ID} {_URL} {_VAGUE_ID} {_TITLE}",
        "rating": "rating stars score",
        "size": _SENT,
        "total": _TOTAL,
        "range": _RANGE,
        "query": "args querystring query uriquery urlquery",
        "forwarded": _FORWARDED,
        "cell": _CELL,
        "date": "date day",
        "method": "method requestmethod httpmethod csmethod verb",
        "status": _STATUS,
        "result": _RESULT,
        "host": "host httphost hostname cshost domain vhost servername requesthost authority",
        "type": "contenttype mimetype mime senthttpcontenttype",
        "cache_control": _LIFETIME,
        "vary": "senthttpvary upstreamhttpvary vary",
        "accept_encoding": "httpacceptencoding acceptencoding",
        "accept_language": "httpacceptlanguage acceptlanguage",
        "content_encoding": "senthttpcontentencoding contentencoding",
        "title": _TITLE,
        "genres": _GENRES,
    },
    required=("time", "item"),
)
CATALOG = Vocabulary(
    "catalogue",
    {
        "item": f"{_ID} {_URL} id {_VAGUE_ID} {_TITLE}",
        "size": _SIZE,
        "title": f"{_TITLE} name",
        "genres": f"{_GENRES} class",
        "release": "release releasetime releasedate released releasedat published publishedat",
        "lifetime": f"lifetime {_LIFETIME}",
        "changes_every": "changesevery",
    },
    required=("item",),
)
MAPPING = Vocabulary(
    "mapping",
    {
        "user": f"{_USER} userorsubnet",
        "subnet": "subnet network cidr prefix",
        "cell": f"{_CELL} site",
    },
    required=("cell",),
)
