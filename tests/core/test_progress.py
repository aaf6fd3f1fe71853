import io
import itertools
import logging
import re
import sys

import pytest

from cellcache import progress


@pytest.fixture
def shown(monkeypatch):
    def work(steps, is_terminal):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", stream)
        handler = progress.log_to_stderr(logging.INFO)
        try:
            assert list(progress.progress(range(steps), "Work", steps)) == list(range(steps))
        finally:
            progress.log.removeHandler(handler)
        return stream.getvalue()

    return work


def test_an_hour_takes_a_few_plain_lines_in_a_log(shown, monkeypatch):
    monkeypatch.setattr(progress.time, "monotonic", itertools.count().__next__)
    lines = shown(3600, is_terminal=False).splitlines()
    assert lines[0] == "Work: 10 of 3,600, 59:50 left"
    assert 5 <= len(lines) <= 10


def test_a_slow_first_step_does_not_count_towards_the_time_left(shown, monkeypatch):
    clock = itertools.chain([0], itertools.count(20, 0.125))
    monkeypatch.setattr(progress.time, "monotonic", clock.__next__)
    assert shown(281, is_terminal=False) == "Work: 41 of 281, 00:30 left\n"


def test_a_terminal_gets_a_bar_with_the_time_left_once_work_is_long(shown, monkeypatch):
    assert not shown(5, is_terminal=True).strip()
    monkeypatch.setattr("tqdm.std.time", itertools.count().__next__)
    assert re.search(r"\rWork: +\d+%\|.*\| 25/50, \d\d:\d\d left", shown(50, is_terminal=True))
