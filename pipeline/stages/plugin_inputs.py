"""What a plugin's results depend on: its code, and the files that it reads."""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path

from cellcache.datasets.readers.sources import fingerprint
from cellcache.errors import InputError
from cellcache.pipeline.params import Params, flattened
from cellcache.pipeline.stages.code import used_modules
from cellcache.pipeline.stages.loaded_code import LoadedCode
from cellcache.plugins import Component


def _files_read(plugin: Component, params: Params) -> list[Path]:
    """Those that it was registered with, and any that one of its `options` names."""
    files = []
    for path in plugin.reads:
        if not path.exists():
            raise InputError(
                f"The plugin {plugin.name} reads {path}, which does not exist. "
                "Put it there, or correct `reads` where the plugin is registered."
            )
        files += sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    for value in flattened(params.options.get(plugin.name, {})).values():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, str) and os.path.isfile(each):  # noqa: PTH113 (it never raises)
                files.append(Path(each))
    return files


def stored_digest(plugin: Component, params: Params, imports: Iterable[str] = ()) -> str:
    """A hash of the plugin as a new process would find it, and of any further `imports`."""
    modules = used_modules(filter(None, [plugin.module, *imports]))
    sources = [fingerprint(path) for name, path in modules.items() if not _is_ours(name)]
    data = [(path.name, fingerprint(path)) for path in _files_read(plugin, params)]
    target = plugin.target if isinstance(plugin.target, str) else None
    described = json.dumps([target, plugin.needs_training, sources, data])
    return hashlib.sha256(described.encode()).hexdigest()


def loaded_digest(plugin: Component, params: Params) -> str:
    """A hash of the plugin as this process would run it."""
    try:
        target = plugin.load()
    except Exception:  # The task that needs it fails, and says why.
        target = None
    loaded = LoadedCode(target, plugin.module)
    return loaded.digest + stored_digest(plugin, params, loaded.imports)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == "cellcache"
