"""Replaces the files of an output folder all at once, and leaves other people's files alone.

New files are written to a hidden draft. Where the folder holds nothing but our files, the draft
and the folder trade places in one system call. Elsewhere the files move in one by one with the
manifest last, so the folder never looks whole before it is, and the next command finishes the move.
"""

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from cellcache.errors import InputError
from cellcache.files import link_or_copy

MANIFEST = "run.json"
"""The file whose presence says that the folder is whole."""

LISTING = ".cellcache-files"
STATE_POINTER = ".cellcache-serve"
"""Says where `serve` keeps its state, if not beside the run. It outlasts each new version."""
LEARNED = ".cellcache-lifetimes"
"""What `warm` and `serve` have learned of items. It too outlasts each version."""
_LOCK = ".cellcache-lock"
_DRAFT = ".cellcache-draft"
_READY = ".cellcache-ready"
_SCRATCH = ".cellcache-scratch"


class OutputFolder:
    """A folder that this process alone may change. Get one from `locked`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.draft = path / _DRAFT
        self.scratch = path / _SCRATCH  # On the output's disk: /tmp may be small, or be memory.
        self._ready = path / _READY
        self._beside = path.with_name(f".{path.name}.cellcache-swap")

    def own_files(self) -> set[str]:
        """The files that cellcache wrote here, relative to the folder."""
        return _listed(self.path)

    def refuse_to_overwrite(self, names: set[str]) -> None:
        """Raise if writing `names` would replace a file, or go through a link, of someone else."""
        own = self.own_files()
        for name in sorted(names):
            target = self.path / name
            folders = [self.path / parent for parent in Path(name).parents[:-1]]
            blocked = [p for p in folders if p.is_symlink() or (p.exists() and not p.is_dir())]
            # A trace's requests are a file or a folder, by their number.
            blocked = [p for p in blocked if p.relative_to(self.path).as_posix() not in own]
            if blocked or (
                name not in own and os.path.lexists(target) and not self._is_all_ours(name, own)
            ):
                raise InputError(
                    f"{(blocked or [target])[0]} is in the way, and cellcache did not write it. "
                    "Move it, or choose another --out folder."
                )

    def _is_all_ours(self, name: str, own: set[str]) -> bool:
        if (self.path / name).is_symlink():
            return False
        inside = {f"{name}/{each}" for each in _files_under(self.path / name, empty_folders=True)}
        return bool(inside) and inside <= own

    def copy_to_draft(self, names: set[str]) -> None:
        """Carry files over unchanged. They must be replaced, never edited, in the draft."""
        for name in names:
            (self.draft / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # The user deleted a file that nothing here needs.
                link_or_copy(self.path / name, self.draft / name)

    def publish(self) -> None:
        """Make the draft the content of the folder."""
        shutil.rmtree(self.scratch, ignore_errors=True)
        names = _files_under(self.draft)
        self.refuse_to_overwrite(names)
        (self.draft / LISTING).write_text(json.dumps(sorted(names), indent=0), encoding="utf-8")
        for name in [*names, LISTING]:
            _flush(self.draft / name)
        if not self._swap():
            self.draft.rename(self._ready)
            self._move_in()
        _flush(self.path.parent if os.access(self.path.parent, os.R_OK) else self.path)

    def recover(self) -> None:
        """Finish, or clear away, what a killed command left."""
        if self._ready.is_dir():
            self._move_in()
        self.clear_drafts()

    def clear_drafts(self) -> None:
        for leftover in (self.draft, self.scratch, self._beside):
            shutil.rmtree(leftover, ignore_errors=True)

    def _swap(self) -> bool:
        # A swap would take other people's files, or a shell's working folder, with the old run.
        present = _files_under(self.path, skip=_DRAFT, empty_folders=True)
        lasting = present & {_LOCK, STATE_POINTER, LEARNED}
        if not present <= self.own_files() | lasting | {LISTING} or Path.cwd().is_relative_to(
            self.path
        ):
            return False
        try:
            shutil.copymode(self.path, self.draft)
            self.draft.rename(self._beside)
        except OSError:  # The folder is a mount point, or its parent is not ours to write.
            return False
        try:
            for name in lasting:
                os.link(self.path / name, self._beside / name)
            swapped = _exchange(self._beside, self.path)
        except OSError:
            swapped = False
        if swapped:
            shutil.rmtree(self._beside, ignore_errors=True)
        else:
            self._beside.rename(self.draft)
        return swapped

    def _move_in(self) -> None:
        """Move the ready files in. Safe to repeat after a kill at any point."""
        if (self._ready / LISTING).exists():
            names = _listed(self._ready)
            (self.path / MANIFEST).unlink(missing_ok=True)
            for name in self.own_files() - names:
                self._remove(name)
            for name in [*sorted(names - {MANIFEST}), LISTING]:
                if (self._ready / name).exists():
                    (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (self._ready / name).replace(self.path / name)
        if (self._ready / MANIFEST).exists():
            (self._ready / MANIFEST).replace(self.path / MANIFEST)
        shutil.rmtree(self._ready)

    def _remove(self, name: str) -> None:
        target = self.path / name
        # After a kill, a new folder may have the name of an old file, or the reverse.
        is_replaced = target.is_dir() or target.parent.is_file()
        if target.parent.resolve().is_relative_to(self.path) and not is_replaced:
            target.unlink(missing_ok=True)
            with suppress(OSError):  # A folder that still holds something stays.
                for parent in Path(name).parents[:-1]:
                    (self.path / parent).rmdir()


@contextmanager
def locked(path: Path) -> Iterator[OutputFolder]:
    """Lock `path`, creating it if need be, and give it an empty draft."""
    refuse_windows()
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file; the output must be a folder.")
    created = not path.exists()
    path.mkdir(parents=True, exist_ok=True)
    folder = OutputFolder(path.resolve())
    lock = FileLock(folder.path / _LOCK, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another cellcache command is writing to {path}. Try again when it has ended."
        ) from None
    try:
        folder.recover()
        folder.draft.mkdir()
        yield folder
    finally:
        folder.clear_drafts()
        if created and [entry.name for entry in folder.path.iterdir()] == [_LOCK]:
            shutil.rmtree(folder.path, ignore_errors=True)
        lock.release()


def refuse_windows() -> None:
    if sys.platform == "win32":
        raise InputError(
            "Runs need what Windows lacks: folders that can be swapped, links, and a colon in a "
            "file's name. Use cellcache under WSL."
        )


def is_half_published(path: Path) -> bool:
    return (path / _READY).is_dir()


def _listed(folder: Path) -> set[str]:
    """By listing and manifest, as `cp run/* copy/` and `dvc checkout` bring only the latter."""
    names = []
    with suppress(FileNotFoundError, ValueError, TypeError):
        names += json.loads((folder / LISTING).read_text(encoding="utf-8"))
    with suppress(OSError, ValueError, LookupError, TypeError):
        names += [*json.loads((folder / MANIFEST).read_text(encoding="utf-8"))["files"], MANIFEST]
    return {n for n in names if not Path(n).is_absolute() and ".." not in Path(n).parts}


def _files_under(root: Path, skip: str = "", empty_folders: bool = False) -> set[str]:
    found = set()
    for here, folders, files in os.walk(root):
        folders[:] = [name for name in folders if name != skip]
        links = [name for name in folders if Path(here, name).is_symlink()]
        found |= {Path(here, name).relative_to(root).as_posix() for name in files + links}
        if empty_folders and not folders and not files and Path(here) != root:
            found.add(Path(here).relative_to(root).as_posix())
    return found


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders atomically, where the system and the file system can."""
    libc = ctypes.CDLL(None)
    paths, exchange, here = (os.fsencode(first), os.fsencode(second)), 2, -100
    if sys.platform == "linux" and hasattr(libc, "renameat2"):
        return libc.renameat2(here, paths[0], here, paths[1], exchange) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(*paths, exchange) == 0
