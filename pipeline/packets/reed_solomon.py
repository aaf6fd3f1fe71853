"""Streams a file through the Reed-Solomon code of the library reed-solomon-leopard.

The file is cut into n fragments. Symbol i is the library's recovery shard i, which does not depend
on how many shards are made, so a packet stays valid when a later plan makes others.
"""

import hashlib
import importlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType

from cellcache.errors import InputError
from cellcache.pipeline.packets.packet_file import WORD, Code, Packet, PacketWriter

_WORKING_BYTES = 2**23


def library() -> ModuleType:
    try:
        return importlib.import_module("reed_solomon_leopard")
    except ImportError:
        raise InputError(
            "Packets need the extra cellcache[packets], whose library reed-solomon-leopard runs "
            "on Python 3.11 and 3.12. In the checkout: pip install '.[packets]'."
        ) from None


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_packets(source: Path, code: Code, paths: Mapping[int, Path]) -> None:
    """Write each symbol in `paths` to its file."""
    writers = {symbol: PacketWriter(path, code, symbol) for symbol, path in paths.items()}
    shards = _shard_count(code, max(paths))
    with source.open("rb") as file:
        for start, length in _blocks(code, shards):
            fragments = []
            for fragment in range(code.packets):
                file.seek(fragment * code.payload_bytes + start)
                fragments.append(file.read(length).ljust(length, b"\0"))
            coded = library().encode(fragments, shards)
            for symbol, writer in writers.items():
                writer.write(coded[symbol], is_last=start + length == code.payload_bytes)
    if not code.size:
        for writer in writers.values():
            writer.write(b"", is_last=True)


def rebuild(packets: Sequence[Packet], out: Path) -> None:
    """Write the file that n different packets of one code stand for."""
    code = packets[0].code
    shards = _shard_count(code, max(packet.symbol for packet in packets))
    with out.open("wb") as file:
        for start, length in _blocks(code, shards):
            coded = {packet.symbol: packet.read(start, length) for packet in packets}
            for fragment, block in library().decode(code.packets, shards, {}, coded).items():
                file.seek(fragment * code.payload_bytes + start)
                file.write(block)
        file.truncate(code.size)


def _shard_count(code: Code, highest_symbol: int) -> int:
    # With fewer shards than this, the library may switch to another code.
    return max(highest_symbol + 1, 2 * code.packets + 1)


def _blocks(code: Code, shards: int) -> Iterator[tuple[int, int]]:
    """Start and length of each stretch of the payloads that is coded in one go."""
    length = max(_WORKING_BYTES // (shards * WORD), 1) * WORD
    for start in range(0, code.payload_bytes, length):
        yield start, min(length, code.payload_bytes - start)
