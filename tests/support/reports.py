"""A log for the report's tests, and ways to alter and read a run."""

import re
from html import unescape

import numpy as np
import pandas as pd

from cellcache.pipeline.report.facts import Facts
from cellcache.pipeline.report.page import write_report
from cellcache.pipeline.runs.folder import RunFolder, read_manifest

MARKUP = '</style><b id="x">{{ 7*7 }} $x^$ &amp;'
CLIENT_PREFIX = "10.77."


def write_log(path, rows, requests=3000):
    rng = np.random.default_rng(0)
    popularity = 1 / np.arange(1, 201)
    item = rng.choice(200, requests, p=popularity / popularity.sum())
    user = rng.integers(60, size=requests)
    columns = {
        "time": 1_700_000_000 + 900 * np.arange(requests),
        "user": [f"{CLIENT_PREFIX}0.{code}" for code in user],
        "item": [f"item{code}" for code in item],
        "title": [f"{MARKUP} {code}\u202e{'w' * 300 * int(code == 1)}" for code in item],
        "cell": np.array(["north", "東京", f"<i>{'south' * 8}"])[user % 3],
    }
    pd.DataFrame(columns)[rows].to_csv(path, index=False)
    return path


def write_tastes(path, rows):
    """Each of two cells has a folder of its own, and each user their own few pages there."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.tile(np.arange(8), 4), 45)
    page = rng.integers(4, size=len(user))
    columns = {
        "time": 1_700_000_000 + 400 * np.arange(len(user)),
        "user": [f"u{code}" for code in user],
        "item": [f"/<b>{'ab'[u % 2]}/{u}-{p}" for u, p in zip(user, page, strict=True)],
        "rating": 1 + page,
        "cell": [f"c{code % 2}" for code in user],
    }
    pd.DataFrame(columns)[rows].to_csv(path, index=False)
    return path


def facts_of(run):
    return Facts.of(RunFolder(run), read_manifest(run, needed=()))


def rendered(run, manifest=None):
    write_report(RunFolder(run), manifest or read_manifest(run, needed=()))
    return text_of(run)


def text_of(run):
    page = (run / "report.html").read_text(encoding="utf-8")
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2])).split())
