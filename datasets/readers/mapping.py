"""The file that puts users or subnets in cells."""

import re

import pyarrow as pa

from cellcache.datasets.cells import parse_address, parse_subnet
from cellcache.datasets.labels import texts
from cellcache.datasets.readers.columns import MAPPING
from cellcache.datasets.readers.files import File
from cellcache.datasets.readers.tables import open_file, read_sheet
from cellcache.datasets.readers.tally import quoted
from cellcache.datasets.settings import ReadingSettings
from cellcache.errors import InputError

_LIKE_A_SUBNET = re.compile(r"(\d+\.[\d.]*|[\da-fA-F]*:[\da-fA-F:]*)/\S*|(\d+\.)+\*[*.]*")


def read_mapping(file: File, reading: ReadingSettings) -> pa.Table:
    """`user` and `cell`. Any fault stops the run, since it would move users unseen."""
    opened = open_file(file, reading)
    sheet = read_sheet(opened, MAPPING)
    if sheet is None or not (sheet.has("user") or sheet.has("subnet")):
        raise InputError(
            f"{file} (network.mapping) needs rows under the headers 'user' or 'subnet', and 'cell'."
        )
    if sheet.tally.malformed:
        raise InputError(f"{sheet.tally.summary()}. Mend them.")
    opened.close()
    sheet.tally.warn()
    columns = (sheet.labels(role).tolist() for role in ("user", "subnet", "cell"))
    entries: dict[str, tuple[str, int]] = {}
    for user, subnet, cell, line in zip(*columns, sheet.context.lines.tolist(), strict=True):
        if user.startswith("# ") or subnet.startswith("#"):
            continue
        if not cell or not (user or subnet):
            raise InputError(f"{file}: line {line} lacks its user or its cell; mend or remove it.")
        for entry in filter(None, (user, subnet)):
            other, at = entries.setdefault(_spelled(entry, f"{file}: line {line}"), (cell, line))
            if other != cell:
                raise InputError(
                    f"{file}: lines {at} and {line} put {quoted(entry)} in different cells; "
                    "remove one."
                )
    cells = [cell for cell, _ in entries.values()]
    return pa.table({"user": texts(list(entries)), "cell": texts(cells)})


def _spelled(entry: str, where: str) -> str:
    """One spelling per address and subnet. A subnet of one address is that address."""
    if not _LIKE_A_SUBNET.fullmatch(entry):
        return str(parse_address(entry) or entry)
    subnet = parse_subnet(entry)
    if subnet is None:
        raise InputError(f"{where}: {quoted(entry)} is no subnet; write it like 10.1.0.0/16.")
    return str(subnet.network_address if subnet.num_addresses == 1 else subnet)
