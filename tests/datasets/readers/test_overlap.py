from collections import Counter

import numpy as np
import pytest

from cellcache.datasets.readers.overlaps import repeated


@pytest.mark.parametrize("seed", range(20))
def test_what_stays_is_the_union_of_the_files_as_multisets(seed):
    random = np.random.default_rng(seed)
    time, key, file = np.sort(random.integers(12, size=80)), *random.integers(3, size=(2, 80))
    union = Counter()
    for number in range(3):
        union |= Counter(zip(time[file == number], key[file == number], strict=True))
    keep = ~repeated(time.astype(float), [key], file, 0)
    assert Counter(zip(time[keep], key[keep], strict=True)) == union
