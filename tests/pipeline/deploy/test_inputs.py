"""Plans, address files, URLs and limits, with no cache involved."""

import json
from datetime import datetime
from urllib.parse import urlsplit

import pandas as pd
import pytest
from http_caches import SITE, reserved_port
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner
from warming import url, write_caches, write_plan

import cellcache
from cellcache.errors import InputError
from cellcache.pipeline.cli.deploy import commands
from cellcache.pipeline.deploy.caches import read_caches
from cellcache.pipeline.deploy.limits import parse_bandwidth, seconds_left
from cellcache.pipeline.deploy.urls import AllowedUrls, UnfitItem
from cellcache.pipeline.deploy.warm import warm
from cellcache.pipeline.runs.plan_file import read_plan
from cellcache.pipeline.runs.rule_terms import RuleTerms

RULES = AllowedUrls([SITE, "*.cdn.example.org", "example.org:8080"], url("/films/{item}.mp4"))
HEADER = "cache,item,fraction,size,action\n"


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        (url("/a%20b?c=d#e"), url("/a%20b?c=d")),
        (url(""), url("/")),
        (url("/café au lait"), url("/caf%C3%A9%20au%20lait")),
        ("HTTPS://a.b.CDN.example.org:443/x", "https://a.b.CDN.example.org:443/x"),
        ("http://example.org:8080/x", "http://example.org:8080/x"),
        ("007", url("/films/007.mp4")),
        ("a b?#%", url("/films/a%20b%3F%23%25.mp4")),
        ("/a%20b", url("/films/a%20b.mp4")),
    ],
)
def test_items_become_urls(item, expected):
    assert str(RULES.url_of(item)) == expected


@pytest.mark.parametrize(
    "item",
    [
        *("http://example.net/", "http://cdn.example.org/", "http://xcdn.example.org/"),
        *("http://example.org/", url(":22/"), url(".example.net/"), url("@example.net/")),
        *(f"http://user@{SITE}/", f"ftp://{SITE}/", url("\\@example.net/"), url("/a\r\nB: c")),
        *("../private", "/a/%2e%2e/b", "a/..", url(":\u0668\u0660/")),
    ],
)
def test_unfit_items(item):
    with pytest.raises(UnfitItem):
        RULES.url_of(item)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(["http://", SITE, "example.net", *"/\\@:#?.% \n\té", "80"])))
def test_whatever_passes_is_on_the_allowed_host(parts):
    try:
        found = str(AllowedUrls([SITE], url("{item}")).url_of("".join(parts)))
    except UnfitItem:
        return
    parsed = urlsplit(found)
    assert (parsed.hostname.rstrip("."), parsed.port or 80, parsed.username) == (SITE, 80, None)
    assert found.isascii() and found.isprintable() and " " not in found


@pytest.mark.parametrize(
    ("window", "now", "hours"),
    [
        *(("01:00-05:30", "02:00", 3.5), ("01:00-05:30", "05:30", 0), ("1:00-5:30", "00:59", 0)),
        *(("23:00-05:00", "23:00", 6), ("23:00-05:00", "04:00", 1), ("23:00-05:00", "12:00", 0)),
        ("90min", "12:00", 1.5),
    ],
)
def test_windows(window, now, hours):
    assert seconds_left(window, datetime.fromisoformat(f"2024-01-10 {now}")) == hours * 3600


def test_bits_are_not_bytes():
    assert parse_bandwidth("80Mbit/s") == parse_bandwidth("10 MB/s") == 1e7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"allow_hosts": []}, "--allow-host"),
        ({"allow_hosts": "*"}, "is not a host"),
        ({"allow_hosts": url("/")}, "no scheme or path"),
        ({"url_template": url("/a")}, "has no {item}"),
        ({"url_template": "http://example.net/{item}"}, "not on the list"),
        ({"bandwidth": "10Mb/s"}, "80Mbit/s"),
        ({"window": "05:30"}, "01:00-05:30"),
        ({"timeout": "0s"}, "timeout"),
        ({"concurrency": 0}, "concurrency"),
        ({"retries": -1}, "retries"),
        ({"dry_run": False}, "--caches"),
    ],
)
def test_bad_options(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        warm(write_plan(tmp_path, ["/a"]), **{"allow_hosts": SITE, "dry_run": True} | options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no cache"),
        ("a: http://host:99999", "cache a, key address"),
        ("a: http://host/path", "host and port alone"),
        ("a: {adress: host}", "Did you mean 'address'"),
        ("a: {address: host, software: apache}", "'squid', 'nginx' or 'varnish'"),
        ("a: {address: host, headers: {host: x}}", "sets host itself"),
        ("a: host\na: other", "line 2"),
    ],
)
def test_bad_address_files(text, message, tmp_path):
    (tmp_path / "caches.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_caches(tmp_path / "caches.yaml")


def test_a_plan_that_a_spreadsheet_has_saved(tmp_path):
    rows = [("cell1", "=1+1", "fill"), ("macro", "007", "keep", 0.125), ("macro", "é", "evict")]
    expected = read_plan(write_plan(tmp_path, rows))
    assert expected["item"].tolist() == ["=1+1", "007", "é"]
    saved = "Cache;Item;Fraction;Size;Action\ncell1;'=1+1;1;2000;Fill\n\n"
    saved += "macro;007;0,125;2 000;keep\nmacro;é;0;2E+03;evict\n;;;;\n"
    (tmp_path / "saved.csv").write_text(saved, encoding="utf-16")
    assert read_plan(tmp_path / "saved.csv").equals(expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        *(("a,,1,5,fill", "no item"), ("a,y,1,5,hold", "action"), ("a,y,2,5,fill", "0 to 1")),
        *(("a,y,1,big,fill", "size"), ("a,y,1,5,evict", "evicts"), ("a,x,1,5,keep", "repeats")),
        ("a,y,1", ""),
    ],
)
def test_bad_rows_are_named(row, message, tmp_path):
    (tmp_path / "plan.csv").write_text(f"{HEADER}a,x,1,5,fill\n{row}\n")
    with pytest.raises(InputError, match=f"line 3.*{message}"):
        read_plan(tmp_path / "plan.csv")


