import pyarrow as pa

from cellcache.pipeline.runs.next_plan import csv_bytes
from cellcache.text import to_spreadsheet


def test_the_plan_is_written_as_pandas_would(tmp_path):
    items = ["plain", "=1+1", 'a "b", c', "two\nlines", "'quoted", "é", "/a,b", "-5", " x", "\rx"]
    columns = {"cache": ["@cell"] * 10, "item": items, "fraction": [1.0, 1 / 32] * 5}
    plan = pa.table(columns | {"size": [10**15] * 10, "action": ["fill"] * 10})
    for rows in (plan, plan.slice(0, 0)):
        (tmp_path / "plan.csv").write_bytes(csv_bytes(rows))
        table = rows.to_pandas()
        table[["cache", "item"]] = table[["cache", "item"]].map(to_spreadsheet)
        expected = table.to_csv(index=False, lineterminator="\r\n")
        assert (tmp_path / "plan.csv").read_bytes() == expected.encode()
