"""How hard `warm` may work, and until when."""

import math
import re
import threading
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from datetime import time as clock

from cellcache.errors import InputError
from cellcache.units import parse_bytes, parse_seconds

_CLOCK_WINDOW = re.compile(r"([01]?\d|2[0-3]):([0-5]\d) *- *([01]?\d|2[0-3]):([0-5]\d)")
_BITS = {"kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9}
_MOST_CONNECTIONS = 256
_LONGEST_WAIT = 86400.0


class Stopped(Exception):
    """The window has ended, or the user has interrupted."""


@dataclass(frozen=True)
class Limits:
    concurrency: int
    bytes_per_second: float | None
    deadline: float
    """The end of the window, by `time.monotonic`."""
    timeout: float
    retries: int

    @classmethod
    def of(
        cls, concurrency: int, bandwidth: str | None, window: str | None, timeout: str, retries: int
    ) -> "Limits":
        if not 1 <= concurrency <= _MOST_CONNECTIONS:
            raise InputError(f"The concurrency is {concurrency}; give 1 to {_MOST_CONNECTIONS}.")
        if retries < 0:
            raise InputError(f"The number of retries is {retries}; give 0 or more.")
        if not 0 < parse_seconds(timeout) <= _LONGEST_WAIT:
            raise InputError(f"The timeout is {timeout}; give more than 0s and at most 1d.")
        rate = None if bandwidth is None else parse_bandwidth(bandwidth)
        seconds = math.inf if window is None else seconds_left(window, datetime.now())
        return cls(concurrency, rate, time.monotonic() + seconds, parse_seconds(timeout), retries)


def parse_bandwidth(text: str) -> float:
    """Bytes a second in `10MB/s` or `80Mbit/s`."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*([A-Za-z]+)/s\s*", text)
    try:
        if found and (bits := _BITS.get(f"{found[2]}/s")):
            rate = float(found[1]) * bits / 8
        else:
            rate = parse_bytes(found[1] + found[2]) if found else 0
    except InputError:
        rate = 0
    if rate < 1:
        raise InputError(f"{text!r} is not a bandwidth; write it like 10MB/s or 80Mbit/s.")
    return rate


def seconds_left(window: str, now: datetime) -> float:
    """Of a duration such as `2h`, or of local clock times such as `23:00-05:30`; 0 outside them."""
    if not (found := _CLOCK_WINDOW.fullmatch(window.strip())):
        try:
            return parse_seconds(window)
        except InputError:
            raise InputError(f"{window!r} is not a window; write 01:00-05:30 or 90min.") from None
    opens, closes = clock(int(found[1]), int(found[2])), clock(int(found[3]), int(found[4]))
    end = datetime.combine(now.date() + timedelta(days=now.time() >= closes), closes)
    start = datetime.combine(end.date() - timedelta(days=opens >= closes), opens)
    # Timestamps, since the clocks may change during the night.
    return end.timestamp() - now.timestamp() if start <= now else 0.0


class RateLimiter:
    """Shared by all connections: it spreads their bytes over time, and stops them together."""

    def __init__(self, bytes_per_second: float | None) -> None:
        self.stopping = threading.Event()
        self._rate = bytes_per_second
        self._paid_until = 0.0
        self._lock = threading.Lock()
        self._next_turn: dict[str, float] = {}
        self.full_caches: set[str] = set()
        """The addresses of those that keep new items only if they come in turns."""

    def spend(self, count: int) -> None:
        """Wait until `count` more bytes are within the bandwidth."""
        wait = 0.0
        if self._rate:
            with self._lock:
                now = time.monotonic()
                # A little credit for the time spent reading, or the rate is never reached.
                self._paid_until = max(self._paid_until, now - 0.05) + count / self._rate
                wait = self._paid_until - now
        self.sleep(wait)

    def wait_turn(self, address: str, gap: float) -> None:
        """Wait for `gap` seconds, and until as long after the turn before at this address."""
        with self._lock:
            now = time.monotonic()
            turn = self._next_turn[address] = max(self._next_turn.get(address, now), now) + gap
        self.sleep(turn - now)

    def sleep(self, seconds: float) -> None:
        if self.stopping.wait(max(seconds, 0)):
            raise Stopped
