"""The options that `baseline` and `noise` share."""

from pathlib import Path
from typing import Annotated

import typer

JsonOutput = Annotated[
    Path,
    typer.Option(
        "--output", "-o", metavar="OUT.json", help="Default: standard output.", show_default=False
    ),
]
Report = Annotated[
    Path | None, typer.Option(metavar="OUT.html", help="Also write a report with figures.")
]
