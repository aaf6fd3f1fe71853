"""Admission rules in Squid, nginx and Varnish. The origin's own count tells what they store."""

import json
import os
import re
import subprocess
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import numpy as np
import pytest
from http_caches import OTHER_SITE, SITE, nginx, squid, varnish
from warming import apply, statuses, url, write_caches, write_plan

import cellcache
from cellcache.pipeline.cli.main import main
from cellcache.pipeline.deploy.rules.ruleset import Ruleset
from cellcache.pipeline.deploy.rules.squid import _dates_before

EVERY_CACHE = pytest.mark.parametrize("start", [squid, nginx, varnish])
# As logged, and as sent. Each is syntax in one of the three languages, or in a regular expression.
AWKWARD = {
    **{path: path for path in ("/a.b", "/c+d*(e)|[f]", "/g,h;i", "/$host${pid}", "/j'k`l~m^n")},
    **{path: path for path in ("/%41%zz", "/{o}<p>", '/q"};r', "/s?t=u&v")},
    r"/caf\xC3\xA9": "/caf\xc3\xa9",
    r"/w\x22x": '/w"x',
}
NEAR_MISSES = ["/aXb", "/a.bc", "/x/a.b", "/a", "/g", "/h;i", "/g,h", "/ccd", "/caf", "/j'k`l~m"]


def steer(folder, **unlisted):
    terms = {"format_version": 1, "steered": True, "unlisted": {"cell1": unlisted}}
    (folder / "rules.json").write_text(json.dumps(terms))


def admit(paths):
    return [("cell1", url(path), "admit") for path in paths]


def stored(cache, origin, paths, **more):
    """Those of `paths` whose second request is a hit."""
    found = []
    for path in paths:
        cache.get(path, **more)
        before = len(origin.requests)
        cache.get(path, **more)
        found += [path] * (len(origin.requests) == before)
    return found


