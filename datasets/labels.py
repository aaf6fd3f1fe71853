"""Columns of text ids, held as a code per row and each distinct text once."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import Bools, Floats, Ints
from cellcache.columns import Column, looked_up, new_column, partitions

TEXT = pa.large_string()


def texts(values: Sequence[str | None]) -> pa.Array:
    return pa.array(values, TEXT)


def as_numpy(flags: pa.Array) -> Bools:
    return flags.to_numpy(zero_copy_only=False, writable=True)


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """`column` in one piece."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def text_bytes(array: pa.Array) -> pa.Buffer:
    """The texts end to end, without copying."""
    _, ends, data = array.cast(TEXT).buffers()
    start, end = np.frombuffer(ends, np.int64)[[array.offset, array.offset + len(array)]]
    return data[start:end]


def positions(wanted: pa.Array, among: pa.Array) -> Ints:
    """Where each of `wanted` first stands in `among`; -1 if nowhere."""
    if not len(among):
        return np.full(len(wanted), -1, np.int32)
    if len(wanted) < len(among) // 4:  # A small table of hashes stays in the processor's cache.
        present = np.flatnonzero(as_numpy(pc.is_in(among, value_set=wanted.cast(among.type))))
        found = pc.index_in(wanted, value_set=among.take(present)).fill_null(-1).to_numpy()
        return np.append(present, -1).astype(np.int32)[found]
    return pc.index_in(wanted, value_set=among).fill_null(-1).to_numpy().copy()


def count_codes(codes: Ints, kinds: int) -> Ints:
    """As `np.bincount`, which would first copy the codes into 64 bits."""
    counts = np.zeros(kinds, np.int64)
    for rows in partitions(0, len(codes)):
        np.add.at(counts, codes[rows], 1)
    return counts


def first_rows(codes: Ints, kinds: int) -> Ints:
    """The first row of each code; the number of rows for an unused one."""
    first = np.full(kinds, len(codes), np.int32)
    for rows in partitions(0, len(codes)):
        np.minimum.at(first, codes[rows], np.arange(rows.start, rows.stop, dtype=np.int32))
    return first


def uniform_by_name(names: pa.Array, purpose: str) -> Floats:
    """A number in [0, 1) that depends on each name and `purpose` alone, on any machine."""
    prefix = purpose.encode() + b"\0"
    digests = b"".join(
        blake2b(prefix + name, digest_size=8).digest()
        for name in names.cast(pa.large_binary()).to_pylist()
    )
    return (np.frombuffer(digests, "<u8") >> 11) / 2.0**53


@dataclass(frozen=True)
class Labels:
    codes: Ints
    names: pa.Array
    """Distinct and never null. Some may be unused."""

    @classmethod
    def encode(cls, values: pa.Array) -> Self:
        encoded = pc.dictionary_encode(whole(values).cast(TEXT).fill_null(""))
        return cls(encoded.indices.to_numpy(), encoded.dictionary)

    @classmethod
    def constant(cls, name: str, rows: int) -> Self:
        return cls(np.broadcast_to(np.int32(0), rows), texts([name]))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        if all(part.names is parts[0].names for part in parts):
            return cls(np.concatenate([part.codes for part in parts]), parts[0].names)
        merged = cls.encode(pa.concat_arrays([part.names for part in parts]))
        ends = np.cumsum([len(part.names) for part in parts])
        recodes = np.split(merged.codes, ends[:-1])
        codes = [recode[part.codes] for recode, part in zip(recodes, parts, strict=True)]
        return cls(np.concatenate(codes), merged.names)

    def __getitem__(self, rows: Ints | Bools | slice) -> Self:
        return type(self)(self.codes[rows], self.names)

    def renamed(self, names: pa.Array) -> Self:
        """With a new text for each name. Those that become equal merge."""
        merged = self.encode(names)
        is_same = len(merged.names) == len(names)
        return type(self)(self.codes if is_same else self.each(merged.codes), merged.names)

    def each(self, by_name: Column) -> Column:
        """Each row's value, from a value per name."""
        return looked_up(by_name, self.codes)

    def first_rows(self) -> Ints:
        """The first row of each name; the number of rows for an unused one."""
        return first_rows(self.codes, len(self.names))

    def joined(self, separator: str, other: Self) -> Self:
        """Each row's text, then `separator`, then the row's text in `other`."""
        pairs = pc.dictionary_encode(self.codes.astype(np.int64) << 32 | other.codes)
        left, right = np.divmod(pairs.dictionary.to_numpy(), 1 << 32)
        parts = (self.names.take(left), other.names.take(right), pa.scalar(separator, TEXT))
        names = pc.binary_join_element_wise(*parts)
        return type(self)(pairs.indices.to_numpy(), names).renamed(names)

    def equals(self, name: str) -> Bools:
        is_equal = as_numpy(pc.equal(self.names, name))
        return self.each(is_equal) if is_equal.any() else new_column(len(self.codes), bool)

    def is_blank(self) -> Bools:
        return self.equals("")

    def tolist(self) -> list[str]:
        return self.names.take(self.codes).to_pylist()

    def counts(self) -> Ints:
        return count_codes(self.codes, len(self.names))

    def used_names(self) -> pa.Array:
        return self.names.filter(self.counts() > 0)
