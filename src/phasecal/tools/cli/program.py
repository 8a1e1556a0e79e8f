"""The `phasecal` program: the list of commands, and the one place where errors become text."""

import atexit
import gc
import inspect
import io
import logging
import os
import re
import signal
import sys
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from phasecal.errors import PhasecalError, naming_keywords
from phasecal.tools.cli.config import with_config

# Each is a module of cli.commands with a function `run`. They import nothing heavy until run.
COMMANDS = (
    "demo", "solve", "calibrate", "store", "export", "relay", "check", "inspect", "convert",
    "ports", "simulate", "noise", "baseline", "ppp", "velocity", "batch",
)  # fmt: skip


class _Program(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Amend the parser's own errors, which repeat what was typed."""
        try:
            with naming_keywords({}):
                return super().invoke(ctx)
        except Exception as error:  # their common class is not public in every version of typer
            if isinstance(message := getattr(error, "message", None), str):
                hint = "; put a glob in quotes" if "extra argument" in message else ""
                vars(error)["message"] = _without_passwords(message) + hint
            raise


def build_app(whole: bool = False) -> typer.Typer:
    """Unless `whole`, only the command that was typed is loaded."""
    app = typer.Typer(
        cls=_Program,
        help="Centimetre RTK between GNSS receivers of different makes.",
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(_program_options)
    named = [name for name in COMMANDS if [name] == sys.argv[1:2] and not whole]
    for name in named or COMMANDS:
        run = import_module(f"phasecal.tools.cli.commands.{name}").run
        reads_sources = "signals" in inspect.signature(run).parameters
        app.command(name)(with_config(run, _every_command) if reads_sources else run)
    return app


def _every_command() -> Any:
    return vars(typer.main.get_command(build_app(whole=True)))["commands"]


def main() -> None:
    _prepare_process()
    try:
        try:
            # On Windows the arguments would be expanded, and a quoted glob is one source.
            build_app()(prog_name="phasecal", windows_expand_args=False)
        finally:
            if sys.stdout:
                sys.stdout.flush()  # here, where a failure can still be reported
    except PhasecalError as error:
        _fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except MemoryError:
        _fail("out of memory; take a shorter span with --start, --end or --epochs")
    except OSError as error:
        _discard_output()
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has had enough
            sys.exit(1)
        _fail(": ".join(str(part) for part in (error.filename, error.strerror or error) if part))


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("phasecal", version("phasecal"))
        raise typer.Exit


def _program_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _prepare_process() -> None:
    # The matrices are small, so BLAS threads cost more than they gain.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The imports make objects by the hundred thousand. Searching them for cycles, again and again
    # at the start and once more at the end, would take a third of a short run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    # Unwinding removes half-written outputs.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name may not fit the code page
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("phasecal: %(message)s"))
    logging.getLogger("phasecal").addHandler(handler)
    logging.getLogger("phasecal").setLevel(logging.INFO)


def _discard_output() -> None:
    """Keep the interpreter from trying the failed write once more as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _without_passwords(message: str) -> str:
    """Hide the password of an address that was typed where something else belongs."""
    for argument in sys.argv[1:]:
        if address := re.search(r"://[^:]*:(.+)@", argument, re.DOTALL):
            for shown in (address[1], repr(address[1])[1:-1]):
                message = message.replace(f":{shown}@", ":***@")
    return message


def _fail(message: str, status: int = PhasecalError.exit_status) -> NoReturn:
    print(f"phasecal: {_without_passwords(message)}", file=sys.stderr)
    sys.exit(status)
