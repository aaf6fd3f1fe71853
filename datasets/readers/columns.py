"""Finds a table's columns by their usual names."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from cellcache.datasets.readers.tally import UnknownFormat, quoted
from cellcache.datasets.readers.values import bytes_in
from cellcache.datasets.settings import ColumnSettings
from cellcache.errors import InputError

# Each list is in order of preference.
_USER = """userid user uid customerid customer subscriberid subscriber viewerid viewer clientid
    client clientip cip clientaddress remoteaddr remoteip remotehost ipaddress ip srcip sourceip
    address deviceid device username"""
_ID = """itemid item movieid contentid videoid objectid objid fileid filmid productid trackid
    assetid movie film video"""
_URL = "url requesturl uri requesturi clientrequesturi csuri csuristem path requestpath"
_VAGUE_ID = "object content file filename asset product track key"
_TIME = """timestamp unixtime unixtimestamp epoch ts datetime time tstamp eventtime timeiso8601
    timelocal requestedat viewedat watchedat ratedat createdat requestdate date"""
_SIZE = """size bytes filesize objectsize objsize contentlength bytessent bodybytessent scbytes
    responsesize responsebytes"""
_CELL = "cell cellid cellname basestation basestationid station stationid"
_RESULT = """upstreamcachestatus cachestatus cachecachestatus xcachestatus xcache xedgeresulttype
    cacheresult resultcode result hitmiss"""
_GENRES = "genres genre categories category"
_TITLE = "title movietitle"
_UNIT = re.compile(r"(.+?)(?:in)?([kmgt]i?b|bytes|utc|gmt|ms|us|ns|s|seconds|milliseconds)")
_IGNORED = "none"


def plain(name: str) -> str:
    """`User ID`, `user_id` and `userId` are one name."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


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

    def find(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each role that `header` has."""
        names = [plain(name) for name in header]
        found = {role: at for role, at in self.numbered.items() if at < len(header)}
        for role, name in self.chosen.items():
            if name in header and role not in found:
                found[role] = list(header).index(name)
            elif plain(name) in names and role not in found and name != _IGNORED:
                found[role] = names.index(plain(name))
        for role, usual in self.names.items():
            free = [name if at not in found.values() else "" for at, name in enumerate(names)]
            if role in ("time", "size"):
                free += [match[1] if (match := _UNIT.fullmatch(name)) else "" for name in free]
            best = next((name for name in usual.split() if name in free), None)
            if best and role not in self.chosen:
                found[role] = free.index(best) % len(names)
        return found

    def lacking(self, found: Mapping[str, int]) -> list[str]:
        asked = [role for role, name in self.chosen.items() if name != _IGNORED]
        return [role for role in dict.fromkeys([*asked, *self.required]) if role not in found]

    def resolve(self, header: Sequence[str], file: str) -> dict[str, int]:
        """As `find`, but refuses a header that lacks a role or names one twice."""
        found, names = self.find(header), [plain(name) for name in header]
        if lacking := self.lacking(found):
            role, shown = lacking[0], ", ".join(map(quoted, header[:20]))
            wanted = quoted(self.chosen[role]) if role in self.chosen else f"for the {role}"
            remedy = f"Name it in reading.columns.{role}, by header or number."
            if self.kind != REQUESTS.kind:
                remedy = f"Head that column {role!r}."
            raise UnknownFormat(f"{file} has no column {wanted} among {shown}. {remedy}")
        for role, at in found.items():
            if role not in self.chosen and names.count(names[at]) > 1:
                raise InputError(f"{file} has two columns named {quoted(header[at])}; rename one.")
        return found


REQUESTS = Vocabulary(
    "requests",
    {
        "time": _TIME,
        "user": _USER,
        "item": f"{_ID} {_URL} {_VAGUE_ID} {_TITLE}",
        "rating": "rating stars score",
        "size": _SIZE,
        "cell": _CELL,
        "date": "date day",
        "method": "method requestmethod httpmethod csmethod",
        "status": "status statuscode httpstatus scstatus",
        "result": _RESULT,
        "host": "host httphost hostname cshost domain",
        "type": "contenttype mimetype mime",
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
        "genres": _GENRES,
        "release": "release releasetime releasedate released releasedat published publishedat",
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
