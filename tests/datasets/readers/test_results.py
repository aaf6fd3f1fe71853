"""The hits and misses that logs record."""

import pytest

import cellcache
from cellcache.pipeline.logs import describe

SQUID = "17000000{n:02}.000 5 10.0.0.1 {result}/200 90 GET http://a.example/{n} - HIER_NONE/- a/b"
COMMON = '10.0.0.1 - - [14/Nov/2023:22:13:{n:02} +0000] "GET /{n} HTTP/1.1" 200 90'
COMBINED = COMMON + ' "http://a.example/HIT" "Agent HIT"'
SQUID_RESULTS = (
    "TCP_HIT TCP_MEM_HIT TCP_REFRESH_UNMODIFIED TCP_HIT_ABORTED TCP_CF_HIT TCP_REFRESH_FAIL_OLD",
    "TCP_MISS TCP_REFRESH_MODIFIED TCP_CLIENT_REFRESH_MISS TCP_MISS_ABORTED TCP_SWAPFAIL_MISS",
    "NONE",
)
NGINX_RESULTS = ("HIT STALE UPDATING REVALIDATED hit", "MISS EXPIRED BYPASS pass", "- - WHITE")


@pytest.mark.parametrize(
    ("header", "line", "results", "reading"),
    [
        ("", SQUID, SQUID_RESULTS, {}),
        ("", COMBINED + " {result}:HIER_NONE", SQUID_RESULTS, {}),
        ("", COMMON + " {result}", NGINX_RESULTS, {}),
        ("", COMBINED + ' "{result}" 0.004 ', NGINX_RESULTS, {}),
        ("", COMBINED + ' rt=0.1 cs={result} "-"\r', NGINX_RESULTS, {}),
        ("", "17000000{n:02}|{result}|/{n}", NGINX_RESULTS, {"logformat": "%ts|%Ss|%rp"}),
        ("time,url,upstream_cache_status\n", "17000000{n:02},/{n},{result}", NGINX_RESULTS, {}),
        ("time,url,x-cache\n", '17000000{n:02},/{n},"MISS, {result} from a"', NGINX_RESULTS, {}),
        ("time,url,status\n", "17000000{n:02},/{n},{result}/200", SQUID_RESULTS, {}),
        ("", '{{"ts":17000000{n:02},"uri":"/{n}","cache_status":"{result}"}}', NGINX_RESULTS, {}),
    ],
)
def test_the_logged_hit_ratio(header, line, results, reading, tmp_path):
    hits, misses, others = (words.split() for words in results)
    lines = (line.format(n=n, result=word) for n, word in enumerate(hits + misses + others))
    (tmp_path / "log").write_bytes((header + "\n".join(lines) + "\n").encode())
    facts = cellcache.inspect(tmp_path / "log", overrides={"reading": reading})
    assert facts["requests"] == len(hits + misses + others)
    assert facts["logged_requests"] == len(hits + misses)
    assert facts["logged_hit_ratio"] == len(hits) / len(hits + misses)
    assert f"logged hits     {facts['logged_hit_ratio']:.1%}" in describe(facts)


def test_a_clients_own_words_are_no_result(tmp_path):
    (tmp_path / "log").write_text("".join(COMBINED.format(n=n) + "\n" for n in range(9)))
    facts = cellcache.inspect(tmp_path / "log")
    assert "logged_hit_ratio" not in facts and "logged" not in describe(facts)
