"""Writes `report.html` from the files of a run."""

from html import escape

from cellcache.pipeline.manifest import Manifest
from cellcache.pipeline.run_folder import RunFolder, read_json
from cellcache.pipeline.summary import format_comparison


def write_report(run: RunFolder, manifest: Manifest) -> None:
    table = escape(format_comparison(read_json(run.metrics), manifest.kinds))
    page = f'<!doctype html><meta charset="utf-8"><title>cellcache</title><pre>{table}</pre>\n'
    (run.path / "report.html").write_text(page, encoding="utf-8")
