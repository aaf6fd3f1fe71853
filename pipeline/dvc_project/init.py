"""Writes a DVC project."""

import shlex
import sysconfig
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

from jinja2 import StrictUndefined, Template

from cellcache.datasets.settings import CellSettings, TraceSettings
from cellcache.errors import InputError
from cellcache.evaluation.settings import NetworkSettings, SimulationSettings
from cellcache.models.forecasting import PACKAGE, needs_training
from cellcache.pipeline.dvc_project.params_file import default_params_text
from cellcache.pipeline.params import PathName
from cellcache.plugins import plugin_names
from cellcache.progress import log

CODE_FOLDERS = ("core", "datasets", "models", "placement", "evaluation", "pipeline")
_DVC_CONFIG = "[core]\n    analytics = false\n    check_update = false\n"
_IGNORED_BY_DVC = ("__pycache__/", "*.egg-info/", ".cellcache-*", ".*.draft/")
_EMPTY_FOLDERS = ("data", "incoming", "mlruns")
_IGNORED_BY_GIT = (
    *("/work/", "/results/", "/live/", "/live-*/", "/dvc_plots/", "/mlflow.db*"),
    *(rule for name in _EMPTY_FOLDERS for rule in (f"/{name}/*", f"!/{name}/.gitkeep")),
)


def init(folder: PathName = ".") -> None:
    """Make `folder` a project that `dvc repro` runs. An existing `params.yaml` is kept."""
    root = Path(folder)
    pipeline, text = root / "dvc.yaml", pipeline_text(sysconfig.get_path("scripts"))
    if root.exists() and not root.is_dir():
        raise InputError(f"{root} is a file; give a folder.")
    if pipeline.exists() and pipeline.read_bytes() != text.encode():
        raise InputError(f"{pipeline} exists. Move it away to get a new one, or use a new folder.")
    in_git = any((each / ".git").exists() for each in (root.resolve(), *root.resolve().parents))
    contents = {
        "dvc.yaml": text,
        "params.yaml": default_params_text(),
        ".dvc/config": _DVC_CONFIG + ("" if in_git else "    no_scm = true\n"),
        ".dvc/.gitignore": "/config.local\n/tmp\n/cache\n",
    } | {f"{name}/.gitkeep": "" for name in _EMPTY_FOLDERS}
    for name, content in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if not (root / name).exists():
            (root / name).write_text(content, encoding="utf-8")
    _add_lines(root / ".dvcignore", _IGNORED_BY_DVC)
    _add_lines(root / ".gitignore", _IGNORED_BY_GIT)
    log.info("%s is a project: set `source` in params.yaml and run `dvc repro`.", root.resolve())


def pipeline_text(scripts: str, code_folders: Sequence[str] = ()) -> str:
    """`dvc.yaml`, for a cellcache in the folder `scripts` whose source is in `code_folders`."""
    template = files(__package__).joinpath("dvc.yaml.jinja").read_text(encoding="utf-8")
    command = f'PATH="$PATH":{shlex.quote(scripts)} cellcache stage'
    cell_keys = [f"network.{key}" for key in CellSettings.model_fields]
    cache_keys = [k for k in NetworkSettings.model_fields if k not in CellSettings.model_fields]
    return Template(template, undefined=StrictUndefined, keep_trailing_newline=True).render(
        stage_command="'" + command.replace("'", "''") + "'",
        code_folders=list(code_folders),
        forecasters={name: needs_training(name) for name in plugin_names(PACKAGE)},
        params={
            "ingest": [
                *(key for key in TraceSettings.model_fields if key != "network"),
                *cell_keys,
            ],
            "simulate": [
                *(key for key in SimulationSettings.model_fields if key != "network"),
                *(f"network.{key}" for key in cache_keys),
            ],
        },
    )


def rewrite_checkout() -> None:
    """Bring this repository's own `dvc.yaml` and `params.yaml` up to date with the code."""
    Path("dvc.yaml").write_text(pipeline_text(".venv/bin", CODE_FOLDERS), encoding="utf-8")
    Path("params.yaml").write_text(default_params_text(), encoding="utf-8")


def _add_lines(path: Path, lines: Sequence[str]) -> None:
    present = path.read_bytes() if path.exists() else b""
    missing = [line for line in lines if line.encode() not in present.splitlines()]
    if missing:
        with path.open("a", encoding="utf-8") as file:
            file.write("\n" * (present[-1:] not in (b"", b"\n")) + "\n".join(missing) + "\n")
