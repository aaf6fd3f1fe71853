import numpy as np
import pytest

from cellcache.errors import InputError

T = 1_700_000_000


def column(name, values, separator=","):
    """A table with the given column, and sound times and items."""
    rows = [(T + n, "a", f'"{value}"') for n, value in enumerate(values)]
    return "\n".join(separator.join(map(str, row)) for row in [("time", "item", name), *rows])


def times(values):
    return "item;time\n" + "".join(f"a;{value}\n" for value in values)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("size", ["1,234", "12"], [1234, 12]),
        ("size", ["1.234.567", "1.234"], [1234567, 1234]),
        ("size", ["1\u00a0234", "1'000", "2e3", "7.0"], [1234, 1000, 2000, 7]),
        ("size", ["1.5 GB", "2MiB", "3 kb", "", "n/a"], [1.5e9, 2 << 20, 3000, -1, -1]),
        ("Size (MB)", ["1,5", "2"], [1.5e6, 2e6]),
        ("size", ["1.200E+03"], [1200]),
        ("size_kib", ["1", "2"], [1024, 2048]),
        ("rating", ["4.125", "\uff13", "\u22121"], [4.125, 3, -1]),
        ("rating", ["4,125", "0,5"], [4.125, 0.5]),
        ("rating", ["NaN", "", "2"], [np.nan, np.nan, 2]),
    ],
)
def test_numbers(name, values, expected, read):
    rows = read(column(name, values)).rows
    np.testing.assert_array_equal(rows.rating if name == "rating" else rows.size, expected)


@pytest.mark.parametrize(
    ("name", "value", "separator"),
    [
        ("rating", "4,125", ","),
        ("rating", "4.125", ";"),
        ("size", "1.234", ","),
        ("size", "1,234 MB", ","),
    ],
)
def test_a_doubtful_mark_needs_the_parameter(name, value, separator, read):
    table = column(name, ["3", value], separator)
    with pytest.raises(InputError, match=r"line 3.*reading\.decimal"):
        read(table)
    assert len(read(table, decimal="comma").rows) == 2


@pytest.mark.parametrize(
    ("name", "value"),
    [("rating", x) for x in ("inf", "1e999", "#DIV/0!", "about 3", "1.2.3")]
    + [("size", x) for x in ("-5", "inf", "1.5", "3 Mb", "3 cats")],
)
def test_unreadable_values_are_shown_by_line(name, value, read):
    found = read(column(name, ["1", value, "2"]))
    assert found.tallies[0].malformed == [(3, f"the {name} cannot be read")]


def test_a_size_beyond_the_limit_is_shown_by_line(read):
    found = read(column("size", ["1", "9" * 19, "2"]))
    assert found.tallies[0].malformed == [(3, "the size is over 1 PB")]


@pytest.mark.parametrize(
    "value", ["", "0", "170000000", "inf", "nan", "9" * 25, "soon", "2024-02-30"]
)
def test_impossible_times_are_malformed(value, read):
    found = read(times([T, T + 1, value, T + 2]))
    assert found.rows.time.tolist() == [T, T + 1, T + 2]
    assert found.tallies[0].malformed == [(4, "the time cannot be read")]


@pytest.mark.parametrize(
    ("values", "reading", "expected"),
    [
        (["0", "2,5"], {}, [0, 2.5]),
        (["0", "2500"], {"time_unit": "ms"}, [0, 2.5]),
        ([T, f"{T}500"], {}, [T, T + 0.5]),
        (["20240313", "20240314"], {}, [1710288000, 1710374400]),
        (["45364,84375"], {"time_unit": "excel"}, [1710360900]),
        (["24-03-13"], {"date_order": "ymd"}, [1710288000]),
        (["13.03.2024"], {}, [1710288000]),
        (["03/03/2024"], {}, [1709424000]),
        (["2024-03-13 12:15 am", "2024-03-13 12:15 pm"], {}, [1710288900, 1710332100]),
        (
            ["2024-01-01 01:00", "2024-07-01 02:00"],
            {"timezone": "Europe/Berlin"},
            [1704067200, 1719792000],
        ),
        (
            ["1.1.2024 01:00", "2024-07-01T00:00Z"],
            {"timezone": "Europe/Berlin"},
            [1704067200, 1719792000],
        ),
    ],
)
def test_times(values, reading, expected, read):
    assert read(times(values), **reading).rows.time.tolist() == expected


