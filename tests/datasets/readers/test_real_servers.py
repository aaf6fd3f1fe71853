"""What real Squid, nginx and Varnish log is read exactly, in their stock formats and in others."""

import subprocess
import time

import pytest
from http_caches import SITE, Origin, nginx, serving, squid, varnish, wait_for

NGINX_FORMAT = """log_format own '$time_iso8601 $remote_addr:$remote_port $http_x_forwarded_for '
    '$remote_user [$upstream_addr] $request_method $host$request_uri $status $body_bytes_sent '
    '$upstream_cache_status "$sent_http_content_range"';"""
NGINX_JSON = """log_format json escape=json '{"time":$msec,"remote_addr":"$remote_addr",'
    '"remote_user":"$remote_user","host":"$host","request":"$request","status":$status,'
    '"body_bytes_sent":$body_bytes_sent,"cache":"$upstream_cache_status",'
    '"content_range":"$sent_http_content_range"}';"""
SQUID_FORMAT = "logformat own %tg %ts.%.6tu %>a %/{User-Agent}>h %rm %>rd %rp %>Hs %<st %Ss"
VARNISH_FORMAT = (
    '%h %{%Y-%m-%dT%T%z}t %m %{Host}i%U%q %s %b %{Varnish:hitmiss}x "%{Content-Range}o"'
)
PATHS = ["/~a[1]/3000.bin", "/ranged/5000.bin", "/~a[1]/3000.bin"]
CLIENTS = ["127.0.0.2", "127.0.0.3", "127.0.0.4"]


def browse(server):
    for client, path in zip(CLIENTS, PATHS, strict=True):
        headers = {"Range": "bytes=100-1099"} if "ranged" in path else {}
        server.get(path, client, User_Agent="A b", **headers)
        time.sleep(0.002)
    server.get("/missing/a")
    server.get("/a?b")


def check(found, prefix, started, sizes=None, hits=(0, 0, 1)):
    rows = found.rows
    assert rows.item.tolist() == [prefix + path for path in PATHS]
    assert rows.user.tolist() == CLIENTS
    assert (int(started) <= rows.time).all() and (rows.time <= time.time()).all()
    assert found.dropped == {"status": 1, "query": 1}
    assert sizes is None or (rows.size.tolist(), rows.part.tolist()) == (sizes, [-1, 1000, -1])
    assert hits is None or tuple(rows.hit) == hits


def written(path):
    wait_for(lambda: path.exists() and "/a?" in path.read_text())
    # The probe of whether Squid listens leaves a line too.
    return "".join(x for x in path.read_text().splitlines(True) if "NONE_NONE" not in x)


@pytest.fixture
def origin():
    with serving(Origin()) as server:
        yield server


def test_nginx(origin, read):
    more = f"{NGINX_FORMAT} {NGINX_JSON} access_log own.log own; access_log json.log json;"
    with nginx(origin, more=more + "proxy_force_ranges on;") as server:
        started = time.time()
        browse(server)
        stock, own, json = (written(server.folder / f"{x}.log") for x in ("access", "own", "json"))
    check(read(stock), "", started, [3000, 1000, 3000], hits=None)
    check(read(own, logformat=NGINX_FORMAT), SITE, started, [3000, 5000, 3000])
    check(read(json), SITE, started, [3000, 5000, 3000])


def test_squid(origin, read):
    more = f"{SQUID_FORMAT}\naccess_log stdio:own.log own\naccess_log stdio:combined.log combined"
    with squid(origin, more=more) as server:
        started = time.time()
        browse(server)
        logs = [written(server.folder / f"{x}.log") for x in ("access", "own", "combined")]
    check(read(logs[0]), f"http://{SITE}", started)
    check(read(logs[1], logformat=SQUID_FORMAT), SITE, started)
    check(read(logs[2]), f"http://{SITE}", started)
    assert read(logs[1], logformat=SQUID_FORMAT).rows.time == pytest.approx(
        read(logs[0]).rows.time, abs=0.002, rel=0
    )


def test_varnish(origin, read):
    with varnish(origin) as server:
        started = time.time()
        browse(server)

        def logged(*options):
            command = ["varnishncsa", "-d", "-n", server.folder / "work", *options]
            return subprocess.check_output(command, text=True)

        wait_for(lambda: "/a?b" in logged())
        stock, own = logged(), logged("-F", VARNISH_FORMAT)
    check(read(stock), f"http://{SITE}", started, [3000, 1000, 3000], hits=None)
    check(read(own, logformat=VARNISH_FORMAT), SITE, started, [3000, 5000, 3000])
