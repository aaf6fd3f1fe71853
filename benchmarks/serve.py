"""`cellcache serve`: its hits in real nginx and Squid, and how fast it follows a log.

    python benchmarks/serve.py hits [--software NAME]
    python benchmarks/serve.py speed

Both use `macports`, from the folder CELLCACHE_TEST_DATA, and the servers that `.ci/run` installs.
"""

import argparse
import os
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from standard_logs import params_of

import cellcache
from cellcache.datasets.readers.reading import read_usable

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from http_caches import SITE, Origin, nginx, serving, squid, wait_for
from served_sites import Watched, append
from warming import url, write_caches

HISTORY, STRETCH, WARM_UP = 150_000, 4000, 15_000
PAGE, SCALE, MOST_PAGES = 4096, 64, 256
"""A file takes a 64th of its size, in whole pages, and 1 MiB at most."""
STORED_BESIDE, SQUID_PAGE = 1000, 4136
CACHE_BYTES, SPARE = 4096 * PAGE, 0.05
"""The run is told of a cache that is 5% smaller, as the manual advises."""
LEAD, ORIGIN_DELAY, PAUSE = 0.25, 0.1, 0.4
PERIOD = 2000


def read_log(count):
    """Any pause in the log lasts `PAUSE`; its times are whole seconds, so no shorter one is known."""
    rows = read_usable(params_of("macports")).rows[np.arange(count)]
    log = pd.DataFrame({"user": rows.user.codes, "item": rows.item.codes, "time": rows.time})
    pages = np.clip(-(-rows.size // (SCALE * PAGE)), 1, MOST_PAGES)
    log["size"] = PAGE * pd.Series(pages).groupby(log["item"]).transform("max")
    log["user"] = [f"127.1.{code // 250}.{code % 250 + 1}" for code in log["user"]]
    log["item"] = [url(f"/f/{name.removeprefix('/macports/')}") for name in rows.item.tolist()]
    return log
