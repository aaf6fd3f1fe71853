"""Components of every kind are registered in one way."""

import pytest
from commands import QUICK
from traces import START, write_squid_log

import cellcache
from cellcache import plugins
from cellcache.datasets.readers.formats.format import LineFormat
from cellcache.datasets.readers.formats.records import record_format
from cellcache.placement.contents import Contents
from cellcache.placement.scheme import Scheme


@pytest.mark.parametrize("kind", plugins.KINDS)
def test_every_built_in_component_loads(kind):
    assert all(each.load() is not None for each in plugins.components(kind).values())
    assert plugins.names(kind)


def test_a_bad_kind_or_name_is_refused(register):
    with pytest.raises(cellcache.InputError, match="Did you mean 'scheme'"):
        register("schema", "mine", object())
    with pytest.raises(ValueError, match="is no name"):
        register("scheme", "../mine", object())


def test_a_scheme_gets_its_options(register, tmp_path):
    given = set()

    def plan(demand, held, network, depth=0):
        given.add(depth)
        return Contents.empty()

    register("scheme", "idle", Scheme(plan, "decayed"))
    log, settings = write_squid_log(tmp_path / "log"), QUICK | {"strategies": ["idle"]}
    cellcache.run(log, out=tmp_path / "run", overrides=settings | {"options.idle.depth": 3})
    assert given == {3}
    with pytest.raises(cellcache.InputError, match=r"options\.idle.*width"):
        cellcache.run(log, out=tmp_path / "run", overrides=settings | {"options.idle.width": 3})


def pairs(line):
    return dict(pair.split("=") for pair in line.split())


@pytest.mark.parametrize(
    ("form", "line"),
    [
        (LineFormat("<%>a> %ts %ru %<st"), "<10.0.0.{0}> {1} http://a.example/{2} 70"),
        (
            record_format(lambda line: line.startswith("user="), pairs),
            "user={0} time={1} item={2} size=70",
        ),
    ],
)
def test_a_registered_format_is_found_and_read(register, tmp_path, form, line):
    register("format", "mine", form)
    rows = [line.format(n % 3, int(START) + n, n % 5) for n in range(40)]
    (tmp_path / "log").write_text("\n".join(rows) + "\n")
    facts = cellcache.inspect(tmp_path / "log")
    read = [facts[key] for key in ("format", "requests", "users", "items", "catalog_bytes")]
    assert read == ["mine", 40, 3, 5, 350]
