"""The file that says where each cache of a plan listens."""

import re
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, ValidationError, field_validator

from cellcache.errors import InputError, unknown
from cellcache.pipeline.params import read_yaml
from cellcache.settings import Settings
from cellcache.units import Duration, Size, parse_bytes

_HEADER_NAME = re.compile(r"[A-Za-z0-9_-]+")
_OWN_HEADERS = {"host", "range", "cache-control", "content-length", "transfer-encoding"}
_ADDRESS = re.compile(r"https?://([A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?|\[[0-9A-Fa-f:.]+\])(:\d+)?")


class CacheServer(Settings):
    address: str
    software: Literal["squid", "nginx", "varnish"] = "squid"
    purge: bool | None = None
    status_header: str = "X-Cache-Status"
    """Where nginx puts `$upstream_cache_status`."""
    headers: dict[str, str] = {}  # noqa: RUF012 (pydantic copies defaults)
    accept_encodings: tuple[str, ...] = ()
    """Each `Accept-Encoding` of the users, for items that vary by it."""
    rules: Path | None = None
    """The folder in which `warm` writes the cache's rules."""
    reload: str | None = None
    """The shell command that makes the cache load them."""
    decrypts: bool = False
    """Whether Squid sees inside its clients' https."""
    slice: Size | None = None
    """nginx's settings of these names."""
    inactive: Duration | None = None
    min_uses: int = Field(1, ge=1, le=100)
    sees_us_as: str | None = None
    """The address in its log of the machine that runs `serve`, if that is translated."""

    @property
    def is_forward(self) -> bool:
        return self.software == "squid"

    @property
    def takes_purges(self) -> bool:
        """A reverse proxy that is not set up for PURGE hands it on to the origin."""
        return self.is_forward if self.purge is None else self.purge

    @field_validator("address")
    @classmethod
    def _host_and_port(cls, address: str) -> str:
        whole = (address if "://" in address else f"http://{address}").removesuffix("/")
        if not _ADDRESS.fullmatch(whole) or urlsplit(whole).port == 0:
            raise ValueError("write a host and port alone, such as http://10.0.0.1:3128")
        return whole

    @field_validator("software", mode="before")
    @classmethod
    def _in_any_case(cls, software: object) -> object:
        return software.lower() if isinstance(software, str) else software

    @field_validator("accept_encodings", mode="before")
    @classmethod
    def _plain_texts(cls, given: object) -> object:
        values = [given] if isinstance(given, str) else given
        if isinstance(values, list) and not all(
            str(x).isascii() and str(x).isprintable() for x in values
        ):
            raise ValueError("each needs to be plain ASCII")
        return values

    @field_validator("slice")
    @classmethod
    def _not_empty(cls, size: str | int | None) -> str | int | None:
        if size is not None and parse_bytes(size) < 1:
            raise ValueError("a slice has at least one byte")
        return size

    @field_validator("headers")
    @classmethod
    def _sendable(cls, headers: dict[str, str]) -> dict[str, str]:
        for name, value in headers.items():
            if name.lower() in _OWN_HEADERS:
                raise ValueError(f"warm sets {name} itself; remove it")
            if not (_HEADER_NAME.fullmatch(name) and value.isascii() and value.isprintable()):
                raise ValueError(f"{name!r} needs a name and a value of plain ASCII")
        return {name.title(): value for name, value in headers.items()}


def read_caches(path: Path) -> dict[str, CacheServer]:
    """Each line is `NAME: ADDRESS`, or `NAME:` with the fields of `CacheServer`."""
    example = "such as `cell1: http://10.0.0.1:3128`"
    if not path.is_file():
        raise InputError(f"There is no file {path}. It needs a line per cache, {example}.")
    if not (entries := read_yaml(path)):
        raise InputError(f"{path} names no cache. It needs a line per cache, {example}.")
    return {
        str(name): _cache(entry, f"{path}, cache {name}", path.parent)
        for name, entry in entries.items()
    }


def _cache(entry: object, where: str, folder: Path) -> CacheServer:
    fields = entry if isinstance(entry, dict) else {"address": entry}
    for key in fields:
        if key not in CacheServer.model_fields:
            raise InputError(f"{where}: {unknown('key', str(key), CacheServer.model_fields)}")
    try:
        cache = CacheServer.model_validate(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        message = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{where}, key {problem['loc'][0]}: {message}.") from None
    if cache.reload and not cache.rules:
        raise InputError(f"{where}: `reload` needs `rules`, the folder to write them in.")
    return cache.model_copy(update={"rules": cache.rules and folder / cache.rules.expanduser()})
