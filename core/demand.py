"""What a forecaster gives and a scheme takes."""

from dataclasses import dataclass

from cellcache.arrays import Floats, Ints


@dataclass(frozen=True)
class Demand:
    """Expected requests in the coming slot. Items that are not listed expect none."""

    items: Ints
    """Codes of the candidate items, each once."""
    requests: Floats
    """`[station, candidate]`. Station 0 stands for the users of the macro station itself."""
    seconds: float
    """How long the slot is expected to last."""
    recent: Ints | None = None
    """`[2, request]`: the station and item code of each request since the last plan, if known."""
