"""The command line."""

from phasecal.tools.cli.program import COMMANDS, build_app, main

__all__ = ["COMMANDS", "build_app", "main"]
