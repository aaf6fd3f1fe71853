import numpy as np
import pytest

from cellcache.errors import InputError
from cellcache.placement import problem_file
from cellcache.placement.problem_file import ProblemFile


def file_of(**keys):
    return ProblemFile(keys, ["sizes", "rates", "links", "count", "on", "groups"])


def test_arrays_share_their_axes_and_may_hold_nulls():
    file = file_of(sizes=[1, 2.5], rates=np.eye(2), links=[[0.0, None]], note="ignored")
    assert file.array("sizes", "files").tolist() == [1, 2.5]
    assert file.array("rates", "files", "files").tolist() == [[1, 0], [0, 1]]
    assert file.array("links", "cells", "files", null=np.inf).tolist() == [[0, np.inf]]
    assert file.lengths == {"files": 2, "cells": 1}


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ([[1, 2], [3]], r"rates\[1\] has 1 entries; give one for each of the 2 files"),
        ([1, 2], r"rates\[0\] is 1; write a list"),
        ([[[1]]], r"rates\[0\]\[0\] is \[1\]; write a number"),
        ([], "rates is empty"),
        ([[1.0, -2.0]], r"rates\[0\]\[1\] is -2.0"),
        ([[float("nan")]], "is nan"),
        ([[float("inf")]], "is inf"),
        ([[10**400]], "up to 1e"),
        ([["1"]], "without quotes"),
        ([[True]], "is True"),
        ([[None]], "is null"),
        ("\x1b[2J", r"\\x1b"),
    ],
)
def test_a_bad_value_is_named_by_its_place(rates, message):
    with pytest.raises(InputError, match=message):
        file_of(rates=rates).array("rates", "cells", "files")


def test_keys():
    with pytest.raises(InputError, match="Did you mean 'sizes'"):
        file_of(size=[1])
    with pytest.raises(InputError, match="needs a value for the key 'sizes'"):
        file_of().array("sizes", "files")
    with pytest.raises(InputError, match="under its key 'input'"):
        file_of(input={})
    with pytest.raises(InputError, match="one JSON object"):
        ProblemFile([], [])


def test_scalars_and_ragged_lists():
    file = file_of(count=3.0, on=True, sizes=[1, 1], groups=[[1, 0], []], rates=[[1], [2, 3]])
    file.array("sizes", "cells")
    assert (file.integer("count"), file.flag("on"), file.number("links", 7)) == (3, True, 7)
    assert file.index_lists("groups", "groups", "cells") == [[1, 0], []]
    assert [row.tolist() for row in file.number_lists("rates", "cells")] == [[1], [2, 3]]
    with pytest.raises(InputError, match=r"rates\[1\]\[0\] is 2"):
        file.index_lists("rates", "cells", "cells")
    with pytest.raises(InputError, match="whole number"):
        file_of(count=1.5).integer("count")
    with pytest.raises(InputError, match="above 0"):
        file_of(count=0).number("count", positive=True)
    with pytest.raises(InputError, match="true or false"):
        file_of(on="yes").flag("on")


def test_size_limit(monkeypatch):
    monkeypatch.setattr(problem_file, "MOST_VALUES", 3)
    with pytest.raises(InputError, match="over 3 numbers"):
        file_of(rates=[[1, 1], [1, 1]]).array("rates", "cells", "files")
