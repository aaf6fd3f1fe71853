"""Named arrays in one file. Equal arrays give equal bytes, and rows of zeros take no room."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellcache.models.forecaster import Weights
from cellcache.models.storage.manifest import damaged

_FILLED = "#filled"
"""Ends the name of a flag per row, if only the rows that are not all zero are stored."""
_FEWEST_ROWS_TO_THIN = 100_000


def save_arrays(path: Path, arrays: Weights) -> None:
    """Like `numpy.savez`, but a bare ZipInfo has a fixed date."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in sorted(arrays.items()):
            for stored_name, stored in _thinned(name, np.asarray(array)).items():
                info = zipfile.ZipInfo(f"{stored_name}.npy")
                with archive.open(info, "w", force_zip64=True) as file:
                    np.save(file, stored, allow_pickle=False)


def load_arrays(path: Path) -> Weights:
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = dict(archive)
        for name in [name.removesuffix(_FILLED) for name in arrays if name.endswith(_FILLED)]:
            is_filled, rows = arrays.pop(name + _FILLED), arrays[name]
            arrays[name] = np.zeros((len(is_filled), *rows.shape[1:]), rows.dtype)
            arrays[name][is_filled] = rows
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise damaged(path, error) from error
    return arrays


def _thinned(name: str, array: NDArray[Any]) -> Weights:
    if array.ndim and len(array) >= _FEWEST_ROWS_TO_THIN and array.dtype.kind in "iuf":
        is_filled = np.asarray(array.reshape(len(array), -1).any(axis=1))
        if is_filled.mean() < 0.5:
            return {name: array[is_filled], name + _FILLED: is_filled}
    return {name: array}
