"""What every mixed-integer programme needs around HiGHS."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cellcache.arrays import Floats


def scale_to(bits: int, value: Floats) -> Floats:
    """The factor that brings `value` just under 2 ** `bits`: a power of two, so nothing rounds."""
    return np.ldexp(1.0, np.minimum(bits - np.frexp(value)[1], 1000))


@contextmanager
def silenced_stdout() -> Iterator[None]:
    """HiGHS prints some debugging lines from C++, whatever its options say."""
    sys.stdout.flush()
    saved = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
