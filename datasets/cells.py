"""Which station serves each request, and which macro station each small cell is under.

Station 0 is the first macro station, the small cells follow, and the other macro stations are last.
"""

import ipaddress
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cellcache.arrays import GOLDEN_GAMMA, Floats, Ints
from cellcache.columns import by_partition, partitions
from cellcache.datasets.clients import public_ids
from cellcache.datasets.labels import (
    Labels,
    as_numpy,
    positions,
    texts,
    uniform_by_name,
    whole,
)
from cellcache.datasets.readers.rows import ANONYMOUS, FILE_SCOPE, Rows
from cellcache.datasets.settings import MAX_CELLS, CellSettings
from cellcache.datasets.trace import MACRO_NAME, Setup
from cellcache.errors import InputError, unknown
from cellcache.progress import log
from cellcache.text import printable

UNPLACED = -1
_Subnet = ipaddress.IPv4Network | ipaddress.IPv6Network


def macro_share(network: CellSettings) -> float:
    """Li et al.'s alpha_1, (1), with as many small cells to a macro station as the network has."""
    tiers = network.tiers
    macro_db = tiers.macro_power_dbm - tiers.macro_threshold_db
    cell_db = tiers.cell_power_dbm - tiers.cell_threshold_db
    cells = network.cells / len(macro_names(network))
    return 1 / (1 + cells * 10 ** ((cell_db - macro_db) / 10 * 2 / tiers.path_loss))


def resolve_cells(
    rows: Rows, network: CellSettings, mapping: pa.Table | None, key: bytes | None, seed: int = 0
) -> tuple[tuple[str, ...], Setup]:
    """The stations' names, and the rule that puts requests in them."""
    macros = macro_names(network)
    setup = Setup(assign=network.assign, macros=len(macros), cell_seed=seed)
    if network.assign == "auto":
        fallback = "hash" if rows.cell is None or network.users_per_cell else "column"
        setup = replace(setup, assign=fallback if mapping is None else "mapping")
    if mapping is not None:
        cells = _small_cells(mapping["cell"].to_pylist(), macros)
        setup = replace(setup, mapping=stored_mapping(mapping, key))
    elif setup.assign in ("column", "site"):
        cells = _small_cells(_given_cells(rows, setup).used_names().to_pylist(), macros)
    elif network.users_per_cell:
        members = _draw_members(rows, network.users_per_cell, key, seed)
        cells = [f"cell{n + 1}" for n in range(pc.max(members["station"]).as_py())]
        setup = replace(setup, members=members)
        if rows.cell is not None:
            log.warning("The log names its cells, but network.users_per_cell draws new ones.")
    else:
        cells = [f"cell{n + 1}" for n in range(network.cells)]
        setup = replace(setup, macro_share=macro_share(network) if setup.assign == "tiers" else 0.0)
    is_named = setup.assign in ("column", "site", "mapping")
    if is_named and network.cells not in (CellSettings().cells, len(cells)):
        log.warning(
            "The parameter network.cells has no effect, as the %s names the cells. "
            "To draw them instead, set network.assign=hash.",
            setup.assign,
        )
    return (macros[0], *cells, *macros[1:]), setup


def place(rows: Rows, stations: tuple[str, ...], setup: Setup, key: bytes | None) -> Ints:
    """Each row's station, or UNPLACED where the column or the mapping gives none of them."""
    if setup.assign in ("column", "site"):
        cells = _given_cells(rows, setup)
        return cells.each(_station_codes(cells.names, stations))
    if setup.mapping is not None:
        return rows.user.each(_mapped(rows.user.names, setup.mapping, stations, key))
    small_cells = len(stations) - setup.macros
    by_user = _shared_out(_draws(rows.user.names, setup.cell_seed), small_cells, setup)
    if setup.members is not None:
        # Later users keep their hashed cell, so that `update` and `serve` place them alike.
        member = positions(public_ids(rows.user.names, key), whole(setup.members["user"]))
        by_user[member >= 0] = setup.members["station"].to_numpy()[member[member >= 0]]
    station = rows.user.each(by_user)
    nameless = rows.user.equals(ANONYMOUS)
    if nameless.any():
        # One cell would get them all, so each request is placed by its own time and item.
        by_item = _draws(rows.item.names, setup.cell_seed).view(np.uint64)
        for part in partitions(0, len(rows)):
            own = np.flatnonzero(nameless[part]) + part.start
            drawn = _stirred(rows.time[own].view(np.uint64) ^ by_item[rows.item.codes[own]])
            station[own] = _shared_out(drawn, small_cells, setup)
    return station


def refuse_idle_mapping(placed: Ints, network: CellSettings) -> None:
    if network.mapping and placed.max() == UNPLACED:
        raise InputError(
            f"{printable(network.mapping)} (network.mapping) covers none of the source's users. "
            "Ids are text: 007, 7 and 7.0 all differ."
        )


def hashed_stations(users: pa.Array, cells: int) -> Ints:
    """Each user's small cell under seed 0."""
    return _shared_out(_draws(users, seed=0), cells, Setup())


def count_unplaced(placed: Ints) -> int:
    return sum(int(np.count_nonzero(placed[x] == UNPLACED)) for x in partitions(0, len(placed)))


def or_macro(placed: Ints) -> Ints:
    """The macro station serves whoever is in no small cell."""
    if not (count := count_unplaced(placed)):
        return placed
    log.warning("%s requests are in no known cell, and go to the macro station.", f"{count:,}")
    return by_partition(lambda rows: np.maximum(placed[rows], 0), len(placed))


