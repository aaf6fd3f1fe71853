"""Running cellcache as its users do."""

import contextlib
import io
from types import SimpleNamespace

from cellcache.pipeline.cli.main import main

QUICK = {"strategies": ["popular", "lru"], "tracking.enabled": False}


def cli(*arguments):
    """One command line, in this process. Any traceback fails the test."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(list(map(str, arguments)))
        except SystemExit as end:
            return SimpleNamespace(status=end.code, out=out.getvalue(), err=err.getvalue())
    raise AssertionError("the command gave no exit status")


def contents(folder):
    """Every file that a user sees, by name."""
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    return {n: p.read_bytes() for n, p in files.items() if p.is_file() and not n.startswith(".")}


def assert_forecasts_agree(first, second):
    """As two models of one short log do: within a fifth in their totals, and in their shares."""
    assert first.index.equals(second.index)
    assert 0.8 < first.sum() / second.sum() < 1.2
    assert (first / first.sum() - second / second.sum()).abs().sum() / 2 < 0.2
