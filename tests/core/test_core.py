import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellcache.errors import InputError
from cellcache.text import from_spreadsheet, printable, to_spreadsheet
from cellcache.units import parse_bytes, parse_seconds, resolve_bytes


@pytest.mark.parametrize(
    ("text", "count"),
    [("30GB", 30 * 10**9), ("0.5 GB", 5 * 10**8), ("2KiB", 2048), (7, 7), (1e9, 10**9)],
)
def test_sizes(text, count):
    assert parse_bytes(text) == count


@pytest.mark.parametrize("text", ["30Gb", "-1", "nan", "", "1e99PB", "5%", True])
def test_doubtful_sizes_are_refused(text):
    with pytest.raises(InputError, match="not a size"):
        parse_bytes(text)


def test_whole_percentages_are_exact():
    assert [resolve_bytes(f"{share}%", 100) for share in range(101)] == list(range(101))


def test_a_duration_needs_its_unit():
    assert parse_seconds("10min") == 600
    with pytest.raises(InputError, match="not a duration"):
        parse_seconds("10")


@settings(derandomize=True, database=None)
@given(st.text(alphabet="='+-@\ta1"))
def test_spreadsheet_cells_never_start_a_formula_and_come_back_whole(text):
    assert not to_spreadsheet(text).startswith(("=", "+", "-", "@", "\t"))
    assert from_spreadsheet(to_spreadsheet(text)) == text


def test_terminal_escapes_are_spelled_out():
    assert printable("Zoë\x1b[2J\x9b") == "Zoë\\x1b[2J\\x9b"
