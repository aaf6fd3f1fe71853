"""Stray dates in `run` and `update`, and the repair of runs that took them in."""

import re
import shlex
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, cli, contents
from traces import draw_requests, squid_lines

import cellcache
from cellcache.datasets.slots import iso

pytestmark = pytest.mark.usefixtures("plain_report")
STUCK = Path(__file__).parents[1] / "stored/stuck.zip"
DAY, YEAR_2099 = 86400, 4070908800
LINES = squid_lines(draw_requests(1600, web=True))
KEEPING = QUICK | {"update.keep": "30d"}


def time_of(line):
    return float(line.split()[0])


def dated(lines, start):
    """The same requests, from `start` on."""
    shift = start - time_of(lines[0])
    return [f"{time_of(line) + shift:.3f} {line.partition(' ')[2]}" for line in lines]


def write(name, lines):
    Path(name).write_text("".join(lines))
    return name


def times(run="run"):
    return pd.read_parquet(f"{run}/trace/requests.parquet").time.tolist()


def command_in(message):
    return shlex.split(re.findall(r"`cellcache (repair [^`]*)`", message)[-1])


@pytest.fixture
def run(plain_report):
    cellcache.run(write("old.log", LINES[:1200]), out="run", overrides=KEEPING)


STRAYS = {
    "2099": dated(LINES[:1], YEAR_2099),
    "40d": dated(LINES[:4], time_of(LINES[-1]) + 40 * DAY),
}


@pytest.mark.parametrize("strays", STRAYS.values(), ids=STRAYS)
def test_strays_change_nothing_in_a_run_or_its_updates(strays, run, caplog):
    log = write("a.log", [*LINES[:600], *strays, *LINES[600:1200]])
    cellcache.run(log, out="strayed", overrides=KEEPING)
    assert contents(Path("strayed/trace")) == contents(Path("run/trace"))
    assert f"Set aside {len(strays)} request" in caplog.text
    night = write("night.log", [*LINES[1200:1300], *strays, *LINES[1300:1400]])
    done = cli("update", night, "--out", "run")
    assert done.status == 0
    assert f"{iso(time_of(strays[0]))} {strays[0].split()[6]}" in done.err
    again = cellcache.update(night, out="run")
    assert (again["added"], again["dropped_stray"]) == (0, len(strays))
    cellcache.update(write("next.log", LINES[1400:]), out="run")
    assert times() == list(map(time_of, LINES))


def test_a_real_pause_of_weeks_works(run):
    later = dated(LINES[1200:], time_of(LINES[1200]) + 21 * DAY)
    assert cellcache.update(write("a.log", later[:60]), out="run")["added"] == 60
    assert cellcache.update(write("b.log", later[60:]), out="run")["added"] == 340
    oldest = time_of(later[-1]) - 30 * DAY
    assert times() == [x for x in map(time_of, LINES[:1200] + later) if x >= oldest]


@pytest.mark.parametrize(
    "lines", [*STRAYS.values(), dated(LINES[:50], time_of(LINES[0]) - 90 * DAY)]
)
def test_an_update_that_can_use_none_of_its_log_fails(lines, run):
    before = contents(Path("run"))
    done = cli("update", write("a.log", lines), "--out", "run")
    assert done.status == 2
    assert f"Nothing was added: {len(lines)} request" in done.err
    assert "repair" not in done.err
    assert contents(Path("run")) == before


def test_a_sound_run_needs_no_repair(run):
    before = contents(Path("run"))
    assert cellcache.repair(out="run")["redated"] == 0
    assert cli("repair", "--out", "run", "--after", "2001-01-01").status == 2
    assert contents(Path("run")) == before


def test_a_wrong_clock_that_passed_for_a_pause_is_repaired_from_a_date(run):
    wrong = dated(LINES[1200:1400], time_of(LINES[1200]) + 100 * DAY)
    cellcache.update(write("wrong.log", wrong), out="run")
    done = cli("update", write("right.log", LINES[1400:]), "--out", "run")
    assert done.status == 2 and "--after" in done.err
    assert cli(*command_in(done.err)).status == 0
    assert cellcache.update("right.log", out="run")["added"] == 200


@pytest.mark.parametrize(("name", "redated"), [("first", 1), ("erased", 3), ("served", 81)])
def test_the_named_command_repairs_a_run_that_a_release_left_stuck(name, redated):
    """By a date in its first log, by three that expired all else, and by one that `serve` read."""
    with zipfile.ZipFile(STUCK) as archive:
        archive.extractall()
    shutil.copytree(name, "tried")
    said = cli("update", "later.log", "--out", "tried").err.replace("tried", name)
    done = cli(*command_in(said))
    assert done.status == 0
    assert f"{redated} request" in done.err
    later = list(map(time_of, Path("later.log").read_text().splitlines()))
    assert max(times(name)) <= later[0]
    if name == "erased":  # Its history comes back from the logs.
        assert cellcache.update("whole.log", out=name)["requests"] >= 600
    done = cli("update", "later.log", "--out", name)
    assert done.status == 0 and "stuck" not in done.err
    assert times(name)[-len(later) :] == later


def test_serve_refuses_a_run_that_is_stuck_in_the_future():
    with zipfile.ZipFile(STUCK) as archive:
        archive.extractall()
    done = cli("serve", "served", "--follow", "later.log", "--dry-run", "--once", "--metrics=none")
    assert done.status == 2
    assert command_in(done.err)
