"""Arrays with a row per request, which may be larger than memory.

A long column lies in a file and is mapped, so it is still one numpy array. Code goes through it in
`partitions`, which bounds both its temporary arrays and the mapped pages that the process holds.
"""

import ctypes
import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cellcache.arrays import Ints

PARTITION_ROWS = 1 << 20
MOST_ROWS_IN_MEMORY = 12 * PARTITION_ROWS

Column = NDArray[Any]
_MAP_FIXED = 0x10  # Python does not name it. Linux and macOS agree on the value.


class StoredRows(NamedTuple):
    """Where a column's first rows lie: so many in each file, from a byte offset on."""

    files: Sequence[Path]
    offset: int
    rows_each: int


class _Mapping(mmap.mmap):
    stored = StoredRows((), 0, 1)


_on_disk: weakref.WeakSet[_Mapping] = weakref.WeakSet()
_folders: list[Path] = []
_lock = threading.Lock()


@contextmanager
def spilling_to(folder: Path) -> Iterator[None]:
    """Keep long columns on the disk of `folder`, since /tmp may be small, or be memory."""
    _folders.append(folder)
    try:
        yield
    finally:
        _folders.remove(folder)


def is_long(rows: int) -> bool:
    return rows > MOST_ROWS_IN_MEMORY


def partition_start(row: int) -> int:
    return row - row % PARTITION_ROWS


