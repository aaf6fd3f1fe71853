"""Lin et al.'s cooperative caching in virtual clusters, and the devices' schemes by name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from cellcache.arrays import Floats, Ints
from cellcache.placement.d2d.cell import (
    DeviceCell,
    DeviceStore,
    ItemScores,
    LwccCell,
    UnclusteredCell,
)
from cellcache.placement.d2d.clusters import VirtualClusters
from cellcache.placement.settings import D2DSettings


class ClusteredCell(DeviceCell):
    """Links stay within a cluster, whose members all hold different items."""

    def __init__(self, settings: D2DSettings, size: Sequence[int], popularity: ItemScores) -> None:
        super().__init__(settings, size, popularity)
        self.clusters = VirtualClusters(settings.cluster_m)
        self.tables: defaultdict[int, dict[int, int]] = defaultdict(dict)
        """Per cluster, its caching table: item to holder."""
        self._covered = np.zeros(len(size), np.int32)
        """Per item, the devices whose cluster holds it."""

    def cellular_share(self, items: Ints) -> Floats:
        """The cross-tier feedback: the share of devices that must ask the station for each item."""
        return 1 - self._covered[items] / max(len(self.stores), 1)

    def populate(self, positions: Mapping[int, complex], capacity: int) -> None:
        self.clusters.form(positions)
        for device, position in positions.items():
            super().join(device, position, DeviceStore(capacity))

    def join(self, device: int, position: complex, store: DeviceStore) -> None:
        """The device gives up the items that its new cluster already has."""
        super().join(device, position, store)
        self.clusters.join(device, position)
        table = self._table(device)
        self._covered[list(table)] += 1
        for item in list(store.items):
            if item in table:
                store.remove(item)
            else:
                self._list(device, item)

    def leave(self, device: int) -> None:
        """Members that are then too far from the rest look for a cluster anew."""
        cluster, strays = self.clusters.cluster_of[device], []
        self._remove(device)
        while (stray := self.clusters.stray(cluster)) is not None:
            strays.append((stray, self.position[stray], self.stores[stray]))
            self._remove(stray)
        if cluster not in self.clusters.members:
            del self.tables[cluster]
        for member in strays:
            self.join(*member)

    def _remove(self, device: int) -> None:
        for item in self.stores[device].items:
            self._unlist(device, item)
        self._covered[list(self._table(device))] -= 1
        self.clusters.leave(device)
        super().leave(device)

    def _table(self, device: int) -> dict[int, int]:
        return self.tables[self.clusters.cluster_of[device]]

    def _cluster_size(self, device: int) -> int:
        return len(self.clusters.members[self.clusters.cluster_of[device]])

    def _sender(self, device: int, item: int) -> int | None:
        return self._table(device).get(item)

    def _wants(self, device: int, item: int) -> bool:
        return item not in self._table(device)

    def _list(self, device: int, item: int) -> None:
        self._table(device)[item] = device
        self._covered[item] += self._cluster_size(device)

    def _unlist(self, device: int, item: int) -> None:
        del self._table(device)[item]
        self._covered[item] -= self._cluster_size(device)


_CELLS: dict[str, type[DeviceCell]] = {
    "clustered": ClusteredCell,
    "unclustered": UnclusteredCell,
    "lwcc": LwccCell,
}


def new_cell(settings: D2DSettings, size: Sequence[int], popularity: ItemScores) -> DeviceCell:
    """A cell with no devices yet. `size` and `popularity` go by item code."""
    return _CELLS[settings.scheme](settings, size, popularity)
