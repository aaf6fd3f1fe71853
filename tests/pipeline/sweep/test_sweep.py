import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from commands import QUICK, cli, contents
from distributed import Client, LocalCluster, get_task_stream
from traces import write_movielens, write_squid_log

import cellcache
from cellcache.datasets.readers.reading import read_usable
from cellcache.datasets.settings import TraceSettings
from cellcache.parallel import using
from cellcache.pipeline.sweep import results
from cellcache.pipeline.workers import workers_for

SIZES = ["1%", "4%", "16%"]
GRID = {"network.cell_cache": SIZES, "seed": [0, 1]}


@pytest.fixture
def films(tmp_path):
    return write_movielens(tmp_path / "films")


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(results, "draw", lambda *_: None)


def stages(out, name):
    return sorted(Path(out, ".cellcache-stages").glob(f"{name}-*"))


def test_a_point_is_a_run_and_sizes_share_their_forecast(films, plain_report):
    sweep = cellcache.sweep(films, out="s", grid=GRID, overrides=QUICK, workers=1, targets=[0.3])
    changed = {"network.cell_cache": "4%", "seed": 1}
    metrics = cellcache.run(films, out="run", overrides=QUICK | changed)
    point = sweep.table[(sweep.table["network.cell_cache"] == "4%") & (sweep.table.seed == "1")]
    assert dict(zip(point.strategy, point.origin_bytes, strict=True)) == {
        name: figures["origin_bytes"] for name, figures in metrics.items()
    }
    assert (len(stages("s", "forecast")), len(stages("s", "simulate"))) == (2, 12)
    assert list(sweep.cache_needed.strategy) == ["popular", "lru"]
    plots = {"hit-ratio.png", "delay.png", "origin-traffic.png"}
    assert plots <= {path.name for path in Path("s/plots").iterdir()}


def test_the_cache_needed_is_interpolated_and_marked_beyond_the_sweep():
    table = pd.DataFrame({"capacity_bytes": [100, 200, 400], "hit_ratio": [0.1, 0.3, 0.4]})
    table = table.assign(strategy="lru", kind="reactive", error="")
    needed = results.cache_needed(table, [], [0.05, 0.2, 0.35, 0.5])
    assert list(needed.capacity_bytes) == [100, 150, 300, 400]
    assert list(needed.limit) == ["at most", "", "", "more than"]


def test_it_resumes_and_notices_a_changed_log(films, no_plots):
    sweep = partial(cellcache.sweep, films, out="s", overrides=QUICK, workers=1)
    first = sweep(grid={"network.cell_cache": SIZES[:2]}).table
    done = {path: path.stat().st_mtime_ns for path in stages("s", "*")}
    assert sweep(grid={"network.cell_cache": SIZES}).table.head(len(first)).equals(first)
    assert done == {path: path.stat().st_mtime_ns for path in done}
    write_movielens(films, seed=1)
    assert not sweep(grid={"network.cell_cache": SIZES[:2]}).table.equals(first)


def test_a_failed_point_is_reported_and_the_rest_are_kept_and_logged(films, no_plots):
    import mlflow

    grid = ("--grid", "network.cell_cache=1%,[1%, 2%]")
    done = cli("sweep", films, "--out", "s", *grid, "--set", "strategies=[lru]", "--workers", 1)
    assert done.status == 1
    assert "2 sizes for 3 cells" in done.err
    assert pd.read_csv("s/table.csv").groupby("point").error.count().to_list() == [0, 1]
    client = mlflow.MlflowClient(f"sqlite:///{Path('mlflow.db').resolve()}")
    points = client.search_runs(["1"], "tags.`cellcache.kind` = 'point'")
    assert sorted(run.info.status for run in points) == ["FAILED", "FINISHED"]


def test_a_cluster_that_loses_a_worker_gives_what_local_processes_do(
    films, no_plots, plain_report, monkeypatch, caplog
):
    local = cellcache.sweep(films, out="local", grid=GRID, overrides=QUICK, workers=2)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker():
            for _ in range(6000):
                if busy := [worker for worker, tasks in client.processing().items() if tasks]:
                    killed.append(pids[busy[0]])
                    return os.kill(killed[0], signal.SIGKILL)
                time.sleep(0.01)
            return None

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        address = cluster.scheduler_address
        spread = cellcache.sweep(films, out="far", grid=GRID, overrides=QUICK, scheduler=address)
        killer.join()
        # The same cluster, for a run's input files and macro cells.
        logs = [write_squid_log(Path(f"{n}.log"), slice(n, n + 1000)) for n in (0, 1000)]
        run = partial(cellcache.run, logs, overrides=QUICK | {"network.macros": 2})
        with get_task_stream(client) as stream:
            run(out="there", scheduler=address)
        monkeypatch.setattr("cellcache.pipeline.workers.code_digest", lambda: "other code")
        with pytest.raises(cellcache.InputError, match="another version of cellcache"):
            run(out="never", scheduler=address)
    run(out="here")
    assert len(stream.data) > len(logs)
    assert contents(Path("here")) == contents(Path("there"))
    assert killed
    assert "is gone" in caplog.text
    assert not spread.failed
    assert Path("far/table.csv").read_bytes() == Path("local/table.csv").read_bytes()
    assert len(local.table) == 6 * 5


def test_a_worker_with_another_file_at_the_same_path_is_not_believed():
    log = write_squid_log(Path("access.log"), slice(100))
    own = log.read_bytes()

    class Elsewhere:
        remote = True

        def run(self, tasks):
            for number, task in enumerate(tasks):
                write_squid_log(log, slice(100, 150))
                result = task()
                log.write_bytes(own)
                yield number, result

    with using(Elsewhere()):
        assert len(read_usable(TraceSettings(source=str(log))).rows) == 100


def test_workers_end_with_a_killed_command():
    program = (
        "import os, time; from cellcache.pipeline.workers import workers_for\n"
        "with workers_for(None, 2) as workers:\n"
        "    for _ in workers.run([lambda: time.sleep(600), os.getpid]): os.kill(os.getpid(), 9)"
    )
    # The workers share the pipe, so it closes only when they have gone.
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert done.returncode == -signal.SIGKILL


def test_a_task_that_kills_its_process_fails_alone():
    tasks = [partial(pow, 2, 3), partial(os._exit, 1), partial(pow, 2, 4), partial(int, "x")]
    with workers_for(None, 2) as workers:
        ended = dict(workers.run(tasks))
    assert (ended[0], ended[2]) == (8, 16)
    assert (type(ended[1]), type(ended[3])) == (ChildProcessError, ValueError)
