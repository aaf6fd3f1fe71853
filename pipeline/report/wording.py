"""Numbers as the report writes them."""

from cellcache.datasets.slots import iso
from cellcache.units import format_bytes

MINUS = "\N{MINUS SIGN}"


def number(value: float) -> str:
    """Three significant digits, or a whole number."""
    whole = abs(value) >= 99.95 or value == int(value)
    return (f"{value:,.0f}" if whole else f"{value:#.3g}").replace("-", MINUS)


def counted(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    return f"{share:.1%}"


def small_percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.001 else percent(share)


def points(difference: float) -> str:
    """A difference of shares in percentage points, never rounded away to nothing."""
    size = abs(difference) * 100
    text = f"{size:.1f}" if size >= 0.095 or not size else f"{size:.1g}"
    return MINUS * (difference < 0) + text


def nats(value: float) -> str:
    return signed(f"{round(value, 3) + 0:.3f}".replace("-", MINUS))


def seconds(value: float) -> str:
    return f"{number(value * 1000)} ms" if 0 < abs(value) < 1 else f"{number(value)} s"


def mbps(rate: float) -> str:
    return f"{number(rate * 1000)} kbit/s" if 0 < rate < 1 else f"{number(rate)} Mbit/s"


def size(count: float) -> str:
    return format_bytes(count).replace("-", MINUS)


def signed(text: str) -> str:
    is_zero = not any(digit in text for digit in "123456789")
    return text if is_zero or text.startswith(MINUS) else f"+{text}"


def shortened(text: str, longest: int) -> str:
    """Its start and its end, where a URL says most."""
    return (
        text
        if len(text) <= longest
        else f"{text[: longest - 30]}\N{HORIZONTAL ELLIPSIS}{text[-29:]}"
    )


def moment(unix_seconds: float) -> str:
    return iso(unix_seconds).replace("T", " ")[:-4]


def metric(name: str, value: float) -> str:
    """Any strategy's own metric, by the unit at the end of its name."""
    if name.endswith(("_bytes", "delivery_cost")):
        return size(value)
    if name.endswith("_mbps"):
        return mbps(value)
    if name.endswith("_s"):
        return seconds(value)
    return percent(value) if name.endswith(("ratio", "share", "probability")) else number(value)
