"""Writes a DVC project: `dvc.yaml` from the table of stages, and a commented `params.yaml`."""

import io
import shlex
import sysconfig
import textwrap
from collections.abc import Iterator, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import StrictUndefined, Template
from pydantic import BaseModel
from ruamel.yaml import YAML

from cellcache import plugins
from cellcache.errors import InputError
from cellcache.models.forecasting import needs_training
from cellcache.pipeline.dvc_project.upgrade import upgrade, watch_plugins
from cellcache.pipeline.params import Params, PathName, load_params, section_of
from cellcache.pipeline.runs.publishing import refuse_windows
from cellcache.pipeline.stages.table import STAGES
from cellcache.progress import log

CODE_FOLDERS = ("core", "datasets", "models", "placement", "evaluation", "pipeline")
_DVC_CONFIG = "[core]\n    analytics = false\n    check_update = false\n"
_WITHOUT_GIT = "    no_scm = true\n"
_IGNORED_BY_DVC = ("__pycache__/", "*.egg-info/", ".cellcache-*", ".*.draft/")
_PLOTS = {
    "train": "title: Training of the rating model",
    "simulate": "y: slot_hit_ratio, x_label: slot, y_label: hit ratio",
}
# DVC refuses a params.yaml that lacks a key, as an older one does these. `check` watches them.
_OPTIONAL = ("stock", "prefetch", "network.users_per_cell")
_EMPTY_FOLDERS = ("data", "incoming", "mlruns")
_IGNORED_BY_GIT = (
    *("/work/", "/results/", "/live/", "/live-*/", "/live.serve/", "/dvc_plots/", "/mlflow.db*"),
    *(rule for name in _EMPTY_FOLDERS for rule in (f"/{name}/*", f"!/{name}/.gitkeep")),
)

_FIRST = (
    "source",
    "seed",
    "strategies",
    "deploy",
    "network",
    "objective",
    "fill",
    "stock",
    "update",
)


def init(folder: PathName = ".") -> None:
    """Make `folder` a project that `dvc repro` runs.

    An existing project is upgraded, and keeps its `params.yaml` and any stages of its own.
    """
    refuse_windows()
    root = Path(folder)
    pipeline, text = root / "dvc.yaml", pipeline_text(sysconfig.get_path("scripts"))
    if root.exists() and not root.is_dir():
        raise InputError(f"{root} is a file; give a folder.")
    if pipeline.exists():
        upgrade(pipeline, text)
    in_git = any((each / ".git").exists() for each in (root.resolve(), *root.resolve().parents))
    contents = {
        "dvc.yaml": text,
        "params.yaml": params_text(Params()),
        ".dvc/config": _DVC_CONFIG + ("" if in_git else _WITHOUT_GIT),
        ".dvc/.gitignore": "/config.local\n/tmp\n/cache\n",
    } | {f"{name}/.gitkeep": "" for name in _EMPTY_FOLDERS}
    for name, content in contents.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if not (root / name).exists():
            (root / name).write_text(content, encoding="utf-8")
    watch_plugins(pipeline)
    config = root / ".dvc/config"
    if in_git and config.read_bytes() == (_DVC_CONFIG + _WITHOUT_GIT).encode():
        config.write_text(_DVC_CONFIG, encoding="utf-8")
    _add_lines(root / ".dvcignore", _IGNORED_BY_DVC)
    _add_lines(root / ".gitignore", _IGNORED_BY_GIT)
    log.info("%s is a project: set `source` in params.yaml and run `dvc repro`.", root.resolve())


def pipeline_text(scripts: str, code_folders: Sequence[str] = ()) -> str:
    """`dvc.yaml`, for a cellcache in the folder `scripts` whose source is in `code_folders`."""
    template = files(__package__).joinpath("dvc.yaml.jinja").read_text(encoding="utf-8")
    # DVC_ROOT is the project itself, also for an experiment that runs in a temporary copy.
    base = "" if Path(scripts).is_absolute() else '"$DVC_ROOT"/'
    command = f'PATH="$PATH":{base}{shlex.quote(scripts)} cellcache stage'
    return Template(
        template, undefined=StrictUndefined, keep_trailing_newline=True, trim_blocks=True
    ).render(
        stage_command="'" + command.replace("'", "''") + "'",
        code_folders=list(code_folders),
        stages=STAGES,
        plots=_PLOTS,
        optional=_OPTIONAL,
        forecasters=_forecaster_inputs(),
    )


def _forecaster_inputs() -> dict[str, str]:
    return {
        name: "work/trained" if needs_training(name) else "work/trace/trace.json"
        for name in plugins.names("forecaster")
    }


def rewrite_checkout() -> None:
    """Bring this repository's own `dvc.yaml` and `params.yaml` up to date. Values are kept."""
    Path("dvc.yaml").write_text(pipeline_text(".venv/bin", CODE_FOLDERS), encoding="utf-8")
    Path("params.yaml").write_text(params_text(load_params("params.yaml")), encoding="utf-8")


def _add_lines(path: Path, lines: Sequence[str]) -> None:
    present = path.read_bytes() if path.exists() else b""
    missing = [line for line in lines if line.encode() not in present.splitlines()]
    if missing:
        with path.open("a", encoding="utf-8") as file:
            file.write("\n" * (present[-1:] not in (b"", b"\n")) + "\n".join(missing) + "\n")


def params_text(params: Params) -> str:
    """`params.yaml`, with every key and its meaning."""
    values = values_in_order(params)
    blocks = ["\n".join(_lines(Params, key, values[key], indent="")) for key in values]
    return "\n\n".join(blocks) + "\n"


def values_in_order(params: Params) -> dict[str, Any]:
    """What most users change comes first."""
    values = params.model_dump(mode="json")
    return {key: values[key] for key in (*_FIRST, *values)}


def _lines(model: type[BaseModel], key: str, value: Any, indent: str) -> Iterator[str]:
    comment = indent + "# "
    description = model.model_fields[key].description or ""
    yield from textwrap.wrap(description, 100, initial_indent=comment, subsequent_indent=comment)
    if section := section_of(model, key):
        yield f"{indent}{key}:"
        for inner_key, inner_value in value.items():
            yield from _lines(section, inner_key, inner_value, indent + "  ")
    else:
        yield f"{indent}{key}: {on_one_line(value)}"


def on_one_line(value: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = True, 10_000
    yaml.dump([value], text)
    return text.getvalue().strip()[1:-1]
