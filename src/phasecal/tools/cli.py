"""The `phasecal` program: the list of commands, and the one place where errors become text."""

import logging
import os
import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from phasecal.errors import PhasecalError

# Each is a module of tools.commands with a function `run`. They import nothing heavy until run.
COMMANDS = (
    "demo", "solve", "calibrate", "store", "export", "inspect", "convert", "ports", "simulate",
    "noise", "baseline", "ppp", "velocity", "batch",
)  # fmt: skip


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Centimetre RTK between GNSS receivers of different makes.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    named = [name for name in COMMANDS if [name] == sys.argv[1:2]]
    for name in named or COMMANDS:
        if find_spec(f"phasecal.tools.commands.{name}"):
            app.command(name)(import_module(f"phasecal.tools.commands.{name}").run)
    return app


def main() -> None:
    # The matrices are small, so BLAS threads cost more than they gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("phasecal: %(message)s"))
    logging.getLogger("phasecal").addHandler(handler)
    logging.getLogger("phasecal").setLevel(logging.INFO)
    try:
        build_app()(prog_name="phasecal")
    except PhasecalError as error:
        print(f"phasecal: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
