"""Writes the manual's reference of commands and parameters from their definitions."""

import inspect
from collections.abc import Iterable, Iterator
from typing import Any

import typer
from pydantic import BaseModel

import cellcache
from cellcache.pipeline.cli.main import app
from cellcache.pipeline.dvc_project.init import on_one_line, values_in_order
from cellcache.pipeline.params import Params, section_of

_COMMANDS = """# Commands and parameters
<!-- `make project` writes this page from the code. -->

## Commands

Each command is also the function of its name in `cellcache`, whose docstring says what it returns.
There, `params` is a YAML file, and `overrides` is what `--set` gives: `{"network.cells": 5}`.
Progress goes to standard error, or in Python to the logger `cellcache`.

The exit status is 2 for bad input, which in Python raises `cellcache.InputError`. The message names
the cause, and earlier results are untouched. The status is 130 after Ctrl-C, and 1 if anything else
failed.
"""
_PARAMETERS = """## Parameters

`dvc repro` reads `params.yaml`, and needs all its keys. Other commands start from the defaults,
apply `--params FILE`, which may give only some keys, and then apply each `--set KEY=VALUE`. Values
are YAML 1.2, and paths start at the working folder. An unknown key is refused with the nearest
known one.

Sizes are written as `500MB`, `2GiB` or bytes; `Gb` is refused, as it may mean bits. Durations are
written as `0.2s`, `10min`, `1h`, `1d` or `2w`, and dates as `2024-03-15T18:00`. Shares such as
`5%`, and the value `auto`, are resolved once against the whole log and recorded in the run.
"""


def reference_text() -> str:
    """The page `docs/reference.md`."""
    program: Any = typer.main.get_command(app)
    commands = [_command(name, x) for name, x in program.commands.items() if not x.hidden]
    values = values_in_order(Params())
    plain = {key: value for key, value in values.items() if not section_of(Params, key)}
    sections = [
        f"### `{key}`\n\n{_sentence(Params, key)}\n\n{_settings(section, values[key], f'{key}.')}"
        for key in values
        if (section := section_of(Params, key))
    ]
    return "\n".join([_COMMANDS, *commands, _PARAMETERS, _settings(Params, plain, ""), *sections])


def _command(name: str, command: Any) -> str:
    arguments = list(inspect.signature(getattr(cellcache, name)).parameters.values())
    shown = [each.name for each in arguments if each.kind != each.KEYWORD_ONLY]
    if keywords := [each.name for each in arguments[len(shown) :]]:
        shown += ["*", *keywords]
    rows = [_option(each) for each in command.params if not each.hidden]
    return (
        f"### `cellcache {name}`\n\n{' '.join(command.help.split())} "
        f"In Python it is `{name}({', '.join(shown)})`.\n\n"
        + _table(("Argument", "Default", "Meaning"), rows)
    )


def _option(option: Any) -> tuple[str, str, str]:
    if option.param_type_name == "argument":
        name = option.metavar or option.name.upper()
    else:
        name = f"{' / '.join(option.opts + option.secondary_opts)} {option.metavar or ''}".strip()
    has_default = option.default is not None and not isinstance(option.default, bool)
    default = "required" if option.required else f"`{option.default}`" * has_default
    return f"`{name}`", default, option.help or ""


def _settings(model: type[BaseModel], values: dict[str, Any], prefix: str) -> str:
    return _table(("Parameter", "Default", "Meaning"), _rows(model, values, prefix))


def _rows(model: type[BaseModel], values: dict[str, Any], prefix: str) -> Iterator[tuple[str, ...]]:
    for key, value in values.items():
        if section := section_of(model, key):
            yield f"`{prefix}{key}`", "", _sentence(model, key)
            yield from _rows(section, value, f"{prefix}{key}.")
        else:
            yield f"`{prefix}{key}`", f"`{on_one_line(value)}`", _sentence(model, key)


def _sentence(model: type[BaseModel], key: str) -> str:
    return (model.model_fields[key].description or "").removesuffix(".") + "."


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    lines = [
        "| " + " | ".join(cell.replace("|", r"\|").replace("*.", r"\*.") for cell in row) + " |\n"
        for row in (header, *rows)
    ]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


if __name__ == "__main__":
    print(reference_text(), end="")
