"""Which fields of a satellite's record make up each signal."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from phasecal.gnss.signals import SYSTEM_LETTERS, signal_id

# The columns of a layout. RINEX 2 has one phase for two codes: it goes with the preferred code
# unless only the other is present. IS_OTHER tells which of the two a row is.
SIGNAL, CODE, PHASE, DOPPLER, STRENGTH, PREFERRED_CODE, OTHER_CODE, IS_OTHER = range(8)

MAX_FIELDS = 255
NO_FIELD = MAX_FIELDS  # the index of a value that is always absent

# The signal that each code of RINEX 2 stands for, the preferred one of a band first.
_VERSION_2_CODES = {
    "G": {"C1": "1C", "P1": "1W", "P2": "2W", "C2": "2X", "C5": "5X"},
    "R": {"C1": "1C", "P1": "1P", "P2": "2P", "C2": "2C", "C3": "3X"},
    "E": {"C1": "1X", "C5": "5X", "C6": "6X", "C7": "7X", "C8": "8X"},
    "C": {"C2": "2I", "C1": "2I", "C5": "5X", "C6": "6I", "C7": "7I"},
    "J": {"C1": "1C", "C2": "2X", "C5": "5X", "C6": "6X"},
    "S": {"C1": "1C", "C5": "5X"},
    "I": {"C5": "5A"},
}
# RINEX 2.12 and 2.20 give the civil signals letters of their own.
_VERSION_2_LETTERS = {
    "G": {"A": "1C", "B": "1X", "C": "2X"},
    "R": {"A": "1C", "D": "2C"},
    "J": {"A": "1C", "B": "1X", "C": "2X"},
    "S": {"A": "1C"},
}


def build_layout(types: Mapping[str, Sequence[str]], version: float) -> NDArray[np.int64]:
    """Return, for each system, one row for each signal. A signal of -1 ends the list."""
    layout = np.full((len(SYSTEM_LETTERS), 2 * MAX_FIELDS, 8), -1, np.int64)
    for system, letter in enumerate(SYSTEM_LETTERS):
        fields = {name: index for index, name in enumerate(types.get(letter, ()))}
        rows = _version_2_rows(letter, fields) if version < 3 else _rows(letter, fields, version)
        used = [row for row in rows if min(row[CODE : STRENGTH + 1]) < NO_FIELD]
        if used:
            layout[system, : len(used)] = used
    return layout


def _rows(letter: str, fields: Mapping[str, int], version: float) -> list[list[int]]:
    rows = {}
    for tracking in dict.fromkeys(name[1:] for name in fields if name[0] in "CLDS"):
        # RINEX 3.02 alone put B1I in band 1. B1C, which is there now, has no I or Q.
        is_b1i = letter == "C" and tracking[:1] == "1" and (version < 3.03 or tracking[1:] in "IQ")
        try:
            signal = signal_id(letter + ("2" + tracking[1:] if is_b1i else tracking))
        except ValueError:
            continue
        rows[signal] = _row(signal, [fields.get(kind + tracking, NO_FIELD) for kind in "CLDS"])
    return list(rows.values())


def _version_2_rows(letter: str, fields: Mapping[str, int]) -> list[list[int]]:
    rows: dict[str, list[int]] = {}
    codes = _VERSION_2_CODES[letter]
    for suffix, tracking in _VERSION_2_LETTERS.get(letter, {}).items():
        columns = [fields.get(kind + suffix, NO_FIELD) for kind in "CLDS"]
        if min(columns) < NO_FIELD:
            if columns[0] == NO_FIELD and codes.get("C" + tracking[0]) == tracking:
                columns[0] = fields.get("C" + tracking[0], NO_FIELD)
            rows[tracking] = _row(signal_id(letter + tracking), columns)
    for digit in dict.fromkeys(code[1] for code in codes):
        carrier = [fields.get(kind + digit, NO_FIELD) for kind in "LDS"]
        free = [code for code in codes if code[1] == digit and codes[code] not in rows]
        declared = [code for code in free if code in fields]
        if not declared and min(carrier) == NO_FIELD:
            continue
        for rank, code in enumerate(declared or free[:1]):
            row = _row(signal_id(letter + codes[code]), [fields.get(code, NO_FIELD), *carrier])
            if len(declared) == 2:
                row[PREFERRED_CODE:] = fields[declared[0]], fields[declared[1]], rank
            rows[codes[code]] = row
    return list(rows.values())


def _row(signal: int, columns: list[int]) -> list[int]:
    return [signal, *columns, NO_FIELD, NO_FIELD, 0]
