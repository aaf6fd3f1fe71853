"""JSON Lines: one object a line. Numbers stay text, so that ids keep every digit."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import texts
from cellcache.datasets.readers.columns import Vocabulary, plain
from cellcache.datasets.readers.delimited import Batch
from cellcache.datasets.readers.tally import Tally

_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str, strict=False)


def split_objects(blocks: Iterable[bytes], vocabulary: Vocabulary, tally: Tally) -> Iterator[Batch]:
    spellings: dict[str, str] = {}
    first_line = 1
    for block in blocks:
        text = block.decode().split("\n")[:-1]
        records, lines = _decode(text, first_line, tally)
        first_line += len(text)
        if not records:
            continue
        spellings |= {key: plain(key) for key in dict.fromkeys(k for r in records for k in r)}
        header = list({name: key for key, name in spellings.items()}.values())
        columns = {}
        for role, at in vocabulary.resolve(header, tally.file).items():
            tally.columns[role] = header[at]
            values: list[Any] = [None] * len(records)
            for key in (key for key, name in spellings.items() if name == spellings[header[at]]):
                values = [r.get(key, value) for r, value in zip(records, values, strict=True)]
            columns[role] = texts([_text(value) for value in values])
        yield columns, np.array(lines)


def _decode(
    text: list[str], first_line: int, tally: Tally
) -> tuple[list[dict[str, Any]], list[int]]:
    records, lines, misfits = [], [], []
    for number, line in enumerate(text, first_line):
        # An array with one object a line is as good.
        line = line.strip().removeprefix("[").removesuffix("]").removesuffix(",")
        if not line or line.startswith(("#", "```")):
            continue
        try:
            records.append(_flat(_DECODER.decode(line)))
            lines.append(number)
        except (ValueError, RecursionError):
            misfits.append(number)
    tally.lines += len(misfits)
    tally.reject(np.array(misfits), "not one JSON object")
    return records, lines


def _flat(record: Any) -> dict[str, Any]:
    """`{"user": {"id": 7}}` becomes `{"user.id": 7}`."""
    if not isinstance(record, dict):
        raise ValueError("not an object")
    for key in [key for key, value in record.items() if type(value) is dict]:
        record |= {f"{key}.{name}": value for name, value in _flat(record.pop(key)).items()}
    return record


def _text(value: Any) -> str:
    if type(value) is not str:
        parts = value if isinstance(value, list) else [] if value is None else [value]
        value = SEPARATOR.join(map(str, parts))
    # JSON can spell half a surrogate pair, which UTF-8 cannot.
    return value if value.isascii() else value.encode(errors="backslashreplace").decode()
