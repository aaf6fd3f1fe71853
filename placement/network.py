"""The caches and links that a scheme plans for."""

from dataclasses import dataclass

from cellcache.arrays import Floats, Ints

MACRO = 0


@dataclass(frozen=True)
class Network:
    """One macro station, which is station 0, and its small cells."""

    capacity: Ints
    """Bytes, per station."""
    size: Ints
    """Bytes, per item code."""
    cooperate: bool
    """Whether a small cell may fetch from another. The macro station's users never do."""
    link_rate: Floats
    """`[source, station]`: bytes a second that one cache may send to another; may be infinite."""
    byte_delay: Floats
    """`[source, station]`: seconds per byte up to the user. The last source is the origin."""
    origin_delay: float
    """Seconds that every request to the origin takes on top."""

    @property
    def stations(self) -> int:
        return len(self.capacity)
