"""How soon the sample gives its answer, against an earlier commit and with that one's strategies.

    python benchmarks/first_answer.py [COMMIT]

Both commits are installed from git into empty folders, so the first `dvc repro` compiles.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml
from measuring import COMMAND, measured, sets

RELEASE = "9468997"
CHECKOUT = Path(__file__).parents[1]


def install(commit, folder):
    """Gives an environment in which `cellcache` is that commit's."""
    source, site = folder / "source", folder / "site"
    subprocess.run(["git", "clone", "--quiet", CHECKOUT, source], check=True)
    subprocess.run(["git", "-C", source, "checkout", "--quiet", commit], check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*pip, site, source], check=True)
    path = os.pathsep.join([str(site / "bin"), str(COMMAND.parent), os.environ["PATH"]])
    return os.environ | {"PYTHONPATH": str(site), "PATH": path, "DVC_NO_ANALYTICS": "1"}


def times(commit, folder, strategies=None):
    environment, project = install(commit, folder), folder / "project"
    ours = {"program": "cellcache", "environment": environment}
    measured(folder, "init", project, **ours)
    params = yaml.safe_load((project / "params.yaml").read_text())
    strategies = params["strategies"] = strategies or params["strategies"]
    (project / "params.yaml").write_text(yaml.safe_dump(params))
    first = measured(project, "repro", program="dvc", environment=environment)
    listed = sets(strategies=f"[{','.join(strategies)}]")
    return first, measured(folder, "run", "sample", "--out", "run", *listed, **ours), strategies


def main(earlier=RELEASE):
    with TemporaryDirectory() as then, TemporaryDirectory() as now:
        *old, strategies = times(earlier, Path(then))
        *new, _ = times("HEAD", Path(now), strategies)
    for name, before, after in zip(("dvc repro", "cellcache run"), old, new, strict=True):
        print(f"{name}: {earlier} {before}; now {after.against(before)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
