import os
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
from cellcache.compiled import kernel
from cellcache.progress import log_to_stderr

log_to_stderr(20)

@kernel
def double(x):
    return 2 * x

print(double(21))
"""


@pytest.mark.parametrize("is_squatted", [False, True])
def test_a_read_only_install_runs_without_a_home_and_says_when_it_compiles(tmp_path, is_squatted):
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "__pycache__").write_text("")  # Unlike permissions, a file stops root too.
    shared = tmp_path / f"cellcache-{os.getuid()}"
    if is_squatted:
        shared.mkdir()
        shared.chmod(0o777)
    environment = {"HOME": str(tmp_path / "program.py/home"), "TMPDIR": str(tmp_path)}

    def run():
        command = [sys.executable, tmp_path / "program.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.stdout == "42\n", done.stderr
        return done.stderr

    assert run().count("Compiling") == 1
    if is_squatted:
        assert not list(Path(shared).iterdir())
    else:
        assert run() == ""
        (tmp_path / "program.py").write_text(PROGRAM.replace("2 * x", "x + x"))
        assert run() == "", "another process has just said so"
