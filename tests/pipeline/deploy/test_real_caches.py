"""`warm` against Squid, nginx and Varnish. The origin's own count tells what they hold."""

import shutil
import subprocess

import pytest
from http_caches import (
    NGINX_PURGE_MODULE,
    SITE,
    Origin,
    nginx,
    reserved_port,
    serving,
    squid,
    varnish,
)
from warming import apply, statuses, url

EVERY_CACHE = pytest.mark.parametrize("start", [squid, nginx, varnish])


@EVERY_CACHE
def test_each_item_is_fetched_once_and_each_failure_is_named(start, origin, tmp_path):
    good = ["/a", "/empty/0.bin", "/large/300000.bin", "/caf%C3%A9?v=1", "/unsized/90000.bin"]
    bad = ["/secret/a", "/missing/a", "/moved/a", "/down/a", "/cut/a"]
    rows = [*good, *bad, ("cell1", url("/kept"), "keep"), ("cell1", url("/gone"), "keep")]
    with start(origin) as cache:
        cache.get("/kept")
        account = apply(tmp_path, rows, {"cell1": cache.entry()}, retries=0)
        for path in (*good, "/kept", "/gone"):
            cache.get(path)
            assert origin.fetches()[path] == 1
    assert statuses(account) == dict.fromkeys([*good, "/gone"], "filled") | {
        "/kept": "already held",
        "/secret/a": "not cacheable",
        "/missing/a": "refused",
        "/moved/a": "refused",
        "/down/a": "failed",
        "/cut/a": "failed",
    }
    assert "/elsewhere" not in origin.fetches()
    assert {host for _, host, _ in origin.requests} == {SITE}
    assert sum(s.fetched_bytes for s in account.steps if s.status == "filled") == 396_000
    for reason in ("Cache-Control: no-store", "HTTP 404", "not followed", "HTTP 503"):
        assert reason in account.summary()


@EVERY_CACHE
def test_evicted_items_are_purged(start, origin, tmp_path):
    if start is nginx and not NGINX_PURGE_MODULE.exists():
        pytest.skip("needs Debian's libnginx-mod-http-cache-purge")
    rows = [("cell1", url("/old"), "evict"), ("cell1", url("/absent"), "evict"), "/new"]
    with start(origin, **({"purge": True} if start is nginx else {})) as cache:
        cache.get("/old")
        account = apply(tmp_path, rows, {"cell1": cache.entry(purge=True)})
        cache.get("/old")
    assert statuses(account) == {"/old": "purged", "/absent": "purged", "/new": "filled"}
    assert origin.fetches() == {"/old": 2, "/new": 1}


@pytest.mark.parametrize("start", [squid, nginx])
def test_a_cache_that_takes_no_purges_is_still_complete(start, origin, tmp_path):
    with start(origin, purge=False) as cache:
        account = apply(tmp_path, [("cell1", url("/old"), "evict"), "/a"], {"cell1": cache.entry()})
    assert statuses(account) == {"/old": "not purged", "/a": "filled"}
    assert account.complete
    assert [method for method, _, _ in origin.requests] == ["GET"]


def test_a_template_and_the_users_own_headers(origin, tmp_path):
    with squid(origin) as cache:
        caches = {"cell1": cache.entry(headers={"accept-encoding": "identity"})}
        template = url("/varied/{item}.mp4")
        assert apply(tmp_path, [("cell1", "007", "fill")], caches, url_template=template).complete
        cache.get("/varied/007.mp4")  # http.client sends that same Accept-Encoding.
    assert origin.fetches() == {"/varied/007.mp4": 1}


def test_the_upper_tier_is_filled_first_and_feeds_the_lower(origin, tmp_path):
    paths = [f"/{n}" for n in range(12)]
    rows = [(cache, url(path), "fill") for cache in ("cell1", "macro") for path in paths]
    with squid(origin) as parent, squid(parent) as child:
        account = apply(tmp_path, rows, {"cell1": child.address, "macro": parent.address})
    assert account.counts() == {"filled": 24}  # After the child, the parent would have held them.
    assert origin.fetches() == dict.fromkeys(paths, 1)


def test_a_hit_in_the_parent_is_not_taken_for_one_in_the_child(origin, tmp_path):
    with nginx(origin) as parent, nginx(parent) as child:
        parent.get("/a")
        assert apply(tmp_path, ["/a"], {"cell1": child.entry()}).counts() == {"filled": 1}


