"""Parquet files. A row's number stands for its line."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from cellcache.datasets.genres import SEPARATOR
from cellcache.datasets.labels import TEXT
from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.opening import PARQUET_MAGIC, SAMPLE_LINES, OpenFile
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.datasets.readers.tally import Tally, check_size, quoted
from cellcache.errors import InputError

_BATCH_ROWS = 1 << 18


def _batches(file: File, vocabulary: Vocabulary, tally: Tally) -> Iterator[Batch]:
    with file.explained(), file.location.open("rb") as stream:
        is_bare = stream.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC
        source = (
            stream
            if is_bare
            else pa.BufferReader(b"".join(file.blocks(tally.reading.max_unpacked)))
        )
        table = pq.ParquetFile(source)
        check_size(table.metadata.num_rows, tally.reading)
        header = table.schema_arrow.names
        first = next(table.iter_batches(SAMPLE_LINES, use_threads=False), None)
        samples = [_sample(column, file) for column in first.columns] if first else []
        found = vocabulary.resolve_columns(header, tally, samples)
        names = {role: header[at] for role, at in found.items()}
        row = 1
        for batch in table.iter_batches(
            _BATCH_ROWS, columns=sorted(set(names.values())), use_threads=False
        ):
            columns = {role: _as_text(batch[name], name, file) for role, name in names.items()}
            yield columns, np.arange(row, row + len(batch))
            row += len(batch)


def _sample(column: pa.Array, file: File) -> list[str]:
    try:
        return _as_text(column, "", file).to_pylist()
    except InputError:
        return ["?"]


def _as_text(column: pa.Array, name: str, file: File) -> pa.Array:
    try:
        if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
            column = pc.binary_join(column.cast(pa.list_(pa.string())), SEPARATOR)
        elif pa.types.is_timestamp(column.type) and column.type.tz:
            column = column.cast(pa.timestamp(column.type.unit, "UTC"))
        elif pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        text = column.cast(TEXT)
        text.validate(full=True)
    except pa.ArrowException:
        raise InputError(
            f"{file}: column {quoted(name)} holds neither text, numbers nor times. "
            "Convert it, or choose another in reading.columns."
        ) from None
    return text.fill_null("")


def _read(opened: OpenFile, vocabulary: Vocabulary) -> Table | None:
    if opened.binary_format != "parquet":
        return None
    return gather(_batches(opened.file, vocabulary, opened.tally), opened.tally)


PARQUET = TableFormat(lambda opened: opened.binary_format == "parquet", _read)
