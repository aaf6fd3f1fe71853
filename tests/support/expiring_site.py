"""A made-up site whose items expire and change, behind a real cache, counted at the origin.

The cache runs on a clock that follows the requests, so weeks pass in a minute.
"""

import email.utils
import os
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import psutil
import pytest
from http_caches import Origin, nginx, serving, squid, varnish, wait_for

DAY, START = 86400, 1_900_022_400
RANGE_BYTES = 1 << 18
# Each kind's share of the files, its Cache-Control, and the mean seconds between its changes.
KINDS = (
    (0.55, "public, max-age=31536000", np.inf),
    (0.15, "max-age=43200", 4 * DAY),
    (0.12, "max-age=0, s-maxage=1800", DAY / 2),
    (0.08, "max-age=120", 1800),
    (0.06, "no-store", np.inf),
    (0.04, "private, max-age=600", np.inf),
)
LOG_FORMATS = {
    "nginx": '$remote_addr [$time_local] "$request" $status $body_bytes_sent '
    '$upstream_cache_status "$sent_http_content_range" "$sent_http_cache_control"',
    "squid": '%ts.%03tu %>a %Ss/%03>Hs %<st %rm %ru "%{Content-Range}<h" "%{Cache-Control}<h"',
    "varnish": '%h %t "%r" %s %b %{Varnish:handling}x "%{Content-Range}o" "%{Cache-Control}o"',
}


class Item(NamedTuple):
    size: int
    control: str
    changes: np.ndarray
    """Their times."""

    def tag(self, now):
        return f'"v{np.searchsorted(self.changes, now)}"'


class Request(NamedTuple):
    time: float
    client: str
    path: str
    is_conditional: bool = False
    range_start: int | None = None


def draw_site(days, per_day, files, videos, seed=0):
    """The items by path, and the requests. One visit in forty plays a video, seldom to its end."""
    random, items, requests = np.random.default_rng(seed), {}, []
    for number, kind in enumerate(random.choice(len(KINDS), files, p=[x[0] for x in KINDS])):
        _, control, period = KINDS[kind]
        changes = START + days * DAY * np.sort(random.random(random.poisson(days * DAY / period)))
        size = int(np.clip(random.lognormal(10.3, 0.8), 3000, 400_000))
        items[f"/files/{number}.bin"] = Item(size, control, changes)
    for number in range(videos):
        size = int(random.uniform(3, 8) * RANGE_BYTES)
        items[f"/videos/{number}.mp4"] = Item(size, KINDS[0][1], np.empty(0))
    times = START + np.sort(random.uniform(10, days * DAY - 100, days * per_day))
    picks = zip(
        times, _zipf(random, files, len(times)), _zipf(random, videos, len(times)), strict=True
    )
    asked = set()
    for moment, file, video in picks:
        client, path = f"127.0.0.{random.integers(2, 200)}", f"/files/{file}.bin"
        if videos and random.random() < 1 / 40:
            path = f"/videos/{video}.mp4"
            starts = range(0, items[path].size, RANGE_BYTES)[: random.geometric(0.25)]
            requests += [
                Request(moment + 8 * at, client, path, range_start=start)
                for at, start in enumerate(starts)
            ]
        else:
            has_copy = path in asked and items[path].control != "no-store"
            requests.append(Request(moment, client, path, has_copy and random.random() < 0.2))
            asked.add(path)
    return items, sorted(requests)


def _zipf(random, items, count):
    weight = (np.arange(max(items, 1)) + 3.0) ** -0.95
    return random.choice(len(weight), count, p=weight / weight.sum())


class Clock:
    """The offset that libfaketime adds inside the cache."""

    def __init__(self, path):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        if library is None:
            pytest.skip("needs Debian's libfaketime")
        self.environment = {
            "LD_PRELOAD": str(library),
            "FAKETIME_TIMESTAMP_FILE": str(path),
            "FAKETIME_NO_CACHE": "1",
        }
        self._path = path
        path.touch(0o644)
        self.set(START)

    def set(self, moment):
        self._offset = int(moment - time.time())
        with self._path.open("r+") as file:  # It is never empty, as the cache may be reading it.
            file.write(f"{self._offset:+012d}\n")

    def now(self):
        return time.time() + self._offset