def test_a_doubtful_size_has_a_remedy_that_needs_no_parameter(tmp_path):
    (tmp_path / "plan.csv").write_text("cache,item,fraction,size,action\ncell1,a,1,1.280,fill\n")
    with pytest.raises(InputError, match=r"thousands\. Write the sizes as plain digits"):
        read_plan(tmp_path / "plan.csv")


def test_an_empty_plan_is_complete(tmp_path):
    with reserved_port() as port:
        caches = write_caches(tmp_path, cell1=f"127.0.0.1:{port}")
        assert warm(write_plan(tmp_path, []), caches=caches, allow_hosts=SITE).complete


def test_a_dry_run_lists_the_steps_in_order_and_touches_nothing(tmp_path, journals):
    rows = ["/rare", "/wanted", ("cell1", url("/old"), "evict"), ("north", url("/a"), "keep")]
    write_plan(tmp_path / "next", [*rows, ("cell1", url("/coded"), "fill", 0.5)])
    tiers = [{"name": "north", "tier": "macro"}, {"name": "cell1", "tier": "small"}]
    (tmp_path / "network.json").write_text(json.dumps({"caches": tiers}))
    forecast = pd.DataFrame({"item": [url("/rare"), url("/wanted")], "expected_requests": [1, 9]})
    forecast.to_parquet(tmp_path / "next" / "forecast.parquet")
    with reserved_port() as port:
        caches = write_caches(tmp_path, cell1=f"127.0.0.1:{port}", north=f"127.0.0.1:{port}")
        options = ["--caches", caches, "--allow-host", SITE, "--dry-run", "--export", journals]
        result = CliRunner().invoke(commands, list(map(str, ["warm", tmp_path, *options])))
    assert result.exit_code == 0
    assert [line.split() for line in result.stdout.splitlines()[:4]] == [
        ["hold", "north", url("/a")],
        ["purge", "cell1", url("/old")],
        ["hold", "cell1", url("/wanted")],
        ["hold", "cell1", url("/rare")],
    ]
    assert "1 skipped: a coded fraction" in result.stdout
    assert not journals.exists()


def test_exported_lists(tmp_path):
    rows = ["/a", ("cell1", url("/b"), "keep"), ("../up", url("/c"), "evict")]
    plan = write_plan(tmp_path, [*rows, ("cell1", "http://example.net/", "fill")])
    warm(plan, allow_hosts=SITE, export=tmp_path / "out")
    written = {f"{p.parent.name}/{p.name}": p.read_text() for p in tmp_path.rglob("*.txt")}
    assert written == {
        "hold/cell1.txt": f"{url('/a')}\n{url('/b')}\n",
        "purge/cell1.txt": "",
        "hold/..%2Fup.txt": "",
        "purge/..%2Fup.txt": f"{url('/c')}\n",
    }


@pytest.mark.parametrize(
    ("rows", "status"), [([], 0), (["/a"], 1), ([("cell1", "\x1b[2J", "fill")], 3)]
)
def test_exit_status(rows, status, tmp_path):
    with reserved_port() as port:
        caches = write_caches(tmp_path, cell1=f"127.0.0.1:{port}")
        arguments = [write_plan(tmp_path, rows), "--caches", caches, "--allow-host", SITE]
        result = CliRunner().invoke(commands, ["warm", *map(str, arguments), "--retries", "0"])
    assert result.exit_code == status
    assert "\x1b" not in result.stdout


def test_items_without_their_tokens_come_with_a_warning(tmp_path, caplog):
    (tmp_path / "plan.csv").write_text(
        "cache,item,fraction,size,action\ncell1,http://a.test/x,1,9,fill\n"
    )
    RuleTerms(ignore_query=["token"]).write(tmp_path)
    cellcache.warm(tmp_path / "plan.csv", allow_hosts="a.test", dry_run=True)
    assert "cannot sign a URL" in caplog.text
