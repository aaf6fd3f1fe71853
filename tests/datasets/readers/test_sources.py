import bz2
import gzip
import io
import lzma
import pickle
import shutil
import tarfile

import pyarrow as pa
import pytest
from traces import assert_same, draw_requests, squid_lines, write_movielens

from cellcache.datasets.ingest import ingest
from cellcache.datasets.inspection import inspect_log
from cellcache.datasets.readers.sources import fingerprint, source_files
from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError
from cellcache.parallel import using

LINES = squid_lines(draw_requests(400, web=True))
LOG = "".join(LINES).encode()


def trace_of(source, **settings):
    return ingest(TraceSettings(source=source, update={"every": "1d"}, **settings))[0]


def test_rotated_logs_in_any_order_are_the_whole_log(write, tmp_path, caplog):
    parts = [
        write("".join(LINES[250:]), "logs/access.log"),
        write("".join(LINES[100:300]), "logs/access.log.1"),
        write(gzip.compress("".join(LINES[:150]).encode()), "logs/old/access.log.2.gz"),
        write("", "logs/access.log.0"),
    ]
    write("2023/11/14 22:13:20 kid1| Starting Squid Cache\n", "logs/cache.log")
    write(LINES[0].replace("site", "other"), "logs/out/trace/trace.json")
    whole = trace_of(write(LOG))
    for source in (parts, parts[::-1], tmp_path / "logs", f"{tmp_path}/logs/**/access*"):
        assert_same(trace_of(source), whole)
    assert inspect_log(TraceSettings(source=parts))["dropped"] == {"duplicate": 100}
    assert "cache.log" in caplog.text


def test_the_same_file_counts_once_and_its_repeats_stay(write, tmp_path):
    log = write(LOG + LINES[-1].encode() + b"junk\n")
    (tmp_path / "link").symlink_to(log)
    found = inspect_log(
        TraceSettings(source=[log, log, tmp_path / "link", write(log.read_bytes(), "copy")])
    )
    assert (found["requests"], found["dropped"]) == (401, {"malformed": 1})


def test_two_servers_of_one_period_keep_chance_matches(write):
    first, second = "".join(LINES[::2]), "".join([*LINES[1::2], LINES[200]])
    assert len(trace_of([write(first, "a"), write(second, "b")])) == 401


def test_workers_give_the_same_trace(write, tmp_path, monkeypatch):
    class Elsewhere:
        remote = True

        def run(self, tasks):
            for number, task in enumerate(tasks):
                with monkeypatch.context() as patch:
                    patch.chdir("/")
                    yield number, pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task))()))

    write("".join(LINES[:200]), "a"), write("".join(LINES[200:]), "b")
    monkeypatch.chdir(tmp_path)
    with using(Elsewhere()):
        spread = trace_of(["a", "b"])
    assert_same(spread, trace_of(["a", "b"]))


def test_every_movielens_edition_gives_the_same_trace(write, tmp_path):
    log = draw_requests(400)
    rows = list(zip(log["user"], log["item"], log["rating"], log["time"], strict=True))
    films = [(item, f"Cité, La {item}", genre) for item, _, genre in log["films"]]
    place = {"Action": 1, "Comedy": 5, "Drama": 8, "Horror": 11, "Romance": 14}

    def flags(genre):
        return "|".join(str(int(at == place[genre])) for at in range(19))

    def text(form, records):
        return "".join(form.format(*record) + "\n" for record in records)

    (
        write(text("{}\t{}\t{}\t{}", rows), "100k/u.data"),
        write(text("{0}\t{1}\t1\t{3}", rows[:9]), "100k/u1.base"),
    )
    items = text("{}|{}|01-Jan-1995||http://x|{}", [(i, title, flags(g)) for i, title, g in films])
    write(items.encode("latin-1"), "100k/u.item")
    (
        write(text("{}::{}::{}::{}", rows), "1m/ratings.dat"),
        write("1::2::fun::1700000000\n", "1m/tags.dat"),
    )
    write(text("{}::{}::{}", films).encode("latin-1"), "1m/movies.dat")
    write_movielens(tmp_path / "csv", requests=400)
    write("movieId,title,genres\n" + text('{},"{}",{}', films), "csv/movies.csv")
    write("userId,movieId,tag,timestamp\n1,2,fun,1700000000\n", "csv/tags.csv")

    zips = [
        shutil.make_archive(tmp_path / name, "zip", tmp_path, name)
        for name in ("100k", "1m", "csv")
    ]
    traces = [
        trace_of(x)
        for x in (*zips, tmp_path / "100k", tmp_path / "1m/ratings.dat", f"{tmp_path}/csv/*")
    ]
    assert traces[0].catalog.titles[0].as_py() == f"Cité, La {log['item'][0]}"
    assert set(traces[0].catalog.genre_names) == set(place)
    for trace in traces[1:]:
        assert_same(trace, traces[0])


