import itertools
import os
import sys

import pytest

from cellcache.errors import InputError
from cellcache.pipeline.runs import publishing
from cellcache.pipeline.runs.publishing import MANIFEST, locked

OLD = {MANIFEST: "old", "plans/a": "old", "plans/gone": "old", "only/old": "old"}
NEW = {MANIFEST: "new", "plans/a": "new", "plans/b": "new"}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def publish(root, files):
    with locked(root) as folder:
        write(folder.draft, files)
        folder.publish()


def visible(root):
    names = [path.relative_to(root).as_posix() for path in root.rglob("*") if path.is_file()]
    return {name: (root / name).read_text() for name in names if not name.startswith(".")}


def killed_at(step, action):
    """Run `action` in a child that dies before its `step`-th line of the publishing module."""
    child = os.fork()
    if child == 0:
        lines = itertools.count()

        def trace(frame, event, _):
            if frame.f_code.co_filename != publishing.__file__:
                return None
            if event == "line" and next(lines) == step:
                os._exit(9)
            return trace

        try:
            sys.settrace(trace)
            action()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("theirs", [{}, {"notes.txt": "mine", "plans/mine": "mine"}])
def test_a_kill_at_any_line_leaves_one_whole_state(tmp_path, monkeypatch, theirs):
    monkeypatch.setattr(publishing, "_flush", lambda path: None)
    outcomes = set()
    for step in itertools.count(0, 2):
        root = tmp_path / str(step) / "run"
        publish(root, OLD)
        write(root, theirs)
        if not killed_at(step, lambda root=root: publish(root, NEW)):
            break
        found = visible(root)
        assert found in (OLD | theirs, NEW | theirs) or (theirs and MANIFEST not in found)
        with locked(root):
            assert visible(root) in (OLD | theirs, NEW | theirs)
        assert [path.name for path in root.parent.iterdir()] == ["run"]
        outcomes.add(visible(root)[MANIFEST])
    assert outcomes == {"old", "new"}
    assert visible(root) == NEW | theirs
    assert not (root / "only").exists()


@pytest.mark.parametrize("name", [MANIFEST, "plans/a", "plans"])
def test_someone_elses_file_is_never_replaced(tmp_path, name):
    write(tmp_path, {name: "mine"})
    with pytest.raises(InputError, match="in the way"):
        publish(tmp_path, NEW)
    assert visible(tmp_path) == {name: "mine"}


def test_the_working_folder_stays_the_same_folder(tmp_path, monkeypatch):
    publish(tmp_path / "run", OLD)
    monkeypatch.chdir(tmp_path / "run")
    publish(tmp_path / "run", NEW)
    assert os.path.samefile(".", tmp_path / "run")  # noqa: PTH121
    assert visible(tmp_path / "run") == NEW


def test_it_works_where_folders_cannot_be_swapped(tmp_path, monkeypatch):
    monkeypatch.setattr(publishing, "_exchange", lambda first, second: False)
    publish(tmp_path / "run", OLD)
    publish(tmp_path / "run", NEW)
    assert visible(tmp_path) == {f"run/{name}": text for name, text in NEW.items()} | {
        "run/.cellcache-lock": "",
        "run/.cellcache-files": (tmp_path / "run/.cellcache-files").read_text(),
    }


def test_a_second_writer_is_refused_even_after_the_swap(tmp_path):
    with locked(tmp_path / "run") as folder:
        write(folder.draft, NEW)
        folder.publish()
        with pytest.raises(InputError, match="Another cellcache command"), locked(tmp_path / "run"):
            pass


def test_a_failure_leaves_no_new_folder_behind(tmp_path):
    with pytest.raises(KeyError), locked(tmp_path / "run"):
        raise KeyError
    assert list(tmp_path.iterdir()) == []


def test_windows_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(InputError, match="WSL"):
        patch.setattr("sys.platform", "win32")
        with locked(tmp_path / "run"):
            pass
    assert not (tmp_path / "run").exists()
