"""Genres as text, `Comedy|Drama`, and as a matrix of items by genres."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from cellcache.datasets.labels import TEXT, Labels, texts

SEPARATOR = "|"


def genre_matrix(genres: Labels, known: tuple[str, ...] = ()) -> tuple[csr_array, tuple[str, ...]]:
    """A row for each of `genres`, and the names of its columns: `known`, then by first row."""
    first = genres.first_rows()
    numbers = {name: number for number, name in enumerate(known)}
    combinations = genres.names.to_pylist()
    columns: list[list[int]] = [[] for _ in combinations]
    for code in np.argsort(first)[: np.count_nonzero(first < len(genres.codes))]:
        names = filter(None, combinations[code].split(SEPARATOR))
        columns[code] = sorted({numbers.setdefault(name, len(numbers)) for name in names})
    starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
    indices = np.array([column for row in columns for column in row], np.int32)
    shape = (len(columns), len(numbers))
    distinct = csr_array((np.ones(len(indices), np.float32), indices, starts), shape=shape)
    return distinct[genres.codes], tuple(numbers)


def genre_texts(matrix: csr_array, names: tuple[str, ...]) -> pa.Array:
    lists = pa.LargeListArray.from_arrays(matrix.indptr, texts(names).take(matrix.indices))
    return pc.binary_join(lists, pa.scalar(SEPARATOR, TEXT))
