"""The W3C extended log format. A `#Fields` line names the columns, and may come again."""

import re
from collections.abc import Iterator
from itertools import groupby

from cellcache.datasets.readers.columns import Vocabulary
from cellcache.datasets.readers.formats.delimited import TableLayout, split_batches, split_line
from cellcache.datasets.readers.formats.format import TableFormat
from cellcache.datasets.readers.opening import SAMPLE_LINES, OpenFile
from cellcache.datasets.readers.table import Batch, Table, gather
from cellcache.datasets.readers.tally import UnknownFormat
from cellcache.datasets.readers.text import count_lines, sample_lines

_DIRECTIVE = re.compile(rb"(?m)^#(.*)\n")
_PEEK_BYTES = 1 << 16
_FIELDS = re.compile(r"(?i)#? ?fields: *(.*)")


def _parts(opened: OpenFile) -> Iterator[tuple[str | None, int, bytes]]:
    """Each stretch of rows, with the names that hold for it and its first line."""
    names, line = None, 1
    for block in opened.blocks:
        has_directives = b"#" in block and (block.startswith(b"#") or b"\n#" in block)
        for number, part in enumerate(_DIRECTIVE.split(block) if has_directives else [block]):
            if number % 2 and (found := _FIELDS.match(part.decode())):
                names = found[1]
            elif not number % 2 and part and not part.isspace():
                yield names, line, part
            line += 1 if number % 2 else count_lines(part)


def _batches(opened: OpenFile, vocabulary: Vocabulary) -> Iterator[Batch]:
    tally = opened.tally
    for names, parts in groupby(_parts(opened), key=lambda part: part[0]):
        layout = None
        for _, line, part in parts:
            if names is None:
                raise UnknownFormat(f"{tally.file} has rows before any #Fields line; restore it.")
            if part.endswith(b" \n") or b" \n" in part[:_PEEK_BYTES]:
                part = b"\n".join(row.rstrip(b" ") for row in part.split(b"\n"))
            if layout is None:
                header, sample = names.split(), sample_lines(part, SAMPLE_LINES)
                separator = "\t" if 2 * sum("\t" in each for each in sample) > len(sample) else " "
                rows = [split_line(each, separator) for each in sample]
                columns = vocabulary.resolve(header, tally, rows)
                layout = TableLayout(separator, len(header), columns, header, is_padded=False)
            yield from split_batches([part], layout, tally, line)


def _has_fields(opened: OpenFile) -> bool:
    return any(line.startswith("#") and _FIELDS.match(line) for line in opened.head)


def _read(opened: OpenFile, vocabulary: Vocabulary) -> Table | None:
    if not _has_fields(opened):
        return None
    tally = opened.tally
    tally.reading = tally.reading.model_copy(update={"timezone": "UTC"})  # As the format has it.
    return gather(_batches(opened, vocabulary), tally)


W3C = TableFormat(_has_fields, _read)
