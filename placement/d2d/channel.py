"""Which D2D links of one cell can be on the air together."""

from typing import NamedTuple

_SILENCED_LENGTHS = 2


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
