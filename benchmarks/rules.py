"""What a list of 100,000 URLs costs Squid, nginx and Varnish, against a list of one.

    python benchmarks/rules.py [--urls N]

Every request is a miss for an unlisted URL, which is the longest way through the rules. The
figure is the server's own CPU time. It needs the servers that `.ci/run` installs.
"""

import argparse
import hashlib
import logging
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

import cellcache

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from http_caches import SITE, Origin, nginx, serving, squid, varnish, wait_for
from warming import url, write_caches, write_plan

REQUESTS = 5000


def path_of(number):
    name = hashlib.sha256(b"%d" % number).hexdigest()
    return f"/packages/{name[:2]}/{name[2:30]}-1.0.{number}.tar.gz"


def is_hit_next_time(cache, origin, path):
    try:
        cache.get(path)
        before = len(origin.requests)
        cache.get(path)
    except OSError:  # Squid takes no requests while it reloads.
        return None
    return len(origin.requests) == before


def cpu_seconds(cache):
    master = psutil.Process(cache.pid)
    return sum(sum(each.cpu_times()[:4]) for each in (master, *master.children(recursive=True)))


def measure(start, urls, folder):
    """The seconds until the rules are in force, and the CPU seconds of a miss."""
    plan = write_plan(folder, [("cell1", url(path_of(n)), "admit") for n in range(urls)])
    with serving(Origin()) as origin, start(origin) as cache:
        entry = cache.ruled_entry()
        cellcache.rules(
            plan, caches=write_caches(folder, cell1=entry), allow_hosts=SITE, out=cache.folder
        )
        began = time.monotonic()
        subprocess.run(entry["reload"], shell=True, check=True, capture_output=True)
        wait_for(lambda: is_hit_next_time(cache, origin, f"/{time.time()}x") is False, 600)
        loading = time.monotonic() - began
        time.sleep(1)  # nginx's former worker ends.
        assert all(is_hit_next_time(cache, origin, path_of(n)) for n in range(0, urls, 997))
        used = cpu_seconds(cache)
        with cache.user() as get:
            for number in range(urls, urls + REQUESTS):
                get(path_of(number))
        return loading, (cpu_seconds(cache) - used) / REQUESTS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--urls", type=int, default=100_000)
    urls = parser.parse_args().urls
    logging.getLogger("cellcache").setLevel(logging.ERROR)
    for start in (squid, nginx, varnish):
        with TemporaryDirectory() as folder:
            (_, short), (loading, long) = (measure(start, n, Path(folder)) for n in (1, urls))
        print(
            f"{start.__name__:8} a miss takes {long * 1e6:.0f} µs, {long / short:.2f} times "
            f"as long as with one URL; the list loads in {loading:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
