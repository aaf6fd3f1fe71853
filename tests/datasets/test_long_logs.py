"""A log that does not fit in memory gives the trace that it would give if it did."""

import random

import pandas as pd
import pytest
from traces import assert_same, draw_requests, squid_lines, write_movielens

from cellcache.datasets.extension import extend_trace
from cellcache.datasets.ingest import ingest
from cellcache.datasets.settings import TraceSettings
from cellcache.datasets.store import load_trace, save_extended, save_trace

LINES = squid_lines(draw_requests(3000, web=True))


def nearly_in_order(lines):
    chance = random.Random(0)
    return [
        line for _, line in sorted((at + 300 * chance.random(), x) for at, x in enumerate(lines))
    ]


CASES = {
    "one file": [LINES],
    "out of order": [nearly_in_order(LINES)],
    "two servers": [LINES[::2], LINES[1::2]],
    "overlapping": [LINES[:1800], LINES[1200:], LINES[2500:2600]],
    "ranges later": [LINES[:2000], [x.replace("/200 ", "/206 ") for x in LINES[2000:]]],
}


@pytest.mark.parametrize("case", [*CASES, "table", "table and log"])
def test_the_trace_is_the_same(case, small_partitions, tmp_path):
    for number, lines in enumerate(CASES.get(case, [LINES] * ("log" in case))):
        (tmp_path / f"{number}.log").write_text("".join(lines))
    if "table" in case:
        ratings = write_movielens(tmp_path / "films") / "ratings.csv"
        pd.read_csv(ratings).sort_values("userId").to_csv(ratings, index=False)
    settings = TraceSettings(source=str(tmp_path))
    trace, record = ingest(settings)
    small_partitions()
    again, same_record = ingest(settings)
    assert_same(again, trace)
    assert same_record == record
    save_trace(trace, tmp_path / ".stored")
    assert_same(load_trace(tmp_path / ".stored"), trace)
    requests = pd.read_parquet(tmp_path / ".stored/requests.parquet")
    assert requests.item.tolist() == trace.catalog.ids.take(trace.item).to_pylist()


@pytest.mark.parametrize("later", ["/200 ", "/206 "])
def test_appending_links_the_past_and_writes_what_saving_all_would(
    later, small_partitions, tmp_path
):
    small_partitions()
    (tmp_path / "old.log").write_text("".join(LINES[:2000]))
    (tmp_path / "new.log").write_text("".join(LINES[2000:]).replace("/200 ", later))
    settings, folders = (
        TraceSettings(source=str(tmp_path / "old.log")),
        [tmp_path / x for x in "abc"],
    )
    save_trace(ingest(settings)[0], folders[0])
    longer, _ = extend_trace(load_trace(folders[0]), [tmp_path / "new.log"], settings)
    save_extended(longer, folders[1], folders[0], 2000)
    save_trace(longer, folders[2])
    files = [path.relative_to(folders[2]) for path in folders[2].rglob("*") if path.is_file()]
    assert all((folders[1] / x).read_bytes() == (folders[2] / x).read_bytes() for x in files)
    linked = [x for x in files if (folders[1] / x).stat().st_nlink > 1]
    # The first range request adds a column to every partition.
    assert len(linked) == 2 * (2000 // 256) * (later == "/200 ")
