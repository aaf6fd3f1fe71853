"""The names and descriptions of runs.

MLflow renders a run's description as Markdown, but shows an experiment's as it is written.
"""

import re
from pathlib import PurePath

from cellcache.pipeline.params import Params, flattened
from cellcache.pipeline.runs.folder import Manifest
from cellcache.pipeline.tracking.client import Tracker
from cellcache.records import Record

_DVC_FOLDER = "results"
_NAMED_CHANGES = 3
_LONGEST_NAME = 120


def source_name(source: str | list[str] | tuple[str, ...]) -> str:
    first, *more = [source] if isinstance(source, str) else source
    name = (PurePath(first).name or first)[:200]
    return f"{name} and {len(more)} more" if more else name


def run_name(label: str, params: Params) -> str:
    """Such as `small: cell_cache=2% on access.log`. The `label` is the folder's or DVC's."""
    defaults = flattened(Params().model_dump(mode="json"))
    values = flattened(params.model_dump(mode="json"))
    changes = [
        _change(key, value)
        for key, value in values.items()
        if key.partition(".")[0] not in ("source", "tracking") and value != defaults.get(key)
    ]
    if len(changes) > _NAMED_CHANGES:
        changes[_NAMED_CHANGES:] = [f"{len(changes) - _NAMED_CHANGES} more"]
    # The table of runs shows only a name's start, and has a column for the log.
    name = f"{', '.join(changes) or 'defaults'} on {source_name(values['source'])}"
    # Every run of a DVC project has the same folder.
    if label != _DVC_FOLDER:
        name = f"{label}: {name}"
    return name[:_LONGEST_NAME]


def _change(key: str, value: object) -> str:
    key = key.removeprefix("network.")
    if key == "strategies" and isinstance(value, list):
        return f"{len(value)} strategies" if len(value) != 1 else str(value[0])
    return f"{key}={value}"


def of_run(tracker: Tracker, run_id: str, manifest: Manifest, headline: Record) -> str:
    sentences = [f"{_report_link(tracker, run_id)}."]
    if manifest.deploy:
        hits = headline.metrics["hit_ratio"]
        sentences.append(f"In the test phase, {_code(manifest.deploy)} hit {hits:.1%} of requests.")
    if rival := headline.choices.get("best_reactive"):
        hits = headline.metrics["best_reactive_hit_ratio"]
        sentences.append(f"The best reactive policy, {_code(rival)}, hit {hits:.1%}.")
    return " ".join(sentences)


def of_training(record: Record) -> str:
    kept, epochs = (int(record.metrics[name]) for name in ("kept_epoch", "epochs"))
    return (
        f"The rating model kept its weights of epoch {kept} of {epochs}. "
        "The curve `kept_held_out_rmse` ends there."
    )


def of_history(tracker: Tracker, run_id: str) -> str:
    return f"{_report_link(tracker, run_id)}. Each update or rollback is a child, and a step."


def of_event(tracker: Tracker, history: str, previous: str | None) -> str:
    text = f"{_report_link(tracker, history)}, which covers every update."
    if previous:
        text += f" This one follows [the previous run]({tracker.link(previous)})."
    return text


def _report_link(tracker: Tracker, run_id: str) -> str:
    return f"[Open the report]({tracker.link(run_id, 'report.html')})"


def _code(name: str) -> str:
    """A plugin may have any name."""
    return "`" + re.sub(r"[`\s]", " ", name) + "`"
