import mmap

import numpy as np
import pytest

from cellcache import columns
from cellcache.columns import GrowingColumn, StoredRows, joined, mapped_column


@pytest.mark.parametrize("each", [100, mmap.PAGESIZE])
def test_files_map_as_one_array_that_can_be_extended(each, small_partitions, tmp_path):
    small_partitions(each)
    values = np.random.default_rng(0).integers(1 << 30, size=3 * each + 7, dtype=np.int32)
    files = [tmp_path / str(n) for n in range(3)]
    for n, file in enumerate(files):
        file.write_bytes(bytes(each) + values[n * each :][:each].tobytes())
    stored = [file.read_bytes() for file in files]
    column = mapped_column(StoredRows(files, each, each), np.int32, len(values))
    column[3 * each :] = values[3 * each :]
    for rows in (len(values), 2 * each + 1, each, 5):
        longer = joined(column[:rows], values[:50])
        columns.release_pages()
        np.testing.assert_array_equal(longer, np.append(values[:rows], values[:50]), strict=True)
    np.testing.assert_array_equal(joined(column[1:], values[:1]), np.roll(values, -1))
    np.testing.assert_array_equal(column, values)
    assert [file.read_bytes() for file in files] == stored
    files[1].write_bytes(stored[1][:-1])
    with pytest.raises(ValueError, match="cut off"):
        mapped_column(StoredRows(files, each, each), np.int32, len(values))


def test_a_long_column_leaves_memory_and_no_file(small_partitions, tmp_path):
    small_partitions(1 << 16)
    psutil = pytest.importorskip("psutil")
    part, before = np.arange(1 << 16), psutil.Process().memory_info().rss
    with columns.spilling_to(tmp_path):
        growing = GrowingColumn(np.int64)
        for _ in range(200):
            growing.append(part)
        doubled = columns.looked_up(2 * part, growing.values())
    assert psutil.Process().memory_info().rss - before < doubled.nbytes / 4
    assert np.array_equal(doubled.reshape(200, -1), np.tile(2 * part, (200, 1)))
    assert not list(tmp_path.iterdir())
