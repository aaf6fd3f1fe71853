"""Follows a page of the manual as a reader would."""

import re
import shlex
from pathlib import Path

from commands import cli


def blocks(page):
    """The language, file name and text of each fenced block."""
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(text):
    lines = text.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cellcache ")]


def write_files(page):
    for _, name, text in blocks(page):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)


def follow(page, languages=("sh", "python")):
    write_files(page)
    for language, name, text in blocks(page):
        if name or language not in languages:
            continue
        if language == "python":
            exec(text, {})
        for command in commands(text) if language == "sh" else ():
            done = cli(*command)
            assert done.status == 0, (command, done.err)
