"""Brings an older `dvc.yaml` up to date, and keeps what its owner has added."""

import io
import shlex
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from cellcache import plugins
from cellcache.errors import InputError
from cellcache.progress import log

_OLD_HEADING = "# Every output persists, so a stage that fails leaves the last results whole.\n"


def upgrade(pipeline: Path, current_text: str) -> None:
    """Take the outputs and forecasters of `current_text`. Commands and dependencies stay."""
    current = YAML(typ="safe", pure=True).load(current_text)
    try:
        theirs = _keeping_layout().load(
            pipeline.read_text(encoding="utf-8").replace(_OLD_HEADING, "")
        )
        changes = _upgrade_command(theirs["vars"], current["vars"][0]["stage"])
        changes += _add_forecasters(theirs["stages"]["forecast"], current["stages"]["forecast"])
        for name, stage in current["stages"].items():
            if name in theirs["stages"] and _upgrade_outputs(theirs["stages"][name], stage):
                changes.append(f"the outputs of {name}")
    except (YAMLError, LookupError, TypeError, AttributeError, ValueError):
        raise InputError(
            f"{pipeline} exists. Move it away to get a new one, or use a new folder."
        ) from None
    if changes:
        _rewrite(pipeline, theirs)
        log.info("Upgraded in %s: %s.", pipeline, ", ".join(changes))


def watch_plugins(pipeline: Path) -> None:
    """Where there are plugins, make `check` run every time, as DVC does not know their files.

    Links to those files would spare that, but DVC fails on a link whose file was deleted.
    """
    known = (each for kind in plugins.KINDS for each in plugins.components(kind).values())
    if not plugins.entry_modules() and not any(each.reads for each in known):
        return
    theirs = _keeping_layout().load(pipeline.read_text(encoding="utf-8"))
    check = theirs["stages"].get("check")
    if check is not None and "always_changed" not in check:
        check["always_changed"] = True
        _rewrite(pipeline, theirs)
        log.info("In %s, `check` now runs every time, to see whether a plugin changed.", pipeline)


def _keeping_layout() -> YAML:
    yaml = YAML()
    yaml.preserve_quotes = True
    yaml.width = 10_000
    yaml.indent(mapping=2, sequence=4, offset=2)
    return yaml


def _rewrite(pipeline: Path, content: Any) -> None:
    text = io.StringIO()
    _keeping_layout().dump(content, text)
    draft = pipeline.with_name(".dvc.yaml.draft")
    draft.write_text(text.getvalue(), encoding="utf-8")
    draft.replace(pipeline)


def _upgrade_command(variables: list[Any], command: str) -> list[str]:
    """Only if it names an environment that is gone."""
    (own,) = (each for each in variables if "cellcache stage" in str(each))
    folder = Path(shlex.split(own["stage"])[0].removeprefix("PATH=$PATH:"))
    if not folder.is_absolute() or folder.exists():
        return []
    own["stage"] = command
    return ["the path of cellcache"]


def _add_forecasters(theirs: Any, current: Any) -> list[str]:
    new = {k: v for k, v in current["foreach"].items() if k not in theirs["foreach"]}
    theirs["foreach"].update(new)
    return [f"the forecaster {name}" for name in new]


def _upgrade_outputs(theirs: Any, current: Any) -> bool:
    theirs, current, changed = theirs.get("do", theirs), current.get("do", current), False
    for section in ("outs", "metrics", "plots"):
        for entry in current.get(section, ()):
            entries = theirs.setdefault(section, [])
            paths = [_path(each) for each in entries]
            if _path(entry) not in paths:
                entries.append(entry)
                changed = True
            elif _is_released_form(entries[at := paths.index(_path(entry))], entry):
                entries[at] = entry
                changed = True
    return changed


def _path(entry: Any) -> str:
    return entry if isinstance(entry, str) else next(iter(entry))


def _is_released_form(theirs: Any, current: Any) -> bool:
    """Every output was once uncached and persistent. Any other choice is the owner's."""
    options = {} if isinstance(theirs, str) else dict(theirs[_path(theirs)])
    is_old = options.get("cache") is False and options.get("persist") is True
    return is_old and {_path(theirs): options} != current
