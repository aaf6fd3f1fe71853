"""`dvc exp run --temp` and `--queue` work in a copy that has only what git or DVC tracks."""

import filecmp
from contextlib import chdir
from pathlib import Path

from cellcache import progress
from cellcache.datasets.readers.sources import source_files
from cellcache.errors import InputError
from cellcache.pipeline.params import Params


def folder_of_logs(params: Params, copy: Path, project: Path) -> Path:
    """What relative sources start from: the copy if it has every file, or else the project."""
    if copy == project:
        return project
    with chdir(project):
        needed = source_files(params)
    return copy if all((copy / path).exists() for path in needed) else project


def refuse_other_code(copy: Path, project: Path) -> None:
    """A checkout's experiments import the checkout's code, and not their own copy of it."""
    if copy == project or Path(progress.__file__).parents[1] != project:
        return
    for queued in sorted(copy.glob("*/**/*.py")):
        path = queued.relative_to(copy)
        installed = project / path
        is_source = (project / path.parts[0] / "__init__.py").exists()
        if is_source and not (installed.exists() and filecmp.cmp(queued, installed, False)):
            raise InputError(
                f"{path} has changed since this experiment was queued, and the experiment would "
                "run the new code. Undo the change, or queue the experiment again."
            )
