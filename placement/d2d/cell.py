"""The D2D tier of one cell: the devices' stores, their shared channel, and who serves whom."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

from cellcache.arrays import Floats
from cellcache.placement.settings import D2DSettings

ItemScores = Sequence[float] | Floats
"""By item code, on any scale."""

_SILENCED_LENGTHS = 2


class DeviceStore:
    def __init__(self, capacity: int) -> None:
        self.room = capacity
        self.items: dict[int, int] = {}
        """Their sizes, the oldest first."""

    def victims(self, item: int, size: int, popularity: ItemScores) -> list[int] | None:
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


class _Link(NamedTuple):
    sender: complex
    receiver: complex
    silenced: float
    until: float


class Channel:
    """A link of length d silences every other sender within 2d of its receiver."""

    def __init__(self) -> None:
        self._links: list[_Link] = []

    def connect(self, sender: complex, receiver: complex, now: float, seconds: float) -> bool:
        """Start a transfer, unless it and one under way would silence each other."""
        silenced = _SILENCED_LENGTHS * abs(sender - receiver)
        self._links = [link for link in self._links if link.until > now]
        for link in self._links:
            if (
                abs(sender - link.receiver) <= link.silenced
                or abs(link.sender - receiver) <= silenced
            ):
                return False
        self._links.append(_Link(sender, receiver, silenced, now + seconds))
        return True


class Answer(IntEnum):
    """What the devices make of a request. The station serves the first two kinds."""

    ABSENT = 0
    BLOCKED = 1
    D2D = 2
    OWN = 3


class DeviceCell(ABC):
    """A scheme says who may send to whom, and what is worth keeping."""

    def __init__(self, settings: D2DSettings, size: Sequence[int], popularity: ItemScores) -> None:
        """`popularity` is read at each replacement, so its owner may keep it up to date."""
        self.settings, self.size, self.popularity = settings, size, popularity
        self.stores: dict[int, DeviceStore] = {}
        self.position: dict[int, complex] = {}
        self._channel = Channel()

    def populate(self, positions: Mapping[int, complex], capacity: int) -> None:
        """Fill an empty cell with devices that hold nothing."""
        for device, position in positions.items():
            self.join(device, position, DeviceStore(capacity))

    def join(self, device: int, position: complex, store: DeviceStore) -> None:
        self.position[device], self.stores[device] = position, store

    def leave(self, device: int) -> None:
        del self.position[device], self.stores[device]

    def request(self, device: int, item: int, now: float, seconds: float) -> Answer:
        """Serve the item if devices can, in a transfer of `seconds`. Either way it then arrives."""
        if item in self.stores[device].items:
            return Answer.OWN
        sender, answer = self._sender(device, item), Answer.ABSENT
        if sender is not None:
            free = self._channel.connect(self.position[sender], self.position[device], now, seconds)
            answer = Answer.D2D if free else Answer.BLOCKED
        self.receive(device, item)
        return answer

    def receive(self, device: int, item: int) -> None:
        """Keep the item if the scheme wants it here, and only less popular ones need to go."""
        store = self.stores[device]
        if item in store.items:
            return
        victims = store.victims(item, self.size[item], self.popularity)
        if victims is None or not self._wants(device, item):
            return
        for victim in victims:
            store.remove(victim)
            self._unlist(device, victim)
        store.add(item, self.size[item])
        self._list(device, item)

    @abstractmethod
    def _sender(self, device: int, item: int) -> int | None: ...

    @abstractmethod
    def _wants(self, device: int, item: int) -> bool: ...

    @abstractmethod
    def _list(self, device: int, item: int) -> None: ...

    @abstractmethod
    def _unlist(self, device: int, item: int) -> None: ...


class UnclusteredCell(DeviceCell):
    """The nearest holder in range sends, and a device keeps what nobody in its range has."""

    def __init__(self, settings: D2DSettings, size: Sequence[int], popularity: ItemScores) -> None:
        super().__init__(settings, size, popularity)
        self._holders: defaultdict[int, dict[int, complex]] = defaultdict(dict)
        self._range = settings.range_m or float("inf")

    def join(self, device: int, position: complex, store: DeviceStore) -> None:
        super().join(device, position, store)
        for item in store.items:
            self._list(device, item)

    def leave(self, device: int) -> None:
        for item in self.stores[device].items:
            self._unlist(device, item)
        super().leave(device)

    def _sender(self, device: int, item: int) -> int | None:
        here = self.position[device]
        apart = ((abs(there - here), holder) for holder, there in self._holders[item].items())
        distance, nearest = min(apart, default=(0.0, None))
        return nearest if distance <= self._range else None

    def _wants(self, device: int, item: int) -> bool:
        here = self.position[device]
        return all(abs(there - here) > self._range for there in self._holders[item].values())

    def _list(self, device: int, item: int) -> None:
        self._holders[item][device] = self.position[device]

    def _unlist(self, device: int, item: int) -> None:
        del self._holders[item][device]


class LwccCell(UnclusteredCell):
    """Light-weight cooperative caching: a device keeps only the items of its own group."""

    def _wants(self, device: int, item: int) -> bool:
        return (device - item) % self.settings.lwcc_groups == 0