def test_items_that_later_fills_push_out_are_lost(origin, tmp_path):
    paths = [f"/{n}/200000.bin" for n in range(8)]
    with squid(origin, memory="1 MB") as cache:
        account = apply(tmp_path, paths, {"cell1": cache.address}, concurrency=1)
        held = [path for path, status in statuses(account).items() if status == "filled"]
        fetched = origin.fetches()
        for path in held:
            cache.get(path)
    assert held
    assert account.counts().keys() == {"filled", "lost"}
    assert origin.fetches() == fetched
    assert fetched.total() <= len(paths) + 2  # Once Squid is full, the fills wait their turn.
    assert account.finished and not account.complete


def test_items_too_large_for_the_cache_or_the_plan(origin, tmp_path):
    with squid(origin) as cache:
        account = apply(tmp_path, ["/a/900000.bin", "/huge/a"], {"cell1": cache.address})
    assert statuses(account) == {"/a/900000.bin": "not cacheable", "/huge/a": "refused"}


@pytest.mark.parametrize("software", ["nginx", "squid"])
def test_a_cache_that_does_not_tell_its_hits_is_not_believed(software, origin, tmp_path):
    with nginx(origin, status_header=False) as cache:
        account = apply(tmp_path, ["/a", "/secret/a"], {"cell1": cache.entry(software=software)})
    assert account.counts() == {"unconfirmed": 2}


def test_varnish_is_not_taken_for_squid(origin, tmp_path):
    with varnish(origin) as cache, squid(cache) as in_front:
        caches = {"macro": cache.address, "cell1": in_front.entry(software="Squid")}
        account = apply(tmp_path, [("macro", url("/secret/a"), "fill"), "/a"], caches)
    assert statuses(account) == {"/secret/a": "unconfirmed", "/a": "filled"}


def test_a_reverse_proxy_must_have_the_sites_certificate(origin, tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    pem = tmp_path / "site.pem"
    options = f"req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN={SITE}"
    subprocess.run(["openssl", *options.split(), "-keyout", pem, "-out", pem], check=True)
    with nginx(origin, certificate=pem) as cache:
        caches = {"cell1": cache.entry(address=f"https://127.0.0.1:{cache.port}")}
        assert "not trusted" in apply(tmp_path, ["/a"], caches, retries=0).summary()
        monkeypatch.setenv("SSL_CERT_FILE", str(pem))
        assert apply(tmp_path, ["/a"], caches).complete


def test_a_passing_failure_is_retried_after_longer_and_longer_waits(origin, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(
        "cellcache.pipeline.deploy.limits.RateLimiter.sleep",
        lambda _, seconds: waits.append(seconds),
    )
    with nginx(origin) as cache:
        account = apply(tmp_path, ["/flaky/a"], {"cell1": cache.entry()})
    assert account.counts() == {"filled": 1}
    assert [wait for wait in waits if wait >= 0.5] == [0.5, 1.0]


def test_concurrency_is_limited(origin, tmp_path):
    with squid(origin) as cache:
        paths = [f"/counted/{n}" for n in range(20)]
        assert apply(tmp_path, paths, {"cell1": cache.address}, concurrency=3).complete
    assert 1 < origin.most_active <= 3


def test_bandwidth_is_limited(origin, tmp_path):
    paths = [f"/{n}/100000.bin" for n in range(20)]
    with squid(origin) as cache:
        options = {"bandwidth": "200kB/s", "window": "1s", "concurrency": 2}
        account = apply(tmp_path, paths, {"cell1": cache.address}, **options)
    assert account.stopped == "window"
    assert sum(step.fetched_bytes for step in account.steps) <= 210_000 + 2 * 65536


def test_only_the_named_cache_and_the_allowed_hosts_are_used(origin, tmp_path, monkeypatch):
    rows = ["/a", ("cell1", "http://other.example.net/a", "fill"), ("cell2", url("/b"), "fill")]
    with squid(origin) as cache, serving(Origin()) as bystander:
        for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{bystander.port}")
        account = apply(tmp_path, rows, {"cell1": cache.address})
    assert account.counts() == {"filled": 1, "skipped": 2}
    assert origin.requests == [("GET", SITE, "/a")]
    assert bystander.requests == []


def test_nothing_is_sent_outside_the_window(tmp_path):
    with reserved_port() as port:
        account = apply(tmp_path, ["/a"], {"cell1": f"127.0.0.1:{port}"}, window="0s")
    assert (account.stopped, account.counts()) == ("window", {"to do": 1})
