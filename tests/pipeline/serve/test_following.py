import gzip
import random
import shutil

import pytest
from served_sites import append

from cellcache.pipeline.serve import following
from cellcache.pipeline.serve.following import FollowedLog


def read_all(followed):
    found, is_last = b"", False
    while not is_last:
        lines, is_last = followed.read()
        found += lines
        is_last &= not lines
    return found.decode()


def rotate(log, kind):
    for number in range(30, 0, -1):
        for path in log.parent.glob(f"{log.name}.{number}*"):
            if path.name.split(".")[2] == str(number):
                path.rename(path.with_name(path.name.replace(f".{number}", f".{number + 1}")))
    older = log.with_name(f"{log.name}.1")
    if kind == "rename":
        log.rename(older)
    else:
        shutil.copy(log, older)
    log.write_text("")
    if kind == "compress":
        older.with_name(f"{older.name}.gz").write_bytes(gzip.compress(older.read_bytes()))
        older.unlink()


def test_a_half_written_line_waits_for_its_end(tmp_path):
    followed = FollowedLog(log := tmp_path / "access.log", [])
    assert read_all(followed) == ""
    append(log, "one\ntw")
    assert read_all(followed) == "one\n"
    append(log, "o\n")
    assert read_all(followed) == "two\n"


def test_lines_that_a_server_adds_to_the_renamed_log_are_read(tmp_path):
    append(log := tmp_path / "access.log", "one\n")
    followed = FollowedLog(log, [])
    assert read_all(followed) == "one\n"
    rotate(log, "rename")
    append(log, "three\n")
    assert read_all(followed) == "three\n"
    append(tmp_path / "access.log.1", "two\n")
    assert read_all(followed) == "two\n"


@pytest.mark.parametrize("kind", ["rename", "copy", "compress"])
@pytest.mark.parametrize("seed", range(8))
def test_each_line_is_read_once_through_rotations_and_restarts(tmp_path, monkeypatch, kind, seed):
    monkeypatch.setattr(following, "MOST_BYTES_AT_ONCE", 200)
    monkeypatch.setattr(following, "_LOOKING_SECONDS", 0)
    monkeypatch.setattr(following, "_RENAMED_FILE_SECONDS", seed % 2)
    chance, log, written, read = random.Random(seed), tmp_path / "access.log", [], ""
    log.touch()
    followed = FollowedLog(log, [])
    for step in range(20):
        lines = [f"{step} {n} {'x' * chance.randrange(40)}\n" for n in range(chance.randrange(12))]
        append(log, lines)
        written += lines
        if chance.random() < 0.4:
            rotate(log, kind)
        if chance.random() < 0.3:
            followed.close()
            followed = FollowedLog(log, followed.places)
        if chance.random() < 0.6:
            read += read_all(followed)
    read += read_all(followed)
    assert sorted(read.splitlines(keepends=True)) == sorted(written)


@pytest.mark.parametrize(
    "other", ["access_8080.log", "access.443.log", "access-2.log", "access.1.log", "access.log_81"]
)
def test_another_servers_log_is_not_taken_for_a_rotation(other, tmp_path):
    logs = [tmp_path / "access.log", tmp_path / other]
    for log in logs:
        append(log, f"before {log.name}\n")
    followed = FollowedLog(logs[0], [])
    assert read_all(followed) == "before access.log\n"
    for log in logs:
        log.rename(f"{log}.1")
        append(log, f"after {log.name}\n")
    assert read_all(followed) == "after access.log\n"


@pytest.mark.parametrize(
    "name",
    [
        *("access.log.0", "access.log-20260302", "access.log.2026-03-02-13_00_00"),
        *("access.log.1772409600", "access.1.log", "access-20260302.log", "access_2026-03-02.log"),
    ],
)
def test_a_rotation_that_came_and_went_unseen_is_read(name, tmp_path):
    followed = FollowedLog(log := tmp_path / "access.log", [])
    append(tmp_path / name, "one\n")
    append(log, "two\n")
    assert read_all(followed) == "one\ntwo\n"
