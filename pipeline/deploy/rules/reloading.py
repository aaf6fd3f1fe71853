"""Puts rules in force for `warm`: writes each cache's file, and runs its reload command."""

import subprocess
import time
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from cellcache.pipeline.deploy.files import replace_file
from cellcache.pipeline.deploy.rules.writing import RuleFile
from cellcache.progress import log
from cellcache.text import printable

_LONGEST_RELOAD = 300
# Squid and nginx only take a signal, and load the files after their commands have returned.
_LOADING_SECONDS = 1.0


def put_in_force(files: Iterable[RuleFile]) -> dict[str, str]:
    """Returns, by cache, why its command failed. Such a cache gets its former file back."""
    by_command, failures = defaultdict(list), {}
    for file in files:
        by_command[file.server.reload].append(file)
    for command, own in by_command.items():
        former = [_write(file) for file in own]
        failure = command and _run(command)
        for file, text in zip(own, former, strict=True):
            if not failure:
                file.record()
                continue
            failures[file.cache] = failure
            # A file that the server refuses would also stop its next start.
            if text is None:
                replace(file, ruleset=None).write(_folder(file))
            else:
                replace_file(file.path(_folder(file)), text)
    if any(by_command):
        time.sleep(_LOADING_SECONDS)
    return failures


def _folder(file: RuleFile) -> Path:
    assert file.server.rules
    return file.server.rules


def _write(file: RuleFile) -> bytes | None:
    """Returns what the file held before."""
    path = file.path(_folder(file))
    former = path.read_bytes() if path.is_file() else None
    log.info("Wrote %s", printable(str(file.write(_folder(file)))))
    return former


def _run(command: str) -> str:
    """The operator wrote the command, and nothing from a log enters it."""
    try:
        done = subprocess.run(
            command,
            shell=True,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_LONGEST_RELOAD,
        )
    except subprocess.TimeoutExpired:
        return f"its reload command took over {_LONGEST_RELOAD} s"
    said = " ".join((done.stdout + done.stderr).decode(errors="replace").split())[-300:]
    failure = f"its reload command ended with status {done.returncode}{': ' * bool(said)}{said}"
    return failure if done.returncode else ""
