"""The findings of `inspect` as text for people."""

import textwrap
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from phasecal.gnss.frames import to_geodetic
from phasecal.tools.text.tables import printable, text_table

_LABEL_COLUMNS, _LINE_COLUMNS = 14, 100
_SIGNAL_COLUMNS = {
    "satellites": "Satellites",
    "codes": "Codes",
    "phases": "Phases",
    "lost_locks": "Lost locks",
    "half_cycles_unknown": "Half cycle unknown",
    "mean_cn0_dbhz": "Mean C/N0",
}


def inspection_text(findings: Mapping[str, Any]) -> str:
    facts = [
        ("Source", findings["source"]),
        ("Format", ", ".join(findings["protocols"]).upper()),
        *_station_facts(findings["station"], findings["receivers"]),
        *_observation_facts(findings),
        *_stream_facts(findings),
    ]
    parts = ["\n".join(_labelled(label, text) for label, text in facts if text)]
    if findings["signals"]:
        rows = [
            [name, *("-" if counts[key] is None else str(counts[key]) for key in _SIGNAL_COLUMNS)]
            for name, counts in findings["signals"].items()
        ]
        parts.append(text_table(["Signal", *_SIGNAL_COLUMNS.values()], rows))
    return "\n\n".join(parts)


def _station_facts(station: Mapping[str, Any], receivers: list[str]) -> Iterator[tuple[str, str]]:
    yield "Marker", _joined(station["marker"], _named("station", station["station_id"]))
    serial, firmware = _named("serial", station["serial"]), _named("firmware", station["firmware"])
    yield "Receiver", _joined(station["receiver"], serial, firmware) or "not declared"
    yield "Earlier", _joined(*(name for name in receivers if name != station["receiver"]))
    yield "Settings", _joined(*(f"{name}: {value}" for name, value in station["settings"].items()))
    offset_m = station["antenna_offset_enu_m"]
    offset = "{:.4f} E {:.4f} N {:.4f} U m from the marker".format(*offset_m)
    yield "Antenna", _joined(station["antenna"], offset if any(offset_m) else "")
    if xyz_m := station["marker_xyz_m"]:
        latitude, longitude, height_m = to_geodetic(np.array(xyz_m, np.float64))
        geodetic = f"{np.degrees(latitude):.7f}, {np.degrees(longitude):.7f}, {height_m:.3f} m"
        yield "Position", ",".join(f"{axis:.4f}" for axis in xyz_m) + f" ({geodetic})"
    biases = [f"{name} {bias_m:+.2f} m" for name, bias_m in station["glonass_biases_m"].items()]
    claim = {True: "said to be aligned", False: "said to be unaligned", None: ""}
    declared = _joined(*biases, claim[station["glonass_biases_aligned"]])
    yield "GLONASS bias", declared or "not declared"


def _observation_facts(findings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if not findings["epochs"]:
        yield "Epochs", "none"
    else:
        interval = findings["interval_s"] and f"every {findings['interval_s']:g} s"
        span = f"{findings['start']} to {findings['end']} GPS time"
        yield "Epochs", _joined(str(findings["epochs"]), interval or "", span)
        longest = [
            f"{gap['length_s']:.10g} s after {gap['after']}" for gap in findings["longest_gaps"]
        ]
        gaps = f"{findings['gaps']}, missing {findings['missing_epochs']} epochs; longest: "
        yield "Gaps", gaps + _joined(*longest[:3]) if longest else "none"
        flagged = sum(counts["lost_locks"] for counts in findings["signals"].values())
        jumps = findings["unflagged_jumps"]
        slips = f"{flagged} flagged, {sum(jumps.values())} unflagged jumps between signals"
        yield "Slips", slips + (f" ({_counted(jumps)})" if jumps else "")
        yield "Satellites", _by_system(findings["satellites"])
    yield "Event marks", str(findings["event_marks"] or "")
    yield "Ephemerides", _by_system(findings["ephemerides"]) or "none"
    if findings["ephemerides"]:
        lacking = [name for name in findings["satellites"] if name not in findings["ephemerides"]]
        yield "No ephemeris", " ".join(lacking)


def _stream_facts(findings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Messages", _counted(findings["messages"])
    dropped = findings["dropped_bytes"] and f"{findings['dropped_bytes']} bytes in no valid frame"
    yield "Damage", dropped or ("" if findings["warnings"] else "none")
    for warning in findings["warnings"]:
        yield "Warning", warning
    for line in findings["advice"]:
        yield "Advice", line


def _labelled(label: str, text: str) -> str:
    indent = " " * _LABEL_COLUMNS
    wrapper = textwrap.TextWrapper(
        _LINE_COLUMNS, label.ljust(_LABEL_COLUMNS), indent, break_long_words=False
    )
    wrapper.break_on_hyphens = False
    return wrapper.fill(printable(text))


def _by_system(names: list[str]) -> str:
    counts = {letter: len(list(group)) for letter, group in groupby(names, lambda name: name[0])}
    summary = ", ".join(f"{letter} {count}" for letter, count in counts.items())
    return f"{len(names)} ({summary}): {' '.join(names)}" if names else ""


def _counted(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} x{count}" for name, count in counts.items())


def _named(name: str, value: object) -> str:
    return "" if value in ("", None) else f"{name} {value}"


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))
