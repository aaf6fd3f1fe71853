"""`cellcache`: the commands, and what all of them do with progress and errors."""

import errno
import gc
import logging
import os
import sys
from typing import Annotated

import typer

from cellcache.errors import InputError
from cellcache.pipeline.cli import deploy, experiments, logs, runs
from cellcache.progress import log, log_to_stderr
from cellcache.scratch import stand_in_for_home

app = typer.Typer(
    name="cellcache",
    help="Forecast what each cell will ask for, plan its cache, and replay the log to check.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (runs, deploy, logs, experiments):
    app.add_typer(group.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(version("cellcache"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def console() -> None:
    """The installed command. Its process is short, and most of its objects come from imports."""
    # Searching those for garbage, while importing and at exit, takes 40% of a short stage.
    gc.set_threshold(200_000, 20, 100)
    stand_in_for_home()
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Exit status: 0 done, 1 failed, 2 bad input or parameters, 130 interrupted."""
    handler = log_to_stderr(logging.INFO)
    try:
        app(arguments, prog_name="cellcache")
    except InputError as error:
        log.error("%s", error)
        sys.exit(2)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        log.error("%s%s.", f"{error.filename}: " if error.filename else "", cause)
        sys.exit(2 if error.errno in _WRONG_PATH else 1)
    except MemoryError:
        log.error("Out of memory. Use a shorter log, fewer cells or a smaller forecast.candidates.")
        sys.exit(1)
    finally:
        log.removeHandler(handler)


_WRONG_PATH = {
    *(errno.ENOENT, errno.EACCES, errno.ENOTDIR, errno.EISDIR),
    *(errno.EEXIST, errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP),
}
