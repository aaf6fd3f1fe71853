"""Settings of servers and origins under which a fill or a purge is not what it seems."""

from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from http.client import HTTPMessage
from types import SimpleNamespace

import pytest
from http_caches import NGINX_PURGE_MODULE, SITE, nginx, squid, varnish
from warming import apply, statuses, url, write_plan

from cellcache.pipeline.cli.main import main
from cellcache.pipeline.deploy.connection import Connection, RetryableError
from cellcache.pipeline.deploy.replies import raise_if_passing

BROWSER, FILM = "gzip, deflate, br", "/ranged/50000.bin"
PURGING = pytest.mark.skipif(not NGINX_PURGE_MODULE.exists(), reason="needs nginx's purge module")


def evict(path):
    return "cell1", url(path), "evict"


def test_an_item_whose_ends_are_cached_gets_its_other_slices(origin, tmp_path):
    with nginx(origin, more="slice 1k; proxy_cache_valid 206 1h;") as cache:
        for ends in ("bytes=0-0", "bytes=-1"):
            cache.get(FILM, Range=ends)
        account = apply(tmp_path, [FILM], {"cell1": cache.entry()})
        assert statuses(account) == {FILM: "filled"} and origin.fetches()[FILM] == 49
        assert len(cache.get(FILM)) == 50000 and origin.fetches()[FILM] == 49


def test_an_item_in_one_piece_is_not_read_again(origin, tmp_path):
    with nginx(origin) as cache:
        cache.get(FILM)
        account = apply(tmp_path, [FILM], {"cell1": cache.entry()})
    assert (account.counts(), account.steps[0].fetched_bytes) == ({"already held": 1}, 0)


@PURGING
def test_every_slice_is_purged(origin, tmp_path):
    with nginx(origin, purge=True, more="slice 1k;") as cache:
        cache.get(FILM)
        account = apply(tmp_path, [evict(FILM)], {"cell1": cache.entry(purge=True)})
        cache.get(FILM)
    assert statuses(account) == {FILM: "purged"} and origin.fetches()[FILM] == 2 * 49


@PURGING
def test_a_purge_that_may_have_left_slices_is_not_called_done(origin, tmp_path):
    rows = [evict("/ranged/a/5000.bin"), FILM]
    with nginx(origin, purge=True, more="slice 1k;") as cache:
        account = apply(tmp_path, rows, {"cell1": cache.entry(purge=True)})
        assert account.steps[0].status == "not purged"
        account = apply(tmp_path, rows, {"cell1": cache.entry(purge=True, slice="1KiB")})
        assert account.steps[0].status == "purged"


def test_nginxs_inactive_time_is_held_against_the_slot(tmp_path, caplog):
    for inactive, is_short in (({}, True), ({"inactive": "2h"}, True), ({"inactive": "3d"}, False)):
        caplog.clear()
        entry = {"address": "127.0.0.1:9", "software": "nginx", **inactive}
        apply(tmp_path, ["/a"], {"cell1": entry}, dry_run=True)
        assert ("Raise `inactive`" in caplog.text) == is_short


def test_https_is_not_filled_into_a_squid_that_tunnels(tmp_path):
    rows = [("cell1", f"https://{SITE}/a", "fill")]
    account = apply(tmp_path, rows, {"cell1": "127.0.0.1:9"})
    assert account.counts() == {"skipped": 1} and not account.complete
    entry = {"address": "127.0.0.1:9", "decrypts": True}
    assert apply(tmp_path, rows, {"cell1": entry}, dry_run=True).counts() == {"to do": 1}


@pytest.mark.parametrize("start", [squid, nginx, varnish])
def test_a_fill_is_called_done_only_if_browsers_hit(start, origin, tmp_path):
    with start(origin) as cache:
        for _ in range(2):
            account = apply(tmp_path, ["/varied/a"], {"cell1": cache.entry()})
            assert account.counts().keys() <= (
                {"filled", "already held"} if start is varnish else {"one variant"}
            )
        entry = cache.entry(accept_encodings=[BROWSER, "gzip"])
        assert apply(tmp_path, ["/varied/b", "/plain"], {"cell1": entry}).complete
        fetched = origin.fetches()
        for encoding in (BROWSER, "gzip"):
            cache.get("/varied/b", Accept_Encoding=encoding)
        if start is varnish:
            cache.get("/varied/a", Accept_Encoding=BROWSER)
    assert origin.fetches() == fetched and fetched["/plain"] == 1


