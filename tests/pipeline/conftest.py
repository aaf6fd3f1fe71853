import pytest

from cellcache.pipeline import update
from cellcache.pipeline.runs import writing


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def plain_report(monkeypatch):
    """Drawing is most of a tiny run's time, and tests/report covers it."""

    def write_report(run, manifest):
        (run.path / "report.html").write_text(f"version {manifest.version}")

    for module in (writing, update):
        monkeypatch.setattr(module, "write_report", write_report)
