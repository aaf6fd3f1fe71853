"""Runs cellcache as its users do, for the benchmarks of whole commands."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

COMMAND = Path(sys.executable).with_name("cellcache")


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    """The most that all its processes held at once, mapped files included."""

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.gigabytes:.1f} GB"

    def against(self, other):
        return f"{self} ({self.seconds / other.seconds:.2f} times the time)"


def measured(folder, *arguments, program=COMMAND, environment=None):
    began, peak = time.perf_counter(), 0
    with (folder / "output").open("w+") as output:
        command = [program, *map(str, arguments)]
        streams = {"stdout": output, "stderr": subprocess.STDOUT}
        process = psutil.Popen(command, cwd=folder, env=environment, **streams)
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
            time.sleep(0.02 if time.perf_counter() < began + 2 else 0.2)
    if process.returncode:
        sys.exit((folder / "output").read_text())
    return Cost(time.perf_counter() - began, peak / 1e9)


def sets(**values):
    """`--set` for each value. Two underscores stand for a dot."""
    return [f"--set={key.replace('__', '.')}={value}" for key, value in values.items()]


def synthetic(folder, name, **shape):
    """A Squid log, which is written unless it is there."""
    if not (folder / name).exists():
        options = (f"--{key}={value}" for key, value in shape.items())
        measured(folder, "synth", "--format=squid", f"--out={name}", *options)
    return folder / name


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(f"cellcache --help: {measured(Path(scratch), '--help').seconds:.2f} s")