def partitions(first: int, end: int) -> Iterator[slice]:
    """The rows from `first` up to `end`, cut at each multiple of `PARTITION_ROWS`."""
    while first < end:
        stop = min((first // PARTITION_ROWS + 1) * PARTITION_ROWS, end)
        yield slice(first, stop)
        if _on_disk and stop == partition_start(stop):
            release_pages()
        first = stop


def release_pages() -> None:
    """Leave the mapped pages to the system's file cache, from which they come back when read."""
    with _lock:
        mappings = list(_on_disk)
    for mapping in mappings:
        mapping.madvise(mmap.MADV_DONTNEED)


def new_column(rows: int, dtype: DTypeLike, fill: float = 0, each: tuple[int, ...] = ()) -> Column:
    """`each` is the shape of a row."""
    if not is_long(rows):
        return np.full((rows, *each), fill, dtype) if fill else np.zeros((rows, *each), dtype)
    mapping = _mapping(rows * math.prod(each) * np.dtype(dtype).itemsize, on_disk=True)
    column: Column = np.ndarray((rows, *each), dtype, mapping)
    for part in partitions(0, rows if fill else 0):
        column[part] = fill
    return column


def by_partition(values_of: Callable[[slice], Column], rows: int) -> Column:
    """The column whose rows `values_of` gives."""
    if rows <= PARTITION_ROWS:
        return values_of(slice(0, rows))
    column = new_column(rows, values_of(slice(0, 1)).dtype)
    for part in partitions(0, rows):
        column[part] = values_of(part)
    return column


def looked_up(table: Column, codes: Ints) -> Column:
    """`table[codes]`."""
    return by_partition(lambda rows: table[codes[rows]], len(codes))


def gathered(column: Column, rows: slice | Column) -> Column:
    """`column[rows]`, for rows that may lie all over a long column."""
    if isinstance(rows, slice) or rows.dtype == bool:
        return column[rows]
    values = looked_up(column, rows)
    if is_long(len(column)):
        release_pages()
    return values


def rows_where(holds: Callable[[slice], Column], first: int, end: int) -> Ints:
    """The rows from `first` up to `end` for which `holds` is true."""
    found = GrowingColumn(np.int64)
    for part in partitions(first, end):
        found.append(np.flatnonzero(holds(part)) + part.start)
    return found.values()


def joined(head: Column, tail: Column) -> Column:
    """`head` and then `tail`. The rows of `head` that lie in a trace's files are not copied."""
    if not len(head):
        return np.require(tail, requirements=["C", "W"])
    stored, rows = _stored_rows(head), len(head) + len(tail)
    column = mapped_column(stored, np.result_type(head, tail), rows)
    for part in partitions(len(stored.files) * stored.rows_each, len(head)):
        column[part] = head[part]
    for part in partitions(0, len(tail)):
        column[len(head) :][part] = tail[part]
    return column


def mapped_column(stored: StoredRows, dtype: DTypeLike, rows: int) -> Column:
    """A column that begins with the `stored` rows. The caller fills in the rest."""
    if not stored.files:
        return new_column(rows, dtype)
    width = np.dtype(dtype).itemsize
    length = stored.rows_each * width
    is_aligned = not (length % mmap.PAGESIZE or stored.offset % mmap.PAGESIZE)
    mapping = _mapping(rows * width, is_long(rows), len(stored.files) * length * is_aligned)
    mapping.stored = stored
    column: Column = np.ndarray(rows, dtype, mapping)
    for number, path in enumerate(stored.files):
        part = column[number * stored.rows_each :][: stored.rows_each]
        with path.open("rb") as file:
            if os.fstat(file.fileno()).st_size < stored.offset + length:
                raise ValueError(f"{path.name} is cut off")
            if is_aligned:
                _map_over(part, file, stored.offset)
            else:
                part[:] = np.fromfile(file, dtype, len(part), offset=stored.offset)
    return column


class GrowingColumn:
    """Numbers that arrive in parts. `bytearray` grows in place, so none is copied twice."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._bytes, self._rows = np.dtype(dtype), bytearray(), 0
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self._rows

    def append(self, part: Column) -> None:
        self._rows += len(part)
        self._bytes += np.ascontiguousarray(part, self._dtype).data
        if is_long(self._rows):
            self._file = self._file or _temporary_file()
            self._file.write(self._bytes)
            self._bytes = bytearray()

    def values(self) -> Any:
        """Nothing can be appended afterwards."""
        if self._file is None:
            return np.frombuffer(self._bytes, self._dtype)
        with self._file as file:
            file.flush()
            return np.ndarray(self._rows, self._dtype, _registered(_Mapping(file.fileno(), 0)))


def _stored_rows(column: Column) -> StoredRows:
    base: Any = column
    while isinstance(base.base, np.ndarray):
        base = base.base
    is_prefix = base.ctypes.data == column.ctypes.data and base.strides == column.strides
    if not (isinstance(base.base, _Mapping) and is_prefix and base.dtype == column.dtype):
        return _Mapping.stored
    stored = base.base.stored
    files = stored.files[: len(column) // stored.rows_each]
    return stored._replace(files=files if all(map(Path.exists, files)) else ())


def _temporary_file() -> IO[bytes]:
    """It has no name, so a killed process leaves nothing behind."""
    folder = next((each for each in reversed(_folders) if each.is_dir()), None)
    return tempfile.TemporaryFile(dir=folder)


def _mapping(length: int, on_disk: bool, unused: int = 0) -> _Mapping:
    """Zeros. The first `unused` bytes are never written, and take no room."""
    if not on_disk:
        return _Mapping(-1, length, mmap.MAP_PRIVATE)
    with _temporary_file() as file:
        file.truncate(length)
        # Met while writing to a mapping, a full disk would kill the process.
        if hasattr(os, "posix_fallocate") and length > unused:
            os.posix_fallocate(file.fileno(), unused, length - unused)
        return _registered(_Mapping(file.fileno(), length))


def _registered(mapping: _Mapping) -> _Mapping:
    with _lock:
        _on_disk.add(mapping)
    return mapping


def _map_over(part: Column, file: IO[bytes], offset: int) -> None:
    """Put the file's bytes in the place of `part`. Python's `mmap` cannot choose the address."""
    call = ctypes.CDLL(None, use_errno=True).mmap
    call.restype = ctypes.c_void_p
    call.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
    access, flags = mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_PRIVATE | _MAP_FIXED
    address = part.ctypes.data
    if call(address, part.nbytes, access, flags, file.fileno(), offset) != address:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), file.name)


_Array = TypeVar("_Array", bound=NDArray[Any])


def grown(array: _Array, rows: int) -> _Array:
    """`array` with at least this many rows, the new ones zero."""
    if len(array) >= rows:
        return array
    larger: Any = new_column(rows * 3 // 2, array.dtype, each=array.shape[1:])
    for part in partitions(0, len(array)):
        larger[part] = array[part]
    return larger