def check_syntax(cache):
    config = cache.folder / "config"
    command = {
        "squid": ["squid", "-k", "parse", "-f", config],
        "nginx": ["nginx", "-t", "-e", "stderr", "-p", cache.folder, "-c", config],
        "varnish": ["varnishd", "-C", "-j", "none", "-n", cache.folder / "check", "-f", config],
    }[cache.software]
    environment = {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
    done = subprocess.run(command, capture_output=True, env=environment, errors="replace")
    assert done.returncode == 0, done.stderr[-2000:]
    assert cache.software == "varnish" or not re.search("(?i)warn.*(cellcache_|map_)", done.stderr)


@EVERY_CACHE
def test_only_listed_and_small_items_are_stored(start, origin, tmp_path):
    many = [f"/many/{n}x" for n in range(300)]
    steer(tmp_path, up_to_bytes=1024)
    with start(origin) as cache:
        rows = [*admit([*AWKWARD, *many, "/A.B"]), ("cell1", url("/old"), "evict"), "/filled"]
        account = apply(tmp_path, rows, {"cell1": cache.ruled_entry()})
        assert account.complete and origin.fetches() == {"/filled": 1}
        check_syntax(cache)
        listed = [*AWKWARD.values(), *many[::17], "/filled"]
        assert stored(cache, origin, [*listed, *NEAR_MISSES, "/old", "/many/3y"]) == listed
        sized = ["/s/9.bin", "/s/1024.bin", "/s/1025.bin", "/s/10000.bin", "/unsized/9.bin"]
        assert stored(cache, origin, sized) == sized[:2]
        # What the run did not count is left alone.
        assert stored(cache, origin, ["/y?z", "/cgi-bin/y"]) == ["/y?z", "/cgi-bin/y"]
        assert stored(cache, origin, ["/y"], host=OTHER_SITE) == ["/y"]


@EVERY_CACHE
def test_rules_lapse_in_a_cache_that_is_never_reloaded(start, origin, tmp_path):
    rows, template = [("cell1", "7", "admit")], url("/v?id={item}")
    with start(origin) as cache:
        caches = {"cell1": cache.ruled_entry()}
        # A busy machine may take longer to load the rules than they last.
        for seconds in (5, 20):
            apply(tmp_path, rows, caches, url_template=template, valid_for=f"{seconds}s")
            heading = next(cache.folder.glob("cell1.*")).read_text().splitlines()[0]
            end = datetime.fromisoformat(heading.split()[-1].removesuffix(".")).timestamp()
            found = stored(cache, origin, ["/v?id=7", f"/v?id={seconds}"])
            if time.time() < end - 1:
                break
        assert found == ["/v?id=7"]
        time.sleep(max(end - time.time(), 0) + 0.1)
        assert stored(cache, origin, ["/v?id=8"]) == ["/v?id=8"]


@EVERY_CACHE
def test_a_plan_that_does_not_steer_takes_the_rules_away(start, origin, tmp_path):
    with start(origin) as cache:
        apply(tmp_path, admit(["/a"]), {"cell1": cache.ruled_entry()})
        assert stored(cache, origin, ["/a", "/b"]) == ["/a"]
        steer(tmp_path, everything=True)
        assert apply(tmp_path, [], {"cell1": cache.ruled_entry()}).complete
        assert stored(cache, origin, ["/c"]) == ["/c"]


def test_a_failed_reload_brings_the_former_rules_back_and_fills_nothing(origin, tmp_path):
    with nginx(origin) as cache:
        apply(tmp_path, admit(["/a"]), {"cell1": cache.ruled_entry()})
        former = (cache.folder / "cell1.conf").read_text()
        entry = cache.ruled_entry() | {"reload": "echo no such service >&2; exit 5"}
        account = apply(tmp_path, ["/b"], {"cell1": entry})
        assert (cache.folder / "cell1.conf").read_text() == former
    assert statuses(account) == {"/b": "failed"} and not origin.requests
    assert "status 5: no such service" in account.summary()


def test_warm_warns_of_a_cache_without_rules(tmp_path, caplog):
    plan, caches = write_plan(tmp_path, ["/a"]), write_caches(tmp_path, cell1="127.0.0.1:9")
    options = {"caches": caches, "allow_hosts": SITE}
    cellcache.warm(plan, **options, dry_run=True)
    assert "No admission rules protect cell1" in caplog.text
    cellcache.rules(plan, **options, out=tmp_path / "rules")
    assert "not made for stock caches" in caplog.text
    caplog.clear()
    cellcache.warm(plan, **options, dry_run=True)
    assert "No admission rules protect cell1" in caplog.text


def test_the_command_replaces_whole_files_inside_its_folder(tmp_path, capsys, caplog):
    rows = [
        (name, item, "admit") for name in ("../up", "b") for item in (url("/a"), "x\ninclude y")
    ]
    rows += [("b", url("/" + "long" * 600), "admit"), ("coded", url("/a"), "fill", 0.5)]
    entries = {"../up": "127.0.0.1:9", "b": {"address": "127.0.0.1:9", "software": "varnish"}}
    caches, out = write_caches(tmp_path, **entries, coded="127.0.0.1:9"), tmp_path / "out"
    out.mkdir()
    (out / "b.vcl").write_text("old")
    with (out / "b.vcl").open() as reader:
        words = ["rules", write_plan(tmp_path, rows), "--caches", caches, "--allow-host", SITE]
        with pytest.raises(SystemExit, match="3"):
            main([*map(str, words), "--out", str(out)])
        assert reader.read() == "old"
    assert sorted(path.name for path in out.iterdir()) == ["..%2Fup.conf", "b.vcl", "coded.conf"]
    assert not re.search("include y|longlong", "".join(map(type(out).read_text, out.iterdir())))
    assert "2 of the 3 items of b are not on its list" in caplog.text
    assert "store_miss" not in (out / "coded.conf").read_text()
    assert "everything" in capsys.readouterr().out.splitlines()[-1]


def test_rules_of_an_old_plan_have_lapsed(tmp_path, caplog):
    plan, caches = write_plan(tmp_path, ["/a"]), write_caches(tmp_path, cell1="127.0.0.1:9")
    (tmp_path / "rules.json").write_text('{"log_end": 1.7e9}')
    written = cellcache.rules(plan, caches=caches, allow_hosts=SITE, out=tmp_path)
    assert written["cell1"]["until"] == "2023-11-17T22:13:20Z"
    assert "already lapsed" in caplog.text


def test_the_patterns_for_dates_and_sizes_agree_with_comparing():
    rng = np.random.default_rng(0)
    for seconds in rng.integers(1.7e9, 2.3e9, 40).tolist():
        end, limit = datetime.fromtimestamp(seconds, UTC), int(10 ** rng.uniform(0, 9))
        dates, small = _dates_before(end), Ruleset([], [], [], limit, seconds).small_pattern()
        for step in [
            0,
            1,
            -1,
            *(rng.choice([-1, 1], 60) * 10 ** rng.uniform(0, 8.5, 60)).astype(int),
        ]:
            date = format_datetime(end + timedelta(seconds=int(step)), usegmt=True)
            assert bool(re.search(dates, date)) == (step < 0)
            assert bool(re.search(small, str(abs(limit + step)))) == (abs(limit + step) <= limit)
