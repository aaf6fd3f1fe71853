"""One packet as a file: a preamble, a JSON label, the coded bytes, and a SHA-256 of all those.

The preamble and the closing checksum stay as they are in every format version, so that a newer
packet can always be told from a damaged one.
"""

import hashlib
import json
import re
import struct
from dataclasses import dataclass
from pathlib import Path

from cellcache.errors import InputError
from cellcache.text import printable

FORMAT_VERSION = 1
_PLAIN = re.compile(r"[a-z0-9]([a-z0-9._-]{0,78}[a-z0-9])?")
SUFFIX = ".packet"
MOST_SYMBOLS = 61_440
MOST_PACKETS = 4096
"""The code works for any n up to `MOST_PACKETS` with up to `MOST_SYMBOLS` different packets."""
WORD = 64
"""Bytes that the code works on at a time. A packet's payload is a multiple."""

_MAGIC = b"CELLPKT\n"
_PREAMBLE = struct.Struct("<8sII")
_DIGEST_BYTES = 32
_LONGEST_LABEL = 2**20
_READ_BYTES = 2**20


class Damaged(Exception):
    """The file is not a whole packet. The message says what is wrong with it."""


@dataclass(frozen=True)
class Code:
    """A file, and the number of packets that rebuild it. Packets of equal codes go together."""

    item: str
    size: int
    sha256: str
    packets: int

    @property
    def payload_bytes(self) -> int:
        return -(-self.size // (self.packets * WORD)) * WORD


@dataclass(frozen=True)
class Packet:
    path: Path
    code: Code
    symbol: int
    """Which of the code's packets this is."""
    offset: int
    """Where the payload starts."""

    def read(self, start: int, length: int) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset + start)
            return file.read(length)


class PacketWriter:
    """Opens its file anew for each block: a code may have more packets than a process may open."""

    def __init__(self, path: Path, code: Code, symbol: int) -> None:
        self._path, self._digest = path, hashlib.sha256()
        label = json.dumps(vars(code) | {"symbol": symbol}, separators=(",", ":")).encode()
        self._pending = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(label)) + label

    def write(self, block: bytes, is_last: bool) -> None:
        block, self._pending = self._pending + block, b""
        self._digest.update(block)
        with self._path.open("ab") as file:
            file.write(block + self._digest.digest() if is_last else block)


def read_packet(path: Path, item: str | None = None) -> Packet | None:
    """A checked packet, or None if it belongs to another item than `item`."""
    with path.open("rb") as file:
        preamble = file.read(_PREAMBLE.size)
        if len(preamble) < _PREAMBLE.size or not preamble.startswith(_MAGIC):
            raise Damaged("it does not start like a packet")
        _, version, label_bytes = _PREAMBLE.unpack(preamble)
        label = file.read(min(label_bytes, _LONGEST_LABEL))
    packet = _labelled(path, label, _PREAMBLE.size + label_bytes)
    # A packet in the item's own folder is checked all the same: its label may be what is damaged.
    if packet and item and packet.code.item != item and path.parent.name != safe_name(item):
        return None
    if not _checksum_holds(path):
        raise Damaged("its checksum does not match")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{printable(str(path))} was written by a newer cellcache. Upgrade to read it."
        )
    if (
        packet is None
        or path.stat().st_size != packet.offset + packet.code.payload_bytes + _DIGEST_BYTES
    ):
        raise Damaged("its label does not describe it")
    return packet if item in (None, packet.code.item) else None


def _labelled(path: Path, label: bytes, offset: int) -> Packet | None:
    try:
        fields = json.loads(label)
        symbol, code = fields.pop("symbol"), Code(**fields)
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return None
    if [type(value) for value in (*vars(code).values(), symbol)] != [str, int, str, int, int]:
        return None
    sound = code.size >= 0 and 1 <= code.packets <= MOST_PACKETS and 0 <= symbol < MOST_SYMBOLS
    return Packet(path, code, symbol, offset) if sound else None


def _checksum_holds(path: Path) -> bool:
    digest, left = hashlib.sha256(), path.stat().st_size - _DIGEST_BYTES
    with path.open("rb") as file:
        while left > 0 and (block := file.read(min(left, _READ_BYTES))):
            digest.update(block)
            left -= len(block)
        return file.read() == digest.digest()


def safe_name(text: str) -> str:
    """One path component that no other text shares, even where file names ignore case."""
    if _PLAIN.fullmatch(text):
        return text
    hint = re.sub(r"[^A-Za-z0-9.]+", "-", text)[-48:].strip("-.") or "id"
    return f"{hint}~{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:24]}"
