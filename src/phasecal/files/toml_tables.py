"""Fill frozen dataclasses from TOML tables, checking every key against the field's annotation."""

import dataclasses
import datetime as dt
import difflib
import types
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from phasecal.errors import InputError

Settings = TypeVar("Settings")

_PLAIN_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "quoted text"}


def between(low: float, high: float) -> Callable[[float], None]:
    """Return a check for `Annotated`. A check raises ValueError or InputError with its cause."""

    def check(value: float) -> None:
        if not low <= value <= high:
            raise ValueError(f"{value} is not between {low:g} and {high:g}")

    return check


def updated(settings: Settings, table: Mapping[str, Any]) -> Settings:
    """Return a copy with the table's values. Tables are merged and lists are replaced."""
    result: Settings = _convert(type(settings), table, "", settings)
    return result


def _convert(hint: Any, value: Any, key: str, current: Any = None) -> Any:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _checked(_convert(arguments[0], value, key, current), arguments[1], key)
    if origin in (Union, types.UnionType):  # TOML has no null: it is the first type, or a table
        tables = [each for each in arguments if get_origin(each) is Mapping]
        chosen = tables[0] if tables and isinstance(value, Mapping) else arguments[0]
        return _convert(chosen, value, key, current)
    if origin is Literal:
        _expect(value in arguments, key, value, " or ".join(map(repr, arguments)))
        return value
    if origin is tuple:
        return _convert_list(arguments, value, key)
    if origin is Mapping:
        _expect(isinstance(value, Mapping), key, value, "a table such as { E1 = 0.25 }")
        return dict(current or {}) | {
            _convert(arguments[0], name, key): _convert(arguments[1], item, f"{key}.{name}")
            for name, item in value.items()
        }
    if dataclasses.is_dataclass(hint):
        return _convert_table(hint, value, key, current)
    return _convert_plain(hint, value, key)


def _convert_plain(hint: type, value: Any, key: str) -> Any:
    if hint is str and isinstance(value, dt.date):
        return value.isoformat()
    if hint is float and type(value) is int and abs(value) < 2**63:
        return float(value)
    right = isinstance(value, hint) and isinstance(value, bool) == (hint is bool)
    _expect(right, key, value, _PLAIN_NAMES[hint])
    return value


def _convert_list(hints: tuple[Any, ...], value: Any, key: str) -> tuple[Any, ...]:
    _expect(isinstance(value, list | tuple), key, value, "a list in [ ]")
    if hints[-1] is Ellipsis:
        hints = hints[:1] * len(value)
    _expect(len(value) == len(hints), key, value, f"a list of {len(hints)} values")
    return tuple(
        _convert(hint, item, f"{key}[{place}]")
        for place, (hint, item) in enumerate(zip(hints, value, strict=True), start=1)
    )


def _convert_table(kind: Any, table: Any, key: str, current: Any) -> Any:
    _expect(isinstance(table, Mapping), key, table, "a table")
    hints = get_type_hints(kind, include_extras=True)
    prefix = f"{key}." if key else ""
    values = {}
    for name, value in table.items():
        if name not in hints:
            close = difflib.get_close_matches(name, hints, n=1)
            advice = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(hints)}"
            raise InputError(f"unknown key {prefix}{name}; {advice}")
        values[name] = _convert(hints[name], value, prefix + name, getattr(current, name, None))
    if current is not None:
        return dataclasses.replace(current, **values)
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise InputError(f"{prefix}{field.name} is missing")
    return kind(**values)


def _checked(value: Any, check: Callable[[Any], object], key: str) -> Any:
    try:
        check(value)
    except (ValueError, InputError) as error:
        raise InputError(f"{key}: {str(error).removeprefix('--signals: ')}") from None
    return value


def _expect(holds: bool, key: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"{key}: expected {wanted}, not {value!r:.60}")
