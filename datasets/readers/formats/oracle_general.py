"""libCacheSim's binary traces. A record's number stands for its line."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from cellcache.datasets.labels import TEXT
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.errors import InputError

if TYPE_CHECKING:
    from cellcache.datasets.readers.columns import Vocabulary
    from cellcache.datasets.readers.opening import OpenFile

RECORD = np.dtype([("time", "<u4"), ("id", "<u8"), ("size", "<u4"), ("next", "<i8")])
_FIELDS = {"time": "time", "item": "id", "size": "size"}
_NEVER = (-1, 2**63 - 1)


def is_oracle_general(start: bytes, name: str, wanted: str) -> bool:
    """The format has no mark, but each record's next request lies after it, or is never."""
    records = np.frombuffer(start, RECORD, min(len(start) // RECORD.itemsize, 1000))
    following = records["next"]
    is_sound = np.isin(following, _NEVER) | (
        (following > np.arange(len(records))) & (following < 2**32)
    )
    if wanted == "oracle-general" or ("oraclegeneral" in name and b"\0" in start[:24]):
        return bool(start)
    return len(records) > 1 and bool(is_sound.all())


def _batches(opened: "OpenFile") -> Iterator[Batch]:
    rest, row = b"", 1
    for block in opened.blocks:
        block = rest + block
        records = np.frombuffer(block, RECORD, len(block) // RECORD.itemsize)
        rest = block[records.nbytes :]
        columns = {role: pa.array(records[name]).cast(TEXT) for role, name in _FIELDS.items()}
        yield columns, np.arange(row, row + len(records))
        row += len(records)
    if rest:
        raise InputError(f"{opened.file} is cut off, or is not libCacheSim's oracleGeneral.")


def _read(opened: "OpenFile", vocabulary: "Vocabulary") -> Table | None:
    tally = opened.tally
    if opened.binary_format != "oracle-general":
        return None
    tally.columns.update(_FIELDS)
    tally.reading = tally.reading.model_copy(update={"time_unit": "s"})
    return gather(_batches(opened), tally)


ORACLE_GENERAL = TableFormat(lambda opened: opened.binary_format == "oracle-general", _read)
