"""Takes counts out of the objects that keep them, as named arrays, and puts them back."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from cellcache.models.forecaster import Weights


class Stored:
    """Its `STORED` attributes are numbers, arrays, other such objects, or lists or dicts of those.

    Arrays go by code, so they may be put back among more users and items.
    """

    STORED: ClassVar[tuple[str, ...]] = ()
    SETTINGS: ClassVar[tuple[str, ...]] = ()
    """Attributes with which stored counts must agree."""

    def counts(self) -> Weights:
        return {key: np.asarray(getattr(owner, name)) for key, owner, name in _leaves(self, "")}

    def restore(self, counts: Weights) -> bool:
        """For an object that has counted nothing. False, with no change, if they do not fit."""
        leaves = list(_leaves(self, ""))
        for key, owner, name in leaves:
            if key not in counts or (
                name in owner.SETTINGS and counts[key] != getattr(owner, name)
            ):
                return False
        for key, owner, name in leaves:
            setattr(owner, name, _put_into(getattr(owner, name), counts[key]))
        return True


def _leaves(owner: Stored, prefix: str) -> Iterator[tuple[str, Stored, str]]:
    """The key, the owner and the attribute of each number and array."""
    for name in (*owner.SETTINGS, *owner.STORED):
        value, key = getattr(owner, name), prefix + name.lstrip("_")
        if isinstance(value, Stored):
            yield from _leaves(value, f"{key}.")
        elif isinstance(value, dict | list):
            for label, each in value.items() if isinstance(value, dict) else enumerate(value):
                yield from _leaves(each, f"{key}.{label}.")
        else:
            yield key, owner, name


def _put_into(empty: Any, stored: Any) -> Any:
    if not stored.ndim:
        return stored.item()
    shape = tuple(map(max, empty.shape, stored.shape))
    array = empty if shape == empty.shape else np.zeros(shape, empty.dtype)
    array[tuple(map(slice, stored.shape))] = stored
    return array
