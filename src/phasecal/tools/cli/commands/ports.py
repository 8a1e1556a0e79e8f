"""`phasecal ports`: attached receivers and a caster's mountpoints."""

from typing import Annotated

import typer


def run(
    addresses: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ADDRESS]...",
            help="serial:// or tcp:// to identify that receiver; ntrip://HOST for its mountpoints.",
            show_default=False,
        ),
    ] = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Open every port and ask what is on it.")
    ] = False,
    listen_only: Annotated[
        bool, typer.Option("--listen-only", help="Send nothing to a receiver.")
    ] = False,
) -> None:
    """List attached receivers, or the mountpoints of a caster. No setting is changed."""
    from phasecal.tools.text.ports import describe, list_ports

    if not addresses:
        print(list_ports(probe, listen_only))
    for address in addresses or ():
        print(describe(address, listen_only))