@PURGING
@pytest.mark.parametrize("start", [squid, nginx])
def test_a_purged_variant_does_not_come_back(start, origin, tmp_path):
    with start(origin, purge=True) as cache:
        caches = {"cell1": cache.entry(purge=True)}
        cache.get("/varied/a", Accept_Encoding=BROWSER)
        assert apply(tmp_path, [evict("/varied/a")], caches).counts() == {"purged": 1}
        for _ in range(2):
            cache.get("/varied/a")
            cache.get("/varied/a", Accept_Encoding=BROWSER)
            account = apply(tmp_path, [evict("/varied/a")], caches)
            if start is squid:
                assert "Squid purges one variant" in account.summary()
                break
    assert origin.fetches() == {"/varied/a": 3 if start is squid else 5}


@pytest.mark.parametrize(
    ("uses", "entry", "status"),
    [(3, {}, "filled"), (9, {}, "not kept"), (9, {"min_uses": 9}, "filled")],
)
def test_nginx_with_min_uses(uses, entry, status, origin, tmp_path):
    with nginx(origin, more=f"proxy_cache_min_uses {uses};") as cache:
        assert apply(tmp_path, ["/a"], {"cell1": cache.entry(**entry)}).counts() == {status: 1}


def test_squids_size_limit_is_named(origin, tmp_path):
    with squid(origin) as cache:
        account = apply(tmp_path, ["/a/600000.bin"], {"cell1": cache.entry()})
    assert "maximum_object_size_in_memory" in account.summary()
    assert origin.fetches().total() == 1


def test_checks_do_not_read_an_item_that_has_no_ranges(origin, tmp_path, monkeypatch):
    read, body = [], Connection.body
    monkeypatch.setattr(
        Connection, "body", lambda *given: (read.append(n) or n for n in body(*given))
    )
    with nginx(origin) as cache:
        assert apply(tmp_path, ["/a/3000000.bin"], {"cell1": cache.entry()}).complete
    assert sum(read) == 3_000_000


@pytest.mark.parametrize(("asked", "wait"), [(7, 7), (-7, 0), (3600, 60), ("soon", 0), ("12", 12)])
def test_retry_after_may_be_a_date(asked, wait):
    now, headers = datetime(2020, 1, 1, tzinfo=UTC), HTTPMessage()
    headers["Date"] = format_datetime(now, usegmt=True)
    is_date = isinstance(asked, int)
    headers["Retry-After"] = (
        format_datetime(now + timedelta(seconds=asked), usegmt=True) if is_date else asked
    )
    with pytest.raises(RetryableError) as raised:
        raise_if_passing(SimpleNamespace(status=503, getheader=headers.get))
    assert raised.value.retry_after == wait


@pytest.mark.parametrize("start", [squid, nginx, varnish])
def test_items_with_a_host_and_logged_bytes_are_hits_for_their_users(start, origin, tmp_path):
    items = [f"{SITE}/a", rf"{SITE}/caf\xC3\xA9", "elsewhere.example/a", rf"{SITE}/b\x0D\x0A"]
    with start(origin) as cache:
        rows = [("cell1", item, "fill") for item in items]
        account = apply(tmp_path, rows, {"cell1": cache.entry()}, url_template="http://{item}")
        cache.get("/a")
        cache.get("/caf\xc3\xa9")
    assert [step.status for step in account.steps] == ["filled", "filled", "skipped", "skipped"]
    assert len(origin.requests) == 2


def test_a_dry_run_estimates_the_bytes(tmp_path, capsys):
    rows = ["/a", "/b", ("cell1", url("/c"), "keep"), ("cell1", url("/d"), "admit"), evict("/e")]
    with pytest.raises(SystemExit, match="0"):
        main(["warm", str(write_plan(tmp_path, rows)), "--allow-host", SITE, "--dry-run"])
    assert "To fetch: 4 kB, or up to 6 kB if the caches are empty." in capsys.readouterr().out
