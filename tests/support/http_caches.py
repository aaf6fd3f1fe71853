"""Real caches and an origin, on loopback ports, as children of the test."""

import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from manual import DOCS, shown

SITE, OTHER_SITE = "www.example.org", "other.example.net"
_SQUID_TIMEOUTS = (
    *("client_lifetime", "client_idle_pconn_timeout", "request_start_timeout", "request_timeout"),
    *(
        "connect_timeout",
        "peer_connect_timeout",
        "forward_timeout",
        "read_timeout",
        "write_timeout",
    ),
    "server_idle_pconn_timeout",
)
_NGINX_TIMEOUTS = (
    "client_header",
    "keepalive",
    "send",
    "proxy_connect",
    "proxy_read",
    "proxy_send",
)
_SQUID_TAKES_ANY_NAME = """
    auth_param basic program /usr/lib/squid/basic_fake_auth
    acl named proxy_auth REQUIRED
    http_access deny !named
"""
_APACHE_MODULES = (
    "mpm_event",
    "auth_basic",
    "authn_core",
    "authn_anon",
    "authz_core",
    "authz_user",
    "alias",
)
NGINX_PURGE_MODULE = Path("/usr/lib/nginx/modules/ngx_http_cache_purge_module.so")


class Origin(ThreadingHTTPServer):
    """Serves any path. Its first part picks a behaviour, and `SIZE.bin` at its end a size."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Answer)
        self.port = self.server_address[1]
        self.requests = []
        self.asked_by_users = 0
        self.recovered = threading.Event()
        """Until it is set, /slow/ sends nothing and /stalling/ half of its body."""
        self.is_stuck = threading.Event()
        self.active = self.most_active = 0
        self.lock = threading.Lock()

    def body_bytes(self, path):
        last = path.rsplit("/", 1)[1].removesuffix(".bin")
        return int(last) if last.isascii() and last.isdigit() else 2000

    def fetches(self):
        return Counter(path for method, _, path in self.requests if method == "GET")

    def handle_error(self, request, client_address):
        """A cache that hangs up is part of the tests."""


class _Answer(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        origin, kind = self.server, self.path.split("/")[1]
        origin.requests.append((self.command, self.headers["Host"], self.path))
        with origin.lock:
            origin.asked_by_users += "cellcache" not in self.headers.get("User-Agent", "")
        if kind == "slow":
            self._wait()
        if kind == "counted":
            self._count()
        body = b"x" * origin.body_bytes(self.path)
        is_down = kind == "down" or (kind == "flaky" and origin.fetches()[self.path] <= 2)
        status = 503 if is_down else {"missing": 404, "moved": 302}.get(kind, 200)
        if kind == "ranged" and (
            asked := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        ):
            whole, status, body = len(body), 206, body[int(asked[1]) : int(asked[2]) + 1]
        self.send_response(status)
        if status == 206:
            last = int(asked[1]) + len(body) - 1
            self.send_header("Content-Range", f"bytes {asked[1]}-{last}/{whole}")
        if kind == "ranged":
            self.send_header("Accept-Ranges", "bytes")
        stored = not is_down and kind != "secret"
        self.send_header("Cache-Control", "max-age=315360000" if stored else "no-store")
        if kind == "moved":
            self.send_header("Location", f"http://{SITE}/elsewhere")
        if kind == "varied":
            self.send_header("Vary", "Accept-Encoding")
        if kind != "unsized":
            self.send_header("Content-Length", str(10**10 if kind == "huge" else len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2])
        if kind == "stalling":
            self._wait()
        if kind != "cut":
            self.wfile.write(body[len(body) // 2 :])

    def do_PURGE(self):
        self.server.requests.append((self.command, self.headers["Host"], self.path))
        self.send_error(405)

    def _wait(self):
        self.server.is_stuck.set()
        self.server.recovered.wait(60)

    def _count(self):
        with self.server.lock:
            self.server.active += 1
            self.server.most_active = max(self.server.most_active, self.server.active)
        time.sleep(0.05)
        with self.server.lock:
            self.server.active -= 1

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(server):
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


@contextmanager
def reserved_port():
    """A loopback port of ours that refuses connections."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]


def _free_port():
    """Below the ports of outgoing connections, which could take it before the server does."""
    while True:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", 12000 + secrets.randbelow(20000)))
            return probe.getsockname()[1]


