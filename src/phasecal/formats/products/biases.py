"""The satellite code biases of Bias-SINEX 1.00."""

import re
from collections import defaultdict
from pathlib import Path

from phasecal.files.numbers import read_number
from phasecal.formats.products.lines import MALFORMED, Lines, product_lines, satellite, sinex_ns
from phasecal.gnss.corrections.satellite_biases import SatelliteCodeBias
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS, band_of, signal_id

# The codes whose ionosphere-free combination IGS clocks refer to, each with its stand-ins.
_CLOCK_CODES = {
    "G": (["G1W"], ["G2W"]),
    "R": (["R1P"], ["R2P"]),
    "E": (["E1C", "E1X"], ["E5Q", "E5X"]),
    "C": (["C2I"], ["C6I"]),
    "J": (["J1C", "J1X"], ["J2L", "J2X"]),
}

_ENTRY = re.compile(
    r"\s*([OD]SB)\s+(?:[A-Z]\d{3}\s+)?([A-Z]\d\d)\s+(C\w\w)\s+(?:(C\w\w)\s+)?"
    r"([\d:]+)\s+([\d:]+)\s+ns\s+(\S+)"
)

Differences = dict[tuple[int, int], float]  # the first signal's bias minus the second's


def read_biases(path: Path | str) -> list[SatelliteCodeBias]:
    """Return a bias for each signal, from absolute (OSB) or differential (DSB) entries."""
    biases = []
    differences: dict[tuple[int, str, int, int], Differences] = defaultdict(dict)
    with product_lines(path, "a Bias-SINEX file") as lines:
        if not lines.first().startswith("%=BIA"):
            raise lines.refusal("it does not begin as Bias-SINEX does")
        for written in lines:
            line = _in_columns(written, lines)
            of_station, letter = line[15:24].strip(), line[11:12]
            if line[:4] not in (" OSB", " DSB") or of_station or line[25:26] != "C":
                continue
            try:
                if letter not in _CLOCK_CODES or (vehicle := satellite(line[11:14])) is None:
                    continue
                signal, span_ns = signal_id(letter + line[26:28]), _span_ns(line)
                if line[65:69].strip() != "ns":
                    raise ValueError(line)
                bias_m = read_number(line[70:91], 1e4) * 1e-9 * LIGHT_SPEED_MPS
                if line[1] == "O":
                    biases.append(SatelliteCodeBias(vehicle, signal, *span_ns, bias_m))
                else:
                    other = signal_id(letter + line[31:33])
                    differences[vehicle, letter, *span_ns][signal, other] = bias_m
            except MALFORMED:
                lines.skip("a damaged bias")
        relative = [
            SatelliteCodeBias(vehicle, signal, start_ns, end_ns, bias_m)
            for (vehicle, letter, start_ns, end_ns), known in differences.items()
            for signal, bias_m in _absolute_m(known, letter).items()
        ]
        if not biases and not relative:
            raise lines.refusal("it holds no code biases of satellites")
    return relative + biases


def _in_columns(line: str, lines: Lines) -> str:
    """Return a satellite's entry in the standard's columns, if it has only blanks between."""
    if line[39:40] + line[54:55] == "::" or not (found := _ENTRY.match(line)):
        return line
    lines.interpret()
    kind, prn, first, second, start, end, value = found.groups("")
    return f" {kind}{prn:>10}{'':11}{first:5}{second:5}{start:15}{end:15}ns   {value:>21}"


def _span_ns(line: str) -> tuple[int, int]:
    start, end = line[35:49], line[50:64]
    open_ended = not end.strip("0: ")
    return sinex_ns(start) if start.strip("0: ") else 0, 2**62 if open_ended else sinex_ns(end)


def _absolute_m(differences: Differences, letter: str) -> dict[int, float]:
    """Chain the differences, and set the bias of the clocks' own combination to zero."""
    for names in zip(*_CLOCK_CODES[letter], strict=True):
        high, low = map(signal_id, names)
        biases_m, count = {high: 0.0}, 0
        while count < len(biases_m):
            count = len(biases_m)
            for (first, second), difference_m in differences.items():
                if first in biases_m:
                    biases_m.setdefault(second, biases_m[first] - difference_m)
                elif second in biases_m:
                    biases_m[first] = biases_m[second] + difference_m
        if low in biases_m:
            shift_m = biases_m[low] / float(
                (CARRIER_HZ[band_of(high)] / CARRIER_HZ[band_of(low)]) ** 2 - 1
            )
            return {signal: bias_m + shift_m for signal, bias_m in biases_m.items()}
    return {}
