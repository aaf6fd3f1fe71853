"""Plans and address files for the tests of `warm`."""

import csv
import json

from http_caches import SITE

from cellcache.pipeline.deploy.warm import warm
from cellcache.text import to_spreadsheet


def url(path):
    return f"http://{SITE}{path}"


def write_plan(folder, rows):
    """A row is a path for cell1 to fill, or `(cache, item, action[, fraction])`."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "plan.csv").open("w", newline="", encoding="utf-8") as stream:
        table = csv.writer(stream)
        table.writerow(["cache", "item", "fraction", "size", "action"])
        for row in rows:
            cache, item, action, *part = (
                ("cell1", url(row), "fill") if isinstance(row, str) else row
            )
            fraction = part[0] if part else float(action != "evict")
            table.writerow([to_spreadsheet(cache), to_spreadsheet(item), fraction, 2000, action])
    return folder / "plan.csv"


def write_caches(folder, **entries):
    (folder / "caches.yaml").write_text(json.dumps(entries))
    return folder / "caches.yaml"


def apply(folder, rows, caches, **options):
    plan = write_plan(folder, rows)
    return warm(plan, caches=write_caches(folder, **caches), allow_hosts=SITE, **options)


def statuses(account):
    return {step.item.removeprefix(url("")): step.status for step in account.steps}
