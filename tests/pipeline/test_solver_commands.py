"""`solve`, `study`, `encode` and `decode`, from the command line."""

import json
import sys
from pathlib import Path

import pytest
from commands import cli

from cellcache.evaluation.plots import Plot, Point
from cellcache.evaluation.study import Headline, Study

CODED = {
    "file_sizes": [1, 1],
    "popularity": [[0.5, 0.5], [0.5, 0.5]],
    "users_per_cell": [1, 1],
    "total_cache_budget": 2,
}
HIERARCHICAL = {
    "content_sizes": [1, 1, 1],
    "request_rates": [[0, 0, 1], [5, 3, 1], [4, 3, 2]],
    "cache_sizes": [1, 1, 1],
    "macro_link_capacities": [100, 100],
    "femto_link_capacities": [[0, 100], [100, 0]],
}
COMP = {
    "content_sizes": [1, 1],
    "request_rates": [[1, 1], [1, 1]],
    "cache_sizes": [1, 1],
    "x2_capacities": [[0, None], [None, 0]],
    "joint_clusters": [[0], [1]],
    "edge_sinr": [[1], [1]],
    "core_sinr": 1,
    "edge_to_core_ratio": 1,
    "bandwidth": 1,
    "x2_rate": 4,
    "backhaul_rate": 1,
}


def solve(scheme, content, *options):
    Path("problem.json").write_bytes(content)
    return cli("solve", scheme, "problem.json", *options)


@pytest.mark.parametrize(
    ("scheme", "problem", "optimum"),
    [
        ("mds-multicast", CODED, 0.75),
        ("hierarchical", HIERARCHICAL, 19),
        ("comp", COMP, 1.125),  # a second on the air, and half the requests cross X2
        ("probabilistic", {"popularity": [0.5, 0.5], "cache_size_files": 0}, 0),
    ],
)
def test_solve_prints_only_its_answer(scheme, problem, optimum):
    done = solve(scheme, json.dumps(problem).encode(), "--exact")
    answer = json.loads(done.out)
    assert done.status == 0 and answer["placement"]
    assert answer["objective"] == pytest.approx(optimum)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_solve_reads_a_whole_case_saved_on_windows(encoding):
    done = solve("mds-multicast", json.dumps({"input": CODED}).encode(encoding))
    assert json.loads(done.out)["objective"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("scheme", "text", "message"),
    [
        ("mds-multicats", "{}", "'mds-multicast'"),
        ("comp", '{"bandwidth": 1,}', "line 1"),
        ("comp", '{"bandwidth": 1, "bandwidth": 2}', "given twice"),
        ("comp", "[]", "one problem"),
        ("comp", json.dumps(COMP | {"x2_rate": -1}), "problem.json: x2_rate"),
    ],
)
def test_solve_names_what_is_wrong(scheme, text, message):
    done = solve(scheme, text.encode())
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_study_prints_its_headlines_and_writes_its_folder(register):
    def run(trial):
        yield Plot("fig1", "Title", "x", "y", [Point("a", 1, trial.seed)])
        yield Headline("The seed", trial.seed)

    assert "Did you mean 'coded'" in cli("study", "codde").err
    register("study", "tiny", Study(run))
    done = cli("study", "tiny", "--seed", 2, "--seeds", 3, "--no-tracking")
    assert (done.status, done.out.split()) == (0, ["the_seed", "3"])
    written = {path.name for path in Path("studies/tiny").glob("[!.]*")}
    assert written == {"fig1.csv", "fig1.png", "fig1.svg", "headlines.csv"}
    assert [path.name for path in Path("studies").iterdir()] == ["tiny"]


@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the packets' library does not build")
def test_a_file_is_encoded_and_decoded():
    film = bytes(range(256)) * 5
    Path("films").mkdir()
    Path("films/296").write_bytes(film)
    rows = "".join(f"cell{cell},296,0.5,{len(film)},fill\n" for cell in (1, 2))
    Path("plan.csv").write_text("cache,item,fraction,size,action\n" + rows)
    encoded = cli("encode", "plan.csv", "films", "--out", "packets", "--packets", 4)
    assert json.loads(encoded.out)["caches"]["cell1"]["packets"] == 2

    short = cli("decode", "packets/cell1", "--out", "film")
    assert short.status == 2 and "2 missing" in short.err and not Path("film").exists()
    assert cli("decode", "packets/cell1", "packets/cell2", "--out", "film").status == 0
    assert Path("film").read_bytes() == film
