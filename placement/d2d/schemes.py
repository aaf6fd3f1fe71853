"""The schemes that devices can follow, by name."""

from collections.abc import Sequence

from cellcache.placement.d2d.cell import DeviceCell, LwccCell, UnclusteredCell
from cellcache.placement.d2d.clustered import ClusteredCell
from cellcache.placement.d2d.settings import D2DSettings
from cellcache.placement.d2d.store import Popularity

_CELLS: dict[str, type[DeviceCell]] = {
    "clustered": ClusteredCell,
    "unclustered": UnclusteredCell,
    "lwcc": LwccCell,
}


def new_cell(settings: D2DSettings, size: Sequence[int], popularity: Popularity) -> DeviceCell:
    """A cell with no devices yet. `size` and `popularity` go by item code."""
    return _CELLS[settings.scheme](settings, size, popularity)
