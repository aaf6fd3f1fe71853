"""Several macro stations, each with its own small cells.

Station 0 is the first macro station, the small cells follow, and the other macro stations are last.
"""

from collections import Counter

from cellcache.datasets.settings import CellSettings
from cellcache.datasets.trace import MACRO_NAME
from cellcache.errors import InputError, unknown


def macro_names(network: CellSettings) -> list[str]:
    if isinstance(network.macros, dict):
        return list(network.macros)
    return [MACRO_NAME, *(f"{MACRO_NAME}{n + 1}" for n in range(1, network.macros))]


def parents_of(stations: tuple[str, ...], network: CellSettings) -> tuple[int, ...]:
    """Each station's macro station; empty if there is only one."""
    count = len(macro_names(network))
    cells = stations[1 : len(stations) - count + 1]
    macros = [0, *range(len(cells) + 1, len(stations))]
    if isinstance(network.macros, dict):
        groups = _listed_groups(network.macros, cells)
    elif count <= len(cells):
        groups = [n * count // len(cells) for n in range(len(cells))]
    else:
        raise InputError(f"network.macros ({count}) is more than the {len(cells)} small cells.")
    return (0, *(macros[group] for group in groups), *macros[1:]) if count > 1 else ()


def _listed_groups(macros: dict[str, list[str]], cells: tuple[str, ...]) -> list[int]:
    listed = Counter(cell for members in macros.values() for cell in members)
    for name in sorted(listed.keys() - set(cells)):
        raise unknown("cell in network.macros", name, cells)
    for name in cells:
        if listed[name] != 1 or name in macros:
            raise InputError(
                f"network.macros must list the cell {name!r} under exactly one macro station, "
                "and name no macro station after it."
            )
    group = {cell: n for n, members in enumerate(macros.values()) for cell in members}
    return [group[cell] for cell in cells]
