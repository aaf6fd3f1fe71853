"""Commands that turn a coded plan into packets, and packets back into files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

import cellcache
from cellcache.pipeline.cli.options import Out, print_json

commands = Typer()


@commands.command()
def encode(
    plan: Annotated[Path, Argument(help="A run's folder, or a plan.csv.")],
    files: Annotated[Path, Argument(help="The folder of the items' files.")],
    out: Out,
    packets: Annotated[
        int | None, Option(metavar="N", help="How many rebuild a file. Default: by the plan.")
    ] = None,
    multicast: Annotated[
        bool, Option("--multicast", help="Also write the macro station's packets.")
    ] = False,
) -> None:
    """Write each cache's Reed-Solomon packets."""
    print_json(cellcache.encode(plan, files, out=out, packets=packets, multicast=multicast))


@commands.command()
def decode(
    packets: Annotated[list[Path], Argument(help="Packet files, or folders of them.")],
    out: Annotated[Path, Option(metavar="FILE", help="The file to write; it must not exist.")],
    item: Annotated[str | None, Option(metavar="ID", help="Which, if they hold several.")] = None,
) -> None:
    """Rebuild a file from any sufficient packets."""
    print_json(cellcache.decode(packets, out=out, item=item))
