"""One device's storage, and Lin et al.'s replacement by popularity."""

from collections.abc import Sequence

from cellcache.arrays import Floats

Popularity = Sequence[float] | Floats
"""By item code, on any scale."""


class Store:
    def __init__(self, capacity: int) -> None:
        self.room = capacity
        self.items: dict[int, int] = {}
        """Their sizes, the oldest first."""

    def victims(self, item: int, size: int, popularity: Popularity) -> list[int] | None:
        """The least popular items that make room, or None if one is more popular than `item`."""
        victims: list[int] = []
        room = self.room
        if room >= size:
            return victims
        for old in sorted(self.items, key=popularity.__getitem__):
            if popularity[old] > popularity[item]:
                break
            victims.append(old)
            room += self.items[old]
            if room >= size:
                return victims
        return None

    def add(self, item: int, size: int) -> None:
        self.items[item] = size
        self.room -= size

    def remove(self, item: int) -> None:
        self.room += self.items.pop(item)