class _Answer(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def do_GET(self):
        origin = self.server
        item, now = origin.items[self.path], origin.clock.now()
        status, length = 200, item.size
        headers = {
            "Date": email.utils.formatdate(now, usegmt=True),
            "Cache-Control": item.control,
            "ETag": item.tag(now),
            "Accept-Ranges": "bytes",
        }
        if self.headers["If-None-Match"] == headers["ETag"]:
            status, length = 304, 0
        elif asked := self.headers["Range"]:
            first, last = map(int, asked.removeprefix("bytes=").split("-"))
            last = min(last, item.size - 1)
            status, length = 206, last - first + 1
            headers["Content-Range"] = f"bytes {first}-{last}/{item.size}"
        origin.sent.append((now, length))
        self.send_response_only(status)
        for name, value in (headers | ({"Content-Length": length} if length else {})).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(bytes(length))


def play(software, items, requests, capacity, log, more=""):
    """Send the requests through a cache with `more` settings, and write its log to `log`.

    Returns the time and the bytes of each answer of the origin.
    """
    origin = Origin()
    origin.RequestHandlerClass, origin.items, origin.sent = _Answer, items, []
    with _readable_folder() as folder, serving(origin):
        origin.clock = clock = Clock(folder / "clock")
        with _cache(software, origin, capacity, folder / "log", more) as cache:
            for number, request in enumerate(requests):
                clock.set(max(request.time, clock.now()))
                headers = {}
                if request.is_conditional:
                    headers["If-None-Match"] = items[request.path].tag(clock.now())
                if (start := request.range_start) is not None:
                    headers["Range"] = f"bytes={start}-{start + RANGE_BYTES - 1}"
                cache.get(request.path, request.client, **headers)
                if software == "nginx" and number % 3 == 0:
                    _wake_cache_manager(cache, number)
            wait_for(lambda: (folder / "log").read_bytes().count(b"\n") >= len(requests))
        log.write_bytes((folder / "log").read_bytes())
    return np.array(origin.sent)


@contextmanager
def _readable_folder():
    """Started by root, the servers go on as other users."""
    with TemporaryDirectory(prefix="cellcache-test-") as name:
        Path(name).chmod(0o777)
        yield Path(name)


@contextmanager
def _cache(software, origin, capacity, log, more):
    clock, logformat = origin.clock.environment, LOG_FORMATS[software]
    with ExitStack() as stack:
        if software == "nginx":
            more += f"log_format own '{logformat}'; access_log {log} own;"
            size = f"{capacity} manager_files=10000 manager_threshold=10d"
            server = nginx(origin, more=more, size=size, clock=clock)
        elif software == "squid":
            more += f"\nlogformat own {logformat}\naccess_log stdio:{log} own"
            more += "\nmaximum_object_size_in_memory 4 MB"
            server = squid(origin, memory=f"{capacity} bytes", more=more, clock=clock)
        else:
            clock = clock | {"FAKETIME_DONT_FAKE_MONOTONIC": "1"}  # Its watchdogs go by that one.
            clock["LD_PRELOAD"] += (
                " libc.so.6"  # Its own malloc and libfaketime wait for each other.
            )
            server = varnish(origin, size=capacity, log_space="80m", clock=clock)
        cache = stack.enter_context(server)
        if software == "varnish":
            command = ["varnishncsa", "-n", cache.folder / "work", "-F", logformat, "-w", log]
            writer = stack.enter_context(subprocess.Popen(command))
            stack.callback(writer.terminate)
            wait_for(log.exists)
            time.sleep(1)  # It opens its file before it has attached to the server.
        yield cache


def _wake_cache_manager(cache, number):
    """It frees room, and sleeps by the real clock."""
    if number % 300 == 0:
        children = psutil.Process(cache.pid).children()
        cache.managers = [x.pid for x in children if "cache" in " ".join(x.cmdline())]
    for pid in cache.managers:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGALRM)
