"""Real packets: from a plan to every cell's files, and everything that can go wrong between."""

import csv
import hashlib
import sys
import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from coded_replays import WINDOW, model_log, replay, setup_of

from cellcache.errors import InputError
from cellcache.evaluation.registry import resolve_strategy
from cellcache.pipeline.packets import packet_file, reed_solomon
from cellcache.pipeline.packets.allotment import quoted
from cellcache.pipeline.packets.commands import MULTICAST, decode, encode
from cellcache.pipeline.packets.packet_file import read_packet, safe_name
from cellcache.text import to_spreadsheet

pytestmark = pytest.mark.skipif(sys.version_info >= (3, 13), reason="the library does not build")

VERSION_ONE = Path(__file__).with_name("packets_v1")


def content(item, size):
    return hashlib.shake_128(item.encode()).digest(size)


def encoded(folder, rows, sizes, **options):
    """Write a plan of `(cache, item, fraction)` and its files, and encode them."""
    (folder / "files").mkdir(parents=True)
    for item, size in sizes.items():
        name = quoted(item) if len(item) < 99 and item.strip(".") else safe_name(item)
        (folder / "files" / name).write_bytes(content(item, size))
    with (folder / "plan.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["cache", "item", "fraction", "size", "action"])
        for cache, item, part in rows:
            texts = map(to_spreadsheet, (cache, item))
            writer.writerow([*texts, part, sizes.get(item, 1), "fill" if part else "evict"])
    return encode(folder / "plan.csv", folder / "files", folder / "out", **options)


def packets_in(folder):
    return sorted(folder.rglob("*.packet"))


def rebuilt(folder, sources, item=None):
    decode(sources, folder / "rebuilt", item)
    data = (folder / "rebuilt").read_bytes()
    (folder / "rebuilt").unlink()
    return data


@pytest.fixture
def halves(tmp_path):
    encoded(tmp_path, [(cell, "film", 0.5) for cell in "abc"], {"film": 1000}, packets=4)
    return packets_in(tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "cooperate"), [("mds-multicast", False), ("mds-uniform", False), ("mds-cluster", True)]
)
def test_every_cell_rebuilds_every_file_and_the_bytes_sent_are_the_load(tmp_path, name, cooperate):
    trace, rates = model_log(slots=4, cells=3, files=6, busy=1.5)
    setup = setup_of(trace, {"cooperate": cooperate, "cell_cache": "23%"}, coded={"packets": 8})
    plan, ids, cells = (
        replay(name, setup, rates).next,
        trace.catalog.ids.to_pylist(),
        trace.stations,
    )
    sizes = dict(zip(ids, trace.catalog.size.tolist(), strict=True))
    rows = [(cells[s], ids[i], part) for s, i, part in zip(*vars(plan).values(), strict=True)]
    summary, out = encoded(tmp_path, rows, sizes, packets=8, multicast=True), tmp_path / "out"
    assert ((plan.fraction < 1) & (plan.station > 0)).any()
    for cell, capacity in zip(cells, setup.network.capacity, strict=True):
        assert summary["caches"][cell]["bytes"] <= capacity

    def at_hand(cell, item):
        others = [other for other in cells[1:] if cooperate and other != cell]
        return [path for near in (cell, *others) for path in packets_in(out / near / item)][:8]

    multicast = {item: packets_in(out / MULTICAST / item) for item in ids}
    for cell in cells[1:]:
        for item in ids:
            heard = multicast[item][: 8 - len(at_hand(cell, item))]
            exactly = at_hand(cell, item) + heard
            assert rebuilt(tmp_path, exactly) == content(item, sizes[item])
            with pytest.raises(InputError, match="1 missing"):
                rebuilt(tmp_path, exactly[1:])
    first, sent = len(trace) - 200, set()
    for row in first + np.flatnonzero(trace.station[first:]):
        cell, item = cells[trace.station[row]], ids[trace.item[row]]
        needed = multicast[item][: 8 - len(at_hand(cell, item))]
        sent |= {(trace.time[row] // WINDOW, path) for path in needed}
    figures = resolve_strategy(name).score_standing(setup, first, plan)
    assert (
        sum(read_packet(path).code.payload_bytes for _, path in sent)
        == figures["backhaul_bytes"]
        > 0
    )


def test_any_sufficient_packets_will_do(tmp_path, halves):
    for chosen in combinations(halves, 4):
        assert rebuilt(tmp_path, chosen) == content("film", 1000)


@pytest.mark.parametrize("packets", [1, 3, 33])
def test_sizes_around_the_edges(tmp_path, monkeypatch, packets):
    monkeypatch.setattr(reed_solomon, "_WORKING_BYTES", 2000)
    sizes = {f"s{size}": size for size in (0, 1, 63, 64, 192, 193, 10_001)}
    encoded(tmp_path, [("a", item, 1) for item in sizes], sizes, packets=packets)
    for item, size in sizes.items():
        assert rebuilt(tmp_path, [tmp_path / "out"], item) == content(item, size)


def test_a_code_may_be_longer_than_255_packets(tmp_path):
    summary = encoded(tmp_path, [(f"c{cell}", "film", 0.5) for cell in range(28)], {"film": 5000})
    assert summary["longest_code"] == 28 * 16
    assert rebuilt(tmp_path, packets_in(tmp_path / "out")[::14]) == content("film", 5000)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    encoded(tmp_path, [("a", "film", 1)], {"film": 16_000_000}, packets=4)
    monkeypatch.setattr(reed_solomon, "_WORKING_BYTES", 2**19)
    monkeypatch.setattr("cellcache.datasets.readers.files.BLOCK_BYTES", 2**16)  # for the plan
    tracemalloc.start()
    encode(tmp_path / "plan.csv", tmp_path / "files", tmp_path / "again", packets=4)
    decode([tmp_path / "again"], tmp_path / "film")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8_000_000
    assert (tmp_path / "film").read_bytes() == content("film", 16_000_000)


def test_kept_packets_are_the_same_under_a_later_plan(tmp_path):
    for name, last in (("old", 0.25), ("new", 1)):
        encoded(
            tmp_path / name,
            [("a", "film", 0.5), ("b", "film", 0.5), ("c", "film", last)],
            {"film": 999},
        )
    for old in packets_in(tmp_path / "old"):
        assert (
            old.read_bytes() == (tmp_path / "new" / old.relative_to(tmp_path / "old")).read_bytes()
        )


def test_packets_of_format_version_one_still_decode(tmp_path):
    assert rebuilt(tmp_path, [VERSION_ONE]) == content("Amélie", 500)


def test_damage_anywhere_is_named_and_skipped(tmp_path, halves, caplog):
    sound = halves[0].read_bytes()
    flipped = [
        sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in range(0, len(sound), 4)
    ]
    for index, damaged in enumerate([*flipped, b"", sound[:20], sound[:-1], sound + b"\n"]):
        halves[0].write_bytes(damaged)
        caplog.clear()
        report = decode([tmp_path / "out"], tmp_path / f"{index}", "film")
        assert report["damaged"] == [str(halves[0])]
        assert str(halves[0]) in caplog.text
        assert (tmp_path / f"{index}").read_bytes() == content("film", 1000)


def test_too_few_packets_write_nothing(tmp_path, halves):
    halves[2].write_bytes(b"noise")
    with pytest.raises(InputError, match=r"2 missing.*1 damaged"):
        decode([*halves[:3], halves[0]], tmp_path / "new" / "film")
    assert not (tmp_path / "new").exists()


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(packet_file, "FORMAT_VERSION", 2)
        encoded(tmp_path, [("a", "film", 1)], {"film": 10})
    with pytest.raises(InputError, match="newer cellcache"):
        rebuilt(tmp_path, [tmp_path / "out"])


def test_items_and_versions_are_never_mixed(tmp_path):
    encoded(tmp_path / "old", [("a", "film", 0.5), ("a", "song", 1)], {"film": 99, "song": 9})
    encoded(tmp_path / "new", [("a", "film", 0), ("b", "film", 0.5)], {"film": 98})
    with pytest.raises(InputError, match="2 items"):
        rebuilt(tmp_path, [tmp_path])
    with pytest.raises(InputError, match=r"16 missing.*another version"):
        rebuilt(tmp_path, [tmp_path], "film")


def test_no_id_leaves_its_folder(tmp_path):
    ids = [
        "../../up",
        "/etc/x",
        "..",
        ".",
        "a/b",
        "a\\b",
        "A",
        "a",
        "=1+1",
        "x" * 999,
        "é",
        "p.packet",
        MULTICAST,
    ]
    folder = tmp_path / "deep" / "er"
    encoded(folder, [(name, name, 1) for name in ids], dict.fromkeys(ids, 70), packets=2)
    packets = [
        path for path in packets_in(tmp_path) if path.is_file() and "files" not in path.parts
    ]
    assert {path.parents[2] for path in packets} == {folder / "out"}
    assert len({str(path.parent).lower() for path in packets}) == len(ids)
    for item in ids:
        assert rebuilt(tmp_path, [folder / "out"], item) == content(item, 70)


def test_no_id_reads_outside_the_folder_of_files(tmp_path):
    (tmp_path / "private").write_text("text")
    with pytest.raises(InputError, match="no file for 2 of"):
        encoded(tmp_path, [("a", "../private", 1), ("a", str(tmp_path / "private"), 1)], {})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("fraction", "packets", "held"), [(0.25, 32, 8), (0.3, 10, 3), (0.333333, 3, 1)]
)
def test_the_plan_decides_the_packets_per_file(tmp_path, fraction, packets, held):
    summary = encoded(tmp_path, [("a", "film", fraction)], {"film": 10})
    assert (summary["packets_per_file"], summary["caches"]["a"]["packets"]) == (packets, held)


def test_nothing_is_overwritten(tmp_path, halves):
    with pytest.raises(InputError, match="in use"):
        encode(tmp_path / "plan.csv", tmp_path / "files", tmp_path / "out")
    with pytest.raises(InputError, match="exists"):
        decode(halves, tmp_path / "plan.csv")


def test_a_failed_encode_leaves_nothing(tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(packet_file.PacketWriter, "write", full_disk)
    with pytest.raises(InputError, match="No space left"):
        encoded(tmp_path, [("a", "film", 1)], {"film": 10})
    assert not (tmp_path / "out").exists()


def test_without_the_library_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "reed_solomon_leopard", None)
    with pytest.raises(InputError, match=r"cellcache\[packets\]"):
        decode([VERSION_ONE], tmp_path / "film")
