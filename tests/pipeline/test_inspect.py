"""`inspect` succeeds only if it could do all that it was asked, and is safe to print."""

import unicodedata
from pathlib import Path

import pytest
from commands import cli

NAMES = ["a\x1b[31m", "b\x07\x9b\x85", "c\u202e\u2028\u200f", "d\ne"]


@pytest.fixture
def log():
    rows = (f'{1700000000 + n},u{n % 4},"i{name}","{name}"\n' for n, name in enumerate(NAMES * 5))
    Path("log.csv").write_text("time,user,item,cell\n" + "".join(rows))
    return "log.csv"


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.parametrize(
    ("setting", "mapping", "cause"),
    [
        ("network.mapping=absent.csv", "", "not a file"),
        ("network.mapping=map.csv", "user,cell\nu0,a\nu0,b\n", "lines 2 and 3"),
        ("network.mapping=map.csv", "user,cell\nnobody,a\n", "covers none"),
        ("network.assign=site", "", "IRCache"),
        ("network.macros=9", "", "more than the 4 small cells"),
    ],
)
def test_cells_that_cannot_be_made_are_a_failure(setting, mapping, cause, flags, log):
    Path("map.csv").write_text(mapping)
    done = cli("inspect", log, "--set", setting, *flags)
    assert (done.status, done.out) == (2, "")
    assert cause in done.err


@pytest.mark.parametrize(
    "options",
    [[], ["--json"], ["--set", "network.macros={east: [d]}"], ["--set", "network.cells=9"]],
)
def test_no_control_character_is_printed(options, log):
    done = cli("inspect", log, *options)
    printed = done.out + done.err
    kinds = {unicodedata.category(character) for character in printed.replace("\n", "")}
    assert not kinds & {"Cc", "Cf", "Zl", "Zp"}
    assert "31m" in printed and "d\ne" not in printed


def test_a_number_of_cells_beside_named_ones_gets_a_warning(log):
    assert "network.cells has no effect" in cli("inspect", log, "--set", "network.cells=9").err
    assert not cli("inspect", log).err
