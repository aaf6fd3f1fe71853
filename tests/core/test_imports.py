"""Imports point one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
MAY_IMPORT = {
    "datasets": set(),
    "placement": set(),
    "models": {"datasets"},
    "evaluation": {"datasets", "models", "placement"},
    "pipeline": {"datasets", "models", "placement", "evaluation"},
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_bytes())
    for folder in MAY_IMPORT
    for path in (ROOT / folder).rglob("*.py")
}


def imported(statements):
    found = (each for each in statements if isinstance(each, ast.ImportFrom))
    names = {
        f"{each.module}{end}" for each in found for end in ("", *(f".{a.name}" for a in each.names))
    }
    return {name.removeprefix("cellcache.") for name in names} & MODULES.keys()


def test_no_folder_imports_one_above_it():
    for name, tree in MODULES.items():
        own = name.partition(".")[0]
        used = {each.partition(".")[0] for each in imported(ast.walk(tree))}
        assert used <= MAY_IMPORT[own] | {own}, name


def test_modules_import_each_other_in_no_circle():
    graph = {name: imported(tree.body) for name, tree in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) > 100