def parse_subnet(text: str) -> _Subnet | None:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        return None


def _draws(names: pa.Array, seed: int) -> Floats:
    """A number in [0, 1) for each name. Seed 0 gives the cells that stored runs have."""
    return uniform_by_name(names, f"cell {seed}" if seed else "cell")


def _draw_members(rows: Rows, users_per_cell: int, key: bytes | None, seed: int) -> pa.Table:
    """The users in a random order, cut into cells. The last cell takes those who are left."""
    users = rows.user.used_names()
    users = users.filter(as_numpy(pc.not_equal(users, ANONYMOUS)))
    if not len(users):
        raise InputError(
            "network.users_per_cell needs users, but the source names none. "
            "Name them in reading.columns.user, or use network.cells."
        )
    if len(users) > users_per_cell * MAX_CELLS:
        raise InputError(
            f"{len(users):,} users would make more than {MAX_CELLS:,} cells of {users_per_cell}. "
            f"Set network.users_per_cell to {math.ceil(len(users) / MAX_CELLS)} or more."
        )
    shuffled = users.take(np.argsort(_draws(users, seed), kind="stable"))
    station = 1 + np.arange(len(users), dtype=np.int32) // min(users_per_cell, len(users))
    return pa.table({"user": public_ids(shuffled, key), "station": station})


def _stirred(bits: Ints) -> Floats:
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * GOLDEN_GAMMA
    return (bits >> np.uint64(11)) / 2.0**53


def _shared_out(drawn: Floats, cells: int, setup: Setup) -> Ints:
    """The lowest draws go to the macro stations, and the rest evenly to the small cells."""
    share = setup.macro_share
    cell = np.clip(1 + np.floor((drawn - share) / max(1 - share, 1e-12) * cells), 1, cells)
    macro = np.minimum(np.floor(drawn / max(share, 1e-300) * setup.macros), setup.macros - 1)
    return np.where(drawn < share, macro + cells * (macro > 0), cell).astype(np.int32)


def _given_cells(rows: Rows, setup: Setup) -> Labels:
    cells = rows.cell if setup.assign == "column" else rows.site
    if cells is not None:
        return cells
    if setup.assign == "column":
        raise InputError(
            "Cells come from a column (network.assign), but the source has none. "
            "Name it in reading.columns.cell."
        )
    raise InputError(
        "Cells are IRCache sites (network.assign), but no file is named like "
        "uc.sanitized-access.20070109.gz. Rename the files, or assign by hash."
    )


def _small_cells(cells: Iterable[str], macros: list[str]) -> list[str]:
    names = {name for name in cells if name and name.lower() != MACRO_NAME} - set(macros)
    if len({name.casefold() for name in names}) < len(names):
        log.warning("Some cells' names differ only in case. They count as different cells.")
    if not 1 <= len(names) <= MAX_CELLS:
        raise InputError(
            f"The source names {len(names):,} small cells; there must be from 1 to {MAX_CELLS:,}. "
            "Check reading.columns.cell or network.mapping, or set network.assign=hash."
        )

    def natural(name: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), name), name

    return sorted(names, key=natural)


def _station_codes(cells: pa.Array, stations: tuple[str, ...]) -> Ints:
    macro = MACRO_NAME if MACRO_NAME in stations else stations[0]
    names = [macro if name.lower() == MACRO_NAME else name for name in cells.to_pylist()]
    return positions(texts(names), texts(stations))


def stored_mapping(mapping: pa.Table, key: bytes | None) -> pa.Table:
    """The mapping as a run stores it: subnets as they are, single users under their public id."""
    users = whole(mapping["user"])
    kept = [
        user if "/" in user and parse_subnet(user) else public
        for user, public in zip(users.to_pylist(), public_ids(users, key).to_pylist(), strict=True)
    ]
    return pa.table({"user": texts(kept), "cell": mapping["cell"]})


def _mapped(
    users: pa.Array, mapping: pa.Table, stations: tuple[str, ...], key: bytes | None
) -> Ints:
    """By the user's own entry, else by the narrowest subnet that holds its address."""
    entries = whole(mapping["user"])
    cell = _station_codes(whole(mapping["cell"]), stations)
    subnets: dict[tuple[int, int], dict[int, int]] = {}
    for entry, station in zip(entries.to_pylist(), cell, strict=True):
        if "/" in entry and (subnet := parse_subnet(entry)):
            spare_bits = subnet.max_prefixlen - subnet.prefixlen
            group = subnets.setdefault((spare_bits, subnet.version), {})
            group[int(subnet.network_address) >> spare_bits] = station
    subnets = dict(sorted(subnets.items()))

    clients = [re.sub(FILE_SCOPE, "", user) for user in users.to_pylist()]
    addresses = [parse_address(client) for client in clients]
    spelled = texts([str(a or client) for a, client in zip(addresses, clients, strict=True)])
    placed = np.append(cell, np.int32(UNPLACED))[positions(public_ids(spelled, key), entries)]
    for user in np.flatnonzero(placed == UNPLACED):
        for (spare_bits, version), group in subnets.items():
            address = addresses[user]
            if address and address.version == version and int(address) >> spare_bits in group:
                placed[user] = group[int(address) >> spare_bits]
                break
    return placed


def parse_address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text.strip("[]"))
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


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
