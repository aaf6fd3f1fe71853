"""Writes the commented `params.yaml` from the parameters' own definitions."""

import io
import textwrap
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel
from ruamel.yaml import YAML

from cellcache.pipeline.params import Params, section_of

_FIRST = ("source", "seed", "strategies", "deploy", "network", "objective", "fill", "update")


def default_params_text() -> str:
    values = Params().model_dump(mode="json")
    keys = [*_FIRST, *(key for key in values if key not in _FIRST)]
    blocks = ["\n".join(_lines(Params, key, values[key], indent="")) for key in keys]
    return "\n\n".join(blocks) + "\n"


def _lines(model: type[BaseModel], key: str, value: Any, indent: str) -> Iterator[str]:
    comment = indent + "# "
    description = model.model_fields[key].description or ""
    yield from textwrap.wrap(description, 100, initial_indent=comment, subsequent_indent=comment)
    if section := section_of(model, key):
        yield f"{indent}{key}:"
        for inner_key, inner_value in value.items():
            yield from _lines(section, inner_key, inner_value, indent + "  ")
    else:
        yield f"{indent}{key}: {_on_one_line(value)}"


def _on_one_line(value: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = True, 10_000
    yaml.dump([value], text)
    return text.getvalue().strip()[1:-1]