class Server:
    def __init__(self, software, port):
        self.software = software
        self.port = port or _free_port()
        self.address = f"http://127.0.0.1:{self.port}"
        # Not pytest's folder: started by root, the servers go on as users who cannot enter that.
        self.folder = Path(tempfile.mkdtemp(prefix="cellcache-test-"))
        self.folder.chmod(0o777)
        self.access_log = self.folder / "access.log"
        self.pid = self._process = None

    def include(self, cache):
        """The file of rules for the cache of this name, empty at first."""
        path = self.folder / f"{cache}.{'vcl' if self.software == 'varnish' else 'conf'}"
        path.touch()
        return path

    def ruled_entry(self, **more):
        """An entry by which `warm` writes the rules and has them loaded."""
        reload = f"kill -HUP {self.pid}"
        if self.software == "varnish":
            admin = f"varnishadm -t 60 -n {self.folder}/work"
            reload = f"{admin} vcl.load v$$ {self.folder}/config && {admin} vcl.use v$$"
        return self.entry(rules=str(self.folder), reload=reload, inactive="3650d", **more)

    def entry(self, **more):
        return {"address": self.address, "software": self.software, **more}

    @contextmanager
    def user(self, client="127.0.0.1"):
        """A function that asks over one connection. The characters of a path are sent as bytes."""
        connection = HTTPConnection("127.0.0.1", self.port, 20, (client, 0))
        connection._encode_request = lambda line: line.encode("latin-1")

        def get(path, host=SITE, **headers):
            target = f"http://{host}{path}" if self.software == "squid" else path
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request("GET", target, headers={"Host": host, **named})
            return connection.getresponse().read()

        try:
            connection.connect()
        except ConnectionRefusedError:  # On a busy machine Squid may still be reloading.
            wait_for(self._listens)
        with closing(connection):
            yield get

    def get(self, path, client="127.0.0.1", **more):
        with self.user(client) as get:
            return get(path, **more)

    def logged(self, count, client="127.0.0.1"):
        """The fields of that client's GETs in Squid's log, once there are that many."""

        def lines():
            rows = [line.split() for line in self.access_log.read_text().splitlines()]
            return [row for row in rows if len(row) == 10 and (row[2], row[5]) == (client, "GET")]

        wait_for(lambda: len(lines()) >= count)
        return lines()

    @contextmanager
    def running(self, program, config, *arguments, fast_clock=False, clock=None):
        """A `clock` is libfaketime's environment, for a test that sets the time itself."""
        path = shutil.which(program, path=f"{os.environ.get('PATH', '')}:/usr/sbin")
        output, process = self.folder / "output", None
        try:
            if path is None:
                pytest.skip(f"{program} is not installed (Debian's package: {self.software})")
            environment = os.environ | (_fast_clock() if fast_clock else clock or {})
            (self.folder / "config").write_text(config)
            (self.folder / "config").chmod(0o644)
            with output.open("w") as stream:
                command = [path, *map(str, arguments)]
                process = subprocess.Popen(
                    command,
                    stdout=stream,
                    stderr=stream,
                    cwd=self.folder,
                    start_new_session=True,
                    env=environment,
                )
            self.pid, self._process = process.pid, process
            wait_for(lambda: process.poll() is not None or self._listens())
            assert process.poll() is None, output.read_text()
            yield self
        finally:
            if process:
                _end(process)
            # Squid leaves its shared memory behind when it is killed.
            for segment in Path("/dev/shm").glob(f"cellcache{self.port}-*"):
                segment.unlink()
            shutil.rmtree(self.folder, ignore_errors=True)

    def stop(self):
        _end(self._process)

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def _fast_clock():
    """Squid frees room once a second and nginx every ten, which is too seldom for a replay."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketime.so.1"), None)
    if library is None:
        pytest.skip("needs Debian's libfaketime")
    return {"LD_PRELOAD": str(library), "FAKETIME": "+0 x5000"}


def _end(process):
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(0.1)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def squid(
    upstream,
    purge=True,
    memory="16 MB",
    port=None,
    name="cell1",
    more="",
    fast_clock=False,
    asks_for_names=False,
    clock=None,
):
    """Everything goes to `upstream`, an origin or a parent Squid, and no name is looked up."""
    server, is_faked = Server("squid", port), bool(fast_clock or clock)
    role = "originserver" if isinstance(upstream, Origin) else ""
    options = "no-query no-digest no-netdb-exchange connect-fail-limit=1000"
    config = f"""
        http_port 127.0.0.1:{server.port}
        visible_hostname squid{server.port}.test
        cache_peer 127.0.0.1 parent {upstream.port} 0 {role} {options}
        never_direct allow all
        {"acl purge method PURGE" if purge else ""}
        {_SQUID_TAKES_ANY_NAME if asks_for_names else ""}
        http_access allow all
        cache_mem {memory}
        access_log stdio:{server.access_log} squid
        cache_log /dev/null
        # Its icons would take room in the cache.
        mime_table /dev/null
        pid_filename none
        netdb_filename none
        pinger_enable off
        icp_port 0
        htcp_port 0
        # By default these two ask for the client's name, and so for a look-up.
        url_rewrite_extras "%>a"
        store_id_extras "%>a"
        hosts_file {server.folder}/hosts
        dns_nameservers 127.0.0.1
        udp_incoming_address 127.0.0.1
        max_filedescriptors 1024
        shutdown_lifetime 0 seconds
        {"".join(f"{limit} 300 days{chr(10)}" for limit in _SQUID_TIMEOUTS) * is_faked}
        {more}
        include {server.include(name)}
    """
    (server.folder / "hosts").write_text(f"127.0.0.1 {SITE} {OTHER_SITE}\n")
    options = ("-N", "-d1", "-n", f"cellcache{server.port}", "-f", server.folder / "config")
    return server.running("squid", config, *options, fast_clock=fast_clock, clock=clock)


def nginx(
    upstream,
    purge=False,
    status_header=True,
    certificate=None,
    name="cell1",
    more="",
    size="1g",
    fast_clock=False,
    clock=None,
):
    server, is_faked = Server("nginx", None), bool(fast_clock or clock)
    tls = f"ssl; ssl_certificate {certificate}; ssl_certificate_key {certificate}"
    temporary = "".join(
        f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    telling, purging = shown(DOCS / "caches.md", "nginx").replace("ZONE", "items").split("\n", 1)
    config = f"""
        {f"load_module {NGINX_PURGE_MODULE};" if purge else ""}
        {"".join(f"env {name};" for name in clock or ["FAKETIME"])}
        daemon off; pid nginx.pid; error_log stderr; events {{}}
        http {{
            {temporary}
            access_log {server.access_log};
            include {server.include(name)};
            proxy_cache_path cache keys_zone=items:4m inactive=3650d max_size={size};
            {"".join(f"{limit}_timeout 300d;" for limit in _NGINX_TIMEOUTS) * is_faked}
            {more}
            server {{
                listen 127.0.0.1:{server.port} {tls if certificate else ""};
                {purging if purge else ""}
                location / {{
                    proxy_pass http://127.0.0.1:{upstream.port};
                    proxy_set_header Host $host;
                    proxy_cache items;
                    proxy_cache_key KEY;
                    {telling * status_header}
                }}
            }}
        }}
    """.replace("KEY", "$host$request_uri" + "$slice_range" * ("slice" in more))
    if "slice" in more:
        config = config.replace("Host $host;", "Host $host; proxy_set_header Range $slice_range;")
    options = ("-e", "stderr", "-p", server.folder, "-c", "config")
    return server.running("nginx", config, *options, fast_clock=fast_clock, clock=clock)


def apache(more):
    """No cache, but an origin that has 77 bytes at every path for anyone who gives a name."""
    server = Server("apache2-bin", None)
    (server.folder / "item").write_bytes(b"x" * 77)
    (server.folder / "item").chmod(0o644)
    modules = (
        f"LoadModule {x}_module /usr/lib/apache2/modules/mod_{x}.so" for x in _APACHE_MODULES
    )
    config = f"""
        {chr(10).join(modules)}
        Listen 127.0.0.1:{server.port}
        ServerName {SITE}
        User nobody
        Group nogroup
        PidFile apache.pid
        ErrorLog errors
        AliasMatch .* {server.folder}/item
        <Location />
            AuthType Basic
            AuthName site
            AuthBasicProvider anon
            Anonymous *
            Anonymous_LogEmail off
            Require valid-user
        </Location>
        {more}
    """
    return server.running("apache2", config, "-DFOREGROUND", "-d", server.folder, "-f", "config")


def varnish(upstream, name="cell1", size="16m", log_space="1m", clock=None):
    server = Server("varnish", None)
    config = f"""vcl 4.1;
        backend origin {{ .host = "127.0.0.1"; .port = "{upstream.port}"; }}
        include "{server.include(name)}";
        {shown(DOCS / "caches.md", "vcl")}
    """
    options = f"-F -j none -T 127.0.0.1:0 -a 127.0.0.1:{server.port} -s malloc,{size}"
    # By default a hit moves an item up only once in two seconds.
    options += f" -p vsl_space={log_space} -p thread_pool_min=10 -p lru_interval=0"
    places = ("-n", server.folder / "work", "-f", server.folder / "config")
    return server.running("varnishd", config, *options.split(), *places, clock=clock)