@pytest.mark.parametrize(
    ("values", "parameter"),
    [
        (["45364,5"], "time_unit"),
        (["24-03-13"], "date_order"),
        (["13/03/2024", "03/13/2024"], "date_order"),
    ],
)
def test_doubtful_times_name_their_parameter(values, parameter, read):
    with pytest.raises(InputError, match=f"reading.{parameter}"):
        read(times(values))


def test_date_and_time_in_two_columns(read):
    assert read("Date,Time,Item\n13.03.2024,20:15,a\n").rows.time.tolist() == [1710360900]


def test_columns_by_name_and_number(read):
    table = f"wann,wer,was,user\n{T},u,a,other\n"
    with pytest.raises(InputError, match=r"'wann'.*reading\.columns\.time"):
        read(table)
    for columns in (
        {"time": "Wann", "user": "wer", "item": "was"},
        {"time": 1, "user": 2, "item": 3},
    ):
        found = read(table, columns=columns)
        assert (found.rows.user.tolist(), found.rows.item.tolist(), found.dropped) == (
            ["u"],
            ["a"],
            {},
        )
    assert read(table, columns={"time": 1, "item": 3, "user": "none"}).rows.user.tolist() == [
        "anonymous"
    ]
    assert read(
        f"{T} a 5\n{T} b 6\n", columns={"time": 1, "item": 2, "size": 3}
    ).rows.size.tolist() == [5, 6]
    with pytest.raises(InputError, match="no column 'who'"):
        read(f"time,item\n{T},a\n", columns={"user": "who"})


def test_a_column_named_twice_is_refused(read):
    with pytest.raises(InputError, match="two columns"):
        read(f"time,item,Item\n{T},a,b\n")


@pytest.mark.parametrize("second", ['"e', "e"])
def test_a_stray_quote_swallows_nothing(second, read):
    found = read(f'time,item\n{T},a\n{T},"b\n{T},c\n{T},d\n{T},{second}\n{T},f\n')
    assert set("acdf") <= set(found.rows.item.tolist())
    assert found.tallies[0].malformed[0][0] == 3


def test_line_numbers_count_every_line(read):
    found = read(f'Title\n\ntime,item,note\n{T},a,"x\ny"\n\n{T},b\n{T},c,\nlate,d,\n{T},e,\n')
    assert [line for line, _ in found.tallies[0].malformed] == [7, 9]


def test_a_table_of_urls_follows_the_rules_of_logs(read):
    lines = [("GET", 200, "/a"), ("POST", 200, "/a"), ("GET", 404, "/a"), ("get", 206, "/a?b")]
    table = "time,host,method,status,uri\n" + "".join(f"{T},h,{m},{s},{u}\n" for m, s, u in lines)
    found = read(table)
    assert found.rows.item.tolist() == ["h/a"]
    assert found.dropped == {"method": 1, "status": 1, "query": 1}


def test_json_keeps_long_ids_and_reads_nested_and_late_keys(read):
    first = f'{{"ts": {T}, "user": {{"id": 12345678901234567891}}, "item": 1.10}}'
    found = read(f'{first}\n[1]\n{{"TS": {T}, "item": "b", "rating": 2}}\n')
    assert found.rows.user.tolist() == ["12345678901234567891", "anonymous"]
    assert found.rows.item.tolist() == ["1.10", "b"]
    assert (found.rows.rating[1], found.dropped) == (2, {"malformed": 1})


def test_a_code_page_can_be_named(read):
    table = f"time,item\n{T},Фильм\n".encode("cp1251")
    assert read(table, encoding="cp1251").rows.item.tolist() == ["Фильм"]
    for encoding in ("utf-8", "auto"):
        with pytest.raises(InputError, match=r"reading\.encoding"):
            read(table, encoding=encoding)


def test_both_ways_of_saving_an_accent_are_one_id(read):
    assert len(read(f"time,item\n{T},\u00e9\n{T},e\u0301\n").rows.item.names) == 1


def test_a_duration_is_not_taken_for_the_time(read):
    with pytest.raises(InputError, match=r"reading\.columns\.time"):
        read("date,time,item\n2024-03-13,95,a\n")
