"""Follows a page of the manual as a reader would."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

from commands import cli

DOCS = Path(__file__).parents[2] / "docs"
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def blocks(page):
    """The language, file name and text of each fenced block."""
    return re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(text):
    lines = text.replace("\\\n", " ").replace("$ cellcache", "cellcache").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("cellcache ")]


def write_files(page):
    for _, name, text in blocks(page):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)


def shown(page, language):
    """The page's one block in that language that is no file."""
    [text] = [text for kind, name, text in blocks(page) if kind == language and not name]
    return text


def follow(page, languages=("sh", "console", "python"), write=True):
    """Returns the number of commands. Output must have each label that the page shows."""
    if write:
        write_files(page)
    count = 0
    for language, name, text in blocks(page):
        if name or language not in languages:
            continue
        if language == "python":
            exec(text, {})
            continue
        for command in commands(text):
            done, count = cli(*command), count + 1
            assert done.status == 0, (command, done.err)
        for label in re.findall(r"^([a-z][a-z -]*?)  ", text, re.M) * (language == "console"):
            assert label in done.out
    return count


def shell(line):
    names = {f"GIT_{who}_NAME": "cellcache" for who in ("AUTHOR", "COMMITTER")}
    names |= {f"GIT_{who}_EMAIL": "tests@cellcache.invalid" for who in ("AUTHOR", "COMMITTER")}
    environment = os.environ | names | {"PATH": PATH}
    done = subprocess.run(["sh", "-ec", line], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
