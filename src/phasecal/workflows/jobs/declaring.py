"""How a job declares what it takes.

A job is a frozen dataclass. A field annotated with an `Option` is a keyword of the job's Python
function and an option of its command: `base_xyz` is `--base-xyz`. An `Argument` is positional.
"""

import datetime
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import Field, dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, TypeAlias, Union, get_args, get_origin

from phasecal.errors import InputError

File: TypeAlias = str | Path
Files: TypeAlias = File | Sequence[File] | None
Numbers: TypeAlias = str | float | Iterable[float]  # as typed, or as numbers
Position: TypeAlias = File | Iterable[float]  # three numbers, or a result file
Time: TypeAlias = str | datetime.date


class Argument(NamedTuple):
    metavar: str
    help: str


class Option(NamedTuple):
    metavar: str | None  # None for a flag or a Literal of choices
    help: str
    repeatable: bool = False
    within: tuple[float, float] | None = None
    command_default: object = None  # where the command's default is not the function's


@dataclass(frozen=True)
class Declared:
    """Base of every job and of every group of options that jobs share."""

    def __post_init__(self) -> None:
        """Check choices, numbers and ranges. A subclass adds its own checks after these."""
        for field, declaration in declarations(type(self)):
            if isinstance(declaration, Option) and (value := getattr(self, field.name)) is not None:
                _check(option_name(field.name), value, value_type(field), declaration.within)


def declarations(job: type[Declared]) -> Iterator[tuple[Field[Any], Argument | Option]]:
    for field in fields(job):
        for declaration in getattr(field.type, "__metadata__", ()):
            yield field, declaration


def option_name(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


def keywords_by_option(job: type[Declared]) -> dict[str, str]:
    keywords = {option_name(field.name): field.name for field in fields(job)}
    return keywords | ({"-o": "output"} if "--output" in keywords else {})


def value_type(field: Field[Any]) -> Any:
    """Return bool, int, float or a Literal where a field takes just that, and else str."""
    annotation = get_args(field.type)[0]
    is_union = get_origin(annotation) in (Union, UnionType)
    first, *others = (
        [t for t in get_args(annotation) if t is not NoneType] if is_union else [annotation]
    )
    is_plain = first in (bool, int, float) or get_origin(first) is Literal
    return first if is_plain and not others else str


def _check(option: str, value: Any, wanted: Any, within: tuple[float, float] | None) -> None:
    if get_origin(wanted) is Literal and value not in get_args(wanted):
        raise InputError(f"{option}: {value!r} is none of {', '.join(get_args(wanted))}")
    if wanted is int and not isinstance(value, Integral):
        raise InputError(f"{option}: {value!r} is not a whole number")
    if wanted is float and not isinstance(value, Real):
        raise InputError(f"{option}: {value!r} is not a number")
    if within is not None and not within[0] <= value <= within[1]:
        raise InputError(
            f"{option}: {value:g} is out of range; give {within[0]:g} to {within[1]:g}"
        )


def listed(value: Files | Mapping[str, Any]) -> list[str]:
    """Return a repeatable option's values as typed. A mapping gives `KEY=VALUE` for each item."""
    if isinstance(value, Mapping):
        return [f"{key}={as_typed(each)}" for key, each in value.items()]
    if isinstance(value, str | os.PathLike):
        return [os.fspath(value)]
    return [] if value is None else [as_typed(each) for each in value]


def as_typed(value: object) -> str:
    """Return a path, a time or several numbers as they would be typed."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    return str(value)
