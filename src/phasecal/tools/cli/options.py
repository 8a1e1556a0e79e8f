"""From what a job declares to the options of its command.

A command takes its job as one parameter, and `expand_options` spreads that out for typer:

    @expand_options
    def run(job: SolveJob, report: Report = None) -> None:
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field
from enum import Enum, StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal, cast, get_args, get_origin

import typer

from phasecal.workflows.jobs.declaring import (
    Argument,
    Declared,
    Option,
    declarations,
    option_name,
    value_type,
)

Report = Annotated[
    Path | None,
    typer.Option("--report", metavar="OUT.html", help="Also write a report with figures."),
]
Web = Annotated[
    str | None,
    typer.Option(
        "--web",
        metavar="[HOST]:PORT",
        help="Serve a live page while it runs: on loopback, or with 0.0.0.0 to the network.",
    ),
]


def expand_options(run: Callable[..., None]) -> Callable[..., None]:
    """Present each job or group among a command's parameters as one option for each field."""
    groups: dict[str, type[Declared]] = {}
    parameters: list[inspect.Parameter] = []
    for parameter in inspect.signature(run).parameters.values():
        if isinstance(group := parameter.annotation, type) and issubclass(group, Declared):
            groups[parameter.name] = group
            parameters += [_parameter(*each) for each in _own_first(group)]
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @functools.wraps(run)
    def command(**values: Any) -> None:
        built = {
            name: group(**{f.name: _plain(values.pop(f.name)) for f, _ in declarations(group)})
            for name, group in groups.items()
        }
        run(**values, **built)

    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _own_first(group: type[Declared]) -> list[tuple[Field[Any], Argument | Option]]:
    """Order the help from what is special to a job to what it shares with others."""
    names = [name for base in group.__mro__ for name in inspect.get_annotations(base)]
    return sorted(declarations(group), key=lambda each: names.index(each[0].name))


def _parameter(field: Field[Any], declared: Argument | Option) -> inspect.Parameter:
    make = functools.partial(inspect.Parameter, field.name, inspect.Parameter.KEYWORD_ONLY)
    if isinstance(declared, Argument):
        argument = typer.Argument(metavar=declared.metavar, help=declared.help)
        if field.default is None:
            return make(annotation=Annotated[str | None, argument], default=None)
        return make(annotation=Annotated[str, argument])
    assert field.default is not MISSING
    default = field.default if declared.command_default is None else declared.command_default
    kind: Any = list[str] if declared.repeatable else value_type(field)
    if get_origin(kind) is Literal:
        kind = cast(Any, StrEnum)(field.name, {choice: choice for choice in get_args(kind)})
    option = typer.Option(
        *(["-o"] if field.name == "output" else []),
        option_name(field.name),
        metavar=declared.metavar,
        help=declared.help + " Repeatable." * declared.repeatable,
        show_default=field.default is not None and kind is not bool,
    )
    return make(annotation=Annotated[kind | None, option], default=default)


def _plain(value: Any) -> Any:
    return value.value if isinstance(value, Enum) else value
