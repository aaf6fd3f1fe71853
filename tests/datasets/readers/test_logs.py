import random

import pytest

from cellcache.errors import InputError

NATIVE = "1700000000.120 3 10.0.0.1 TCP_MISS/200 52 GET http://a.example/x - HIER_NONE/- a/b\n"
COMMON = '10.0.0.1 - - [14/Nov/2023:22:13:20 +0000] "GET /x HTTP/1.1" 200 52\n'


def test_rules_are_parameters(read):
    log = (
        NATIVE
        + NATIVE.replace("GET", "HEAD")
        + NATIVE.replace("/200", "/304")
        + NATIVE.replace("/x", "/cgi-bin/x")
    )
    assert read(log).dropped == {"method": 1, "status": 1, "query": 1}
    assert len(read(log, methods=[], statuses=[], skip_urls=[]).rows) == 4
    assert len(read(log, methods="head").rows) == 1


def test_many_urls_agree_with_python(read):
    chance = random.Random(0)
    pool = ["/" + "".join(chance.choices("abc-", k=chance.randrange(100))) for _ in range(9000)]
    urls = chance.choices(pool, k=35_000)
    found = read(
        "".join(NATIVE.replace("http://a.example/x", url) for url in urls), skip_urls=["a-bc-"]
    )
    kept = [url for url in urls if "a-bc-" not in url]
    assert found.rows.item.tolist() == kept
    assert found.rows.item.names.to_pylist() == list(dict.fromkeys(kept))


@pytest.mark.parametrize("line", [NATIVE, COMMON])
def test_a_line_cut_before_its_last_needed_field_is_malformed(line, read):
    cuts = range(1, line.index("/- ") + 2 if line is NATIVE else line.index(" 52") + 2)
    found = read(line + "".join(line[:cut] + "\n" for cut in cuts), max_malformed="100%")
    assert (len(found.rows), found.dropped) == (1, {"malformed": len(cuts)})


@pytest.mark.parametrize(
    "line",
    [
        NATIVE[5:],
        NATIVE[:60] + NATIVE,
        NATIVE.replace(" 52", " 5x"),
        COMMON.replace("14/Nov", "31/Nov"),
    ],
)
def test_broken_lines_are_malformed(line, read):
    assert [at for at, _ in read(NATIVE + line + NATIVE).tallies[0].malformed] == [2]


def test_a_format_may_change_within_a_file(read):
    log = "\0" * 99 + NATIVE + "# rotated\n" + COMMON + "Nov 14 22:13:20 host squid: " + NATIVE
    assert (len(read(log).rows), read(log).dropped) == (3, {})
    assert read(log, format="squid").dropped == {"malformed": 1}


def test_odd_requests_of_a_web_server(read):
    requests = ["GET /a b HTTP/1.1", "-", "", "\\x16\\x03", 'GET /\\"q HTTP/1.1']
    found = read("".join(COMMON.replace("GET /x HTTP/1.1", x).replace("52", "-") for x in requests))
    assert (found.rows.item.tolist(), found.dropped) == (["/a b", '/\\"q'], {"method": 3})


def test_virtual_hosts_keep_their_paths_apart(read):
    found = read(f"a.example:80 {COMMON}b.example:443 {COMMON}")
    assert found.rows.item.tolist() == ["a.example/x", "b.example/x"]
    assert found.rows.user.tolist() == ["10.0.0.1"] * 2


def test_milliseconds_need_no_padding(read):
    assert read("1700000000.5 /a\n", logformat="%ts.%tu %ru").rows.time[0] == 1700000000.005


@pytest.mark.parametrize(
    ("logformat", "message"),
    [
        ("%>a %ru", "needs a time"),
        ("%ts%ru", "nothing between"),
        ("[%ts] %ru", "line 1"),
        ("%{%H}tl %ru", "no year"),
    ],
)
def test_an_unusable_logformat_is_refused(logformat, message, read):
    with pytest.raises(InputError, match=message):
        read(NATIVE, logformat=logformat)


def test_too_many_malformed_lines_stop_the_run(read):
    log = NATIVE * 180 + "junk\n" * 20
    with pytest.raises(InputError, match=r"20 of 200 .*line 181.*reading\.max_malformed"):
        read(log)
    assert len(read(log, max_malformed="10%").rows) == 180
    with pytest.raises(InputError, match="1 of 181"):
        read(NATIVE * 180 + "junk\n", max_malformed="0%")