@pytest.mark.parametrize("kind", ["gzip", "bz2", "xz", "zstd", "zip"])
def test_a_cut_off_archive_is_refused(kind, write, tmp_path):
    packed = {
        "gzip": gzip.compress(LOG),
        "bz2": bz2.compress(LOG),
        "xz": lzma.compress(LOG),
        "zstd": pa.compress(LOG, "zstd", asbytes=True),
        "zip": write(b"", "a.zip"),
    }[kind]
    if kind == "zip":
        shutil.make_archive(tmp_path / "a", "zip", write(LOG, "in/log").parent)
        packed = packed.read_bytes()
    for length in (len(packed) // 2, len(packed) - 3):
        with pytest.raises(InputError, match="cut off or damaged"):
            trace_of(write(packed[:length], "logs/cut").parent)


def tar(content=LOG):
    buffer, member = io.BytesIO(), tarfile.TarInfo("log")
    member.size = len(content)
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "reading", "message"),
    [
        (gzip.compress(LOG), {"max_unpacked": "10kB"}, r"reading\.max_unpacked"),
        (LOG, {"max_requests": 399}, r"reading\.max_requests"),
        (gzip.compress(LOG + b"x" * 1_100_000 + b"\n" + LOG), {}, "1 MiB"),
        (tar(tar()), {}, "archive within an archive"),
        (tar()[:5000], {}, "cut off"),
        (tar()[: 512 + -(-len(LOG) // 512) * 512], {}, "its end is missing"),
        (gzip.compress(tar()), {"max_unpacked": "10kB"}, r"reading\.max_unpacked"),
        (b'[{"time": 1, "item": "a"}, {"ti', {}, "not valid JSON"),
        (b'[{"a": ' + b"[" * 200_000, {}, "nested too deeply"),
        (b'[{"a": "' + b"x" * 3_000_000, {}, "1 MiB"),
        (b"", {}, "empty"),
        (b"time,item\n", {}, "only a header"),
        (b"\x89PNG\r\n\x1a\n\0\0", {}, "no format"),
    ],
    ids=range(13),
)
def test_limits_and_other_files(content, reading, message, read):
    with pytest.raises(InputError, match=message):
        read(content, **reading)


def test_a_wrong_name_gets_the_nearest():
    with pytest.raises(InputError, match="Did you mean ml-100k"):
        trace_of("ml100k")


def test_source_files_and_fingerprints(write, tmp_path):
    folder = write_movielens(tmp_path / "films", requests=50)
    sides = {"catalog": {"file": write("", "c.csv")}, "network": {"mapping": write("", "m.csv")}}
    files = source_files(TraceSettings(source=[folder / "ratings.csv", "sample", "ml-1m"], **sides))
    assert [file.name for file in files] == ["c.csv", "movies.csv", "ratings.csv", "m.csv"]
    before = fingerprint(folder)
    assert fingerprint(shutil.copytree(folder, tmp_path / "copy")) == before
    write("more", "films/ratings.csv")
    assert fingerprint(folder) != before


def test_a_log_that_is_called_movies_is_a_log(write):
    source = [
        write(f"time,item\n1700000000,{name}\n", f"{name}.csv") for name in ("movies", "series")
    ]
    assert inspect_log(TraceSettings(source=source))["requests"] == 2
