"""All parameters of a run, from their defaults, a YAML file and overrides."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError, field_validator
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError

from cellcache.datasets.settings import TraceSettings
from cellcache.errors import InputError, unknown
from cellcache.evaluation.registry import DEFAULT_STRATEGIES
from cellcache.evaluation.settings import NetworkSettings, SimulationSettings
from cellcache.models.settings import ModelSettings
from cellcache.settings import Settings

PathName = str | PathLike[str]
Source = PathName | Sequence[PathName]
_LARGEST_FILE = 1_000_000
_PATTERNS = "expiry.rules"
"""Its keys are no names of parameters, and MLflow would refuse some of them."""


class TrackingSettings(Settings):
    enabled: bool = Field(default=True, description="Mirror each run and update in MLflow.")
    experiment: str = Field(default="cellcache", min_length=1, description="MLflow's experiment.")
    model: str | None = Field(
        default=None,
        description="The name in the registry; null: cellcache under DVC, else cellcache-FOLDER.",
    )


class Params(SimulationSettings, ModelSettings, TraceSettings):
    network: NetworkSettings = Field(
        default=NetworkSettings(), description="Cells, caches, links and delays."
    )
    strategies: tuple[str, ...] = Field(
        default=tuple(DEFAULT_STRATEGIES),
        min_length=1,
        description="What to compare: schemes, scheme:forecaster pairs and reactive policies.",
    )
    deploy: str = Field(
        default="proactive",
        description="The strategy that writes next/plan.csv; the first listed if it is not run.",
    )
    tracking: TrackingSettings = Field(default=TrackingSettings(), description="MLflow.")

    @field_validator("strategies")
    @classmethod
    def _each_once(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"{repeated[0]!r} is listed twice")
        return names


def load_params(
    file: PathName | None = None,
    overrides: Mapping[str, Any] | None = None,
    source: Source | None = None,
) -> Params:
    """The defaults, changed by `file`, by `overrides` (keys may be dotted) and by `source`."""
    changes = {**(overrides or {}), **({} if source is None else {"source": source_list(source)})}
    return params_from(read_yaml(Path(file)) if file else {}, changes)


def source_list(source: Source) -> list[str]:
    return [fspath(each) for each in ([source] if isinstance(source, str | PathLike) else source)]


def params_from(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Params:
    merged = _merged(_merged({}, values), overrides)
    _refuse_unknown_keys(merged, Params, prefix="")
    try:
        return Params.model_validate(merged)
    except ValidationError as error:
        raise InputError(_explained(error)) from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE` texts as a mapping. Values are YAML."""
    values = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{assignment!r} is not KEY=VALUE, such as network.cells=5.")
        values[key.strip()] = _parsed(text, f"The value of {key}")
    return values


def read_yaml(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"There is no parameter file {path}. `cellcache init` writes one.")
    if path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is over 1 MB, too large for a parameter file.")
    values = _parsed(path.read_bytes(), str(path))
    if values is not None and not isinstance(values, dict):
        raise InputError(f"{path} must hold keys with values, such as `seed: 0`.")
    return values or {}


def flattened(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested mappings as one, with dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value and f"{prefix}{key}" != _PATTERNS
        flat |= flattened(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def section_of(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    """The model of `key`, if that is a section and not a value."""
    kind = model.model_fields[key].annotation
    return kind if isinstance(kind, type) and issubclass(kind, BaseModel) else None


def _parsed(text: str | bytes, what: str) -> Any:
    try:
        return YAML(typ="safe", pure=True).load(text)  # YAML 1.2, like DVC
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" (line {mark.line + 1})" if mark else ""
        problem = getattr(error, "problem", None) or getattr(error, "reason", None) or error
        raise InputError(f"{what} is not valid UTF-8 YAML{where}: {problem}.") from None


def _merged(
    base: Mapping[str, Any], changes: Mapping[str, Any], model: type[BaseModel] = Params
) -> dict[str, Any]:
    merged = dict(base)
    for dotted, value in changes.items():
        key, _, rest = str(dotted).partition(".")
        section = section_of(model, key) if key in model.model_fields else None
        value = {rest: value} if rest else value
        if section and (value is None or isinstance(value, Mapping)):
            value = _merged(_mapping(merged.get(key)), value or {}, section)
        elif rest and key == "options":  # Its keys have two parts: a strategy and an argument.
            name, _, argument = rest.partition(".")
            own = {**_mapping(_mapping(merged.get(key)).get(name)), argument: value[rest]}
            value = {**_mapping(merged.get(key)), name: own if argument else value[rest]}
        elif rest:
            value = {**_mapping(merged.get(key)), **value}
        merged[key] = value
    return merged


def _mapping(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _refuse_unknown_keys(values: Mapping[str, Any], model: type[BaseModel], prefix: str) -> None:
    for key, value in values.items():
        if key not in model.model_fields:
            every_key = flattened(Params().model_dump())
            elsewhere = [name for name in every_key if name.endswith(f".{key}")]
            here = [prefix + name for name in model.model_fields]
            if elsewhere:
                raise InputError(
                    f"Unknown parameter {prefix + key!r}. Did you mean {elsewhere[0]!r}?"
                )
            raise unknown("parameter", prefix + key, here)
        if (section := section_of(model, key)) and isinstance(value, Mapping):
            _refuse_unknown_keys(value, section, f"{prefix}{key}.")


def _explained(error: ValidationError) -> str:
    """One line per parameter. A value that fits no branch of a union gets our own message."""
    problems: dict[str, str] = {}
    for problem in sorted(error.errors(), key=lambda found: found["type"] != "value_error"):
        key = _key_of(problem["loc"])
        if problem["type"] == "value_error":
            message = problem["msg"].removeprefix("Value error, ")
        elif problem["type"] == "tuple_type":
            message = f"it must be a list, such as [{problem['input']}]"
        elif problem["type"] == "model_type":
            message = f"it is a section with keys of its own, not {problem['input']!r:.60}"
        else:
            message = f"{problem['msg'].replace('Input', 'it', 1)}, not {problem['input']!r:.60}"
        problems.setdefault(key, f"Parameter{key and ' '}{key}: {message.rstrip('.')}.")
    return "\n".join(problems.values())


def _key_of(location: tuple[int | str, ...]) -> str:
    model: type[BaseModel] | None = Params
    parts = []
    for part in map(str, location):
        if model is None or part not in model.model_fields:
            break
        parts.append(part)
        model = section_of(model, part)
    return ".".join(parts)
