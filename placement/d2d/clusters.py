"""Virtual clusters: Lin et al.'s equation (1). A position is a complex number, in metres."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count, product


class VirtualClusters:
    """The devices of one cell. Each is in exactly one cluster, if need be alone."""

    def __init__(self, threshold: float) -> None:
        self.threshold = threshold
        self.position: dict[int, complex] = {}
        self.cluster_of: dict[int, int] = {}
        self.members: dict[int, list[int]] = {}
        self._grid: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
        self._numbers = count()

    def form(self, positions: Mapping[int, complex]) -> None:
        """Cluster new devices: from each centre in turn, grow by the least mean distance."""
        for device, position in positions.items():
            self._locate(device, position)
        for centre in positions:
            if centre in self.cluster_of:
                continue
            cluster, nearby = next(self._numbers), set[int]()
            newest: int | None = centre
            while newest is not None:
                self._enrol(newest, cluster)
                nearby.update(self._around(newest))
                nearby = {device for device in nearby if device not in self.cluster_of}
                newest = self._closest({d: self.mean_distance(d, cluster) for d in nearby})

    def join(self, device: int, position: complex) -> None:
        """Add the device to the cluster of least mean distance, or start a new one."""
        self._locate(device, position)
        nearby = {self.cluster_of[other] for other in self._around(device) if other != device}
        cluster = self._closest({c: self.mean_distance(device, c) for c in nearby})
        self._enrol(device, next(self._numbers) if cluster is None else cluster)

    def leave(self, device: int) -> None:
        self._grid[self._square(self.position.pop(device))].remove(device)
        cluster = self.cluster_of.pop(device)
        self.members[cluster].remove(device)
        if not self.members[cluster]:
            del self.members[cluster]

    def stray(self, cluster: int) -> int | None:
        """The member that is farthest from the rest, if it would no longer be let in."""
        distance = {d: self.mean_distance(d, cluster) for d in self.members.get(cluster, ())}
        too_far = (device for device in distance if distance[device] >= self.threshold)
        return max(too_far, key=distance.__getitem__, default=None)

    def mean_distance(self, device: int, cluster: int) -> float:
        """Equation (1): from the device to the cluster's other members."""
        here = self.position[device]
        apart = [
            abs(self.position[other] - here) for other in self.members[cluster] if other != device
        ]
        return sum(apart) / max(len(apart), 1)

    def _closest(self, distance: Mapping[int, float]) -> int | None:
        near = (key for key in sorted(distance) if distance[key] < self.threshold)
        return min(near, key=distance.__getitem__, default=None)

    def _locate(self, device: int, position: complex) -> None:
        self.position[device] = position
        self._grid[self._square(position)].add(device)

    def _enrol(self, device: int, cluster: int) -> None:
        self.cluster_of[device] = cluster
        self.members.setdefault(cluster, []).append(device)

    def _around(self, device: int) -> Iterable[int]:
        """At least the devices within the threshold. A mean under it needs one of them."""
        x, y = self._square(self.position[device])
        for square in product((x - 1, x, x + 1), (y - 1, y, y + 1)):
            yield from self._grid.get(square, ())

    def _square(self, position: complex) -> tuple[int, int]:
        return int(position.real // self.threshold), int(position.imag // self.threshold)
