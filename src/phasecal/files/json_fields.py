"""Typed access to parsed JSON, with errors that name the file, the place and what is wanted."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from phasecal.arrays import Triple
from phasecal.errors import InputError


@dataclass(frozen=True, slots=True)
class Fields:
    """One JSON object, with the place that an error about it should name."""

    values: Mapping[str, Any]
    place: str

    def refuse(self, name: str, wanted: str) -> InputError:
        found = json.dumps(self.values[name])[:60] if name in self.values else "missing"
        return InputError(f'{self.place}: "{name}" is {found}; it must be {wanted}')

    def get(self, name: str, kind: type, wanted: str) -> Any:
        value = self.values.get(name)
        if value is not None and type(value) is not kind:
            raise self.refuse(name, wanted)
        return value

    def text(self, name: str) -> str:
        return self.get(name, str, "text in quotes") or ""

    def whole(self, name: str) -> int | None:
        value = self.values.get(name)
        if value is not None and not (_is_number(value) and value == int(value)):
            raise self.refuse(name, "a whole number without quotes")
        return None if value is None else int(value)

    def number(self, name: str) -> float:
        """Return NaN for an absent number."""
        value = self.values.get(name)
        if value is None:
            return math.nan
        if not _is_number(value):
            raise self.refuse(name, "a finite number without quotes, such as -0.0248")
        return float(value)

    def optional_number(self, name: str) -> float | None:
        return None if self.values.get(name) is None else self.number(name)

    def triple(self, name: str) -> Triple | None:
        value = self.get(name, list, "three numbers")
        if value is None:
            return None
        if len(value) != 3 or not all(map(_is_number, value)):
            raise self.refuse(name, "three numbers")
        return float(value[0]), float(value[1]), float(value[2])

    def choice(self, name: str, choices: tuple[str, ...]) -> Any:
        value = self.text(name).strip().lower()
        if value not in choices:
            raise self.refuse(name, " or ".join(choices))
        return value

    def check_format(self, newest: int, what: str) -> None:
        """Refuse a document without a version, or with one that a later phasecal wrote."""
        version = self.whole("format") or 0
        if version > newest:
            raise InputError(
                f"{self.place}: {what} format {version} is newer than this phasecal reads "
                f"({newest}); upgrade phasecal"
            )
        if version < 1:
            raise self.refuse("format", str(newest))

    def child(self, name: str) -> Self:
        return type(self)(
            self.get(name, dict, "an object in braces") or {}, f"{self.place}: {name}"
        )

    def children(self, name: str) -> list[Self]:
        items = self.get(name, list, "a list of objects") or []
        if not all(isinstance(item, dict) for item in items):
            raise self.refuse(name, "a list of objects")
        return [
            type(self)(item, f"{self.place}: entry {number} of {name}")
            for number, item in enumerate(items, 1)
        ]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300
