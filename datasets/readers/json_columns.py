"""Some fields of a block of JSON lines at once, with Arrow's parser."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import TEXT, whole
from cellcache.datasets.readers.text import MAX_LINE_BYTES

KeyPath = tuple[str, ...]
_DEEPEST = 20


def leaves(record: Mapping[str, Any], path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    for key, value in record.items():
        if type(value) is dict and len(path) < _DEEPEST:
            yield from leaves(value, (*path, key))
        else:
            yield (*path, key), value


def read_columns(block: bytes, kinds: Mapping[KeyPath, Any]) -> dict[KeyPath, pa.Array] | None:
    """As text, empty where absent. None unless each line is an object that has these kinds."""
    # Arrow reads a number or a null at the top level without checking, and may then crash.
    text = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(text == ord("\n"))
    if (text[np.append(0, ends[:-1] + 1)] != ord("{")).any() or (text[ends - 1] != ord("}")).any():
        return None
    try:
        table = arrow_json.read_json(
            pa.BufferReader(block),
            arrow_json.ReadOptions(block_size=MAX_LINE_BYTES + 2),
            arrow_json.ParseOptions(pa.schema(_fields(kinds)), unexpected_field_behavior="ignore"),
        )
        columns = {path: _as_text(whole(table[path[0]]), path[1:]) for path in kinds}
        for column in columns.values() if b"\\" in block else ():
            column.validate(full=True)  # An escape may spell half a surrogate pair.
    except (pa.ArrowException, UnicodeError):
        return None
    return columns if len(table) == len(ends) else None


def _fields(kinds: Mapping[KeyPath, Any]) -> list[pa.Field]:
    fields = []
    for key in dict.fromkeys(path[0] for path in kinds):
        inner = {path[1:]: kind for path, kind in kinds.items() if path[0] == key}
        if () in inner and len(inner) > 1:
            raise pa.ArrowInvalid("a key holds both values and objects")
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_fields(inner))))
    return fields


def _as_text(column: pa.Array, path: KeyPath) -> pa.Array:
    column = pc.struct_field(column, list(path)) if path else column
    if pa.types.is_list(column.type):
        column = pc.binary_join(column, SEPARATOR)
    column = column.cast(TEXT)
    return column.fill_null("") if column.null_count else column
