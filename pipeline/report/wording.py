"""Numbers as the report writes them."""

import math

from cellcache.datasets.slots import iso
from cellcache.units import format_bytes

MINUS = "\N{MINUS SIGN}"


def number(value: float) -> str:
    """Three significant digits, or a whole number."""
    whole = abs(value) >= 99.95 or value == int(value)
    return (f"{value:,.0f}" if whole else f"{value:#.3g}").replace("-", MINUS)


def counted(count: float, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,.0f} {noun}s"


def listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def percent(share: float) -> str:
    return f"{share:.1%}"


def small_percent(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.001 else percent(share)


def points(difference: float) -> str:
    """A difference of shares in percentage points, never rounded away to nothing."""
    size = abs(difference) * 100
    text = f"{size:.1f}" if size >= 0.095 or not size else f"{size:.1g}"
    return MINUS + text if difference < 0 else text


def change(share: float) -> str:
    """A relative change, such as `+4.0%`."""
    return f"{signed(points(share))}%"


def likelier(nats: float) -> str:
    """A fall in log loss, as the change in the chance that the forecast gives each request."""
    return change(round(math.expm1(nats), 4))


def more_or_less(ours: float, theirs: float) -> str:
    """Such as `12.0% less`, for `than` to follow."""
    if not theirs:
        return f"{size(ours)} more"
    return f"{small_percent(abs(ours / theirs - 1))} {'more' if ours > theirs else 'less'}"


def origin_traffic(ours: float, theirs: float) -> str:
    """Such as `12.0% more origin traffic`, or `4.6 times the origin traffic`."""
    if abs(ours - theirs) <= 0.001 * theirs:
        return "the same origin traffic"
    if ours >= 2 * theirs > 0:
        return f"{ours / theirs:,.1f} times the origin traffic"
    return f"{more_or_less(ours, theirs)} origin traffic"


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
