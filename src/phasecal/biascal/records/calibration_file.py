"""The calibration file: a Calibration as strict JSON, and back."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from phasecal.biascal.records.calibration import (
    Bias,
    BiasEvent,
    BiasKind,
    BiasState,
    Calibration,
    CodeBias,
    EventKind,
    wrapped_cycles,
)
from phasecal.errors import InputError
from phasecal.files.json_fields import Fields
from phasecal.files.text import read_json
from phasecal.files.writing import atomic_output
from phasecal.gnss.records import Station
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, band_id, signal_id
from phasecal.gnss.time import from_iso, to_iso

FORMAT = 1

_STATION_TEXTS = ("marker", "receiver", "serial", "firmware", "antenna", "antenna_serial")
# Beyond these a value was typed in another unit, such as millimetres or degrees.
_LARGEST_VALUE = {"ifb_rate": 0.2, "fractional_isb": 1.0}


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration file. Only `format`, `biases` and each bias's main fields are needed."""
    return from_document(read_json(path), str(path))


def save_calibration(
    calibration: Calibration, path: str | Path, inputs: Iterable[Path] = ()
) -> None:
    """Write a calibration file whole or not at all, and never over one of `inputs`."""
    with atomic_output(path, inputs=inputs) as file:
        file.write(to_json(calibration))


def to_json(calibration: Calibration) -> str:
    return json.dumps(to_document(calibration), indent=2, allow_nan=False) + "\n"


def to_document(calibration: Calibration) -> dict[str, Any]:
    """Return plain dictionaries and lists. A number that is not finite becomes null."""
    return {
        "format": FORMAT,
        "rover": _station_document(calibration.rover),
        "base": _station_document(calibration.base),
        "start": None if calibration.start_ns is None else to_iso(calibration.start_ns),
        "end": None if calibration.end_ns is None else to_iso(calibration.end_ns),
        "epochs": int(calibration.epochs),
        "method": dict(calibration.method),
        "biases": [_bias_document(bias) for bias in calibration.biases],
        "code_biases": [_code_bias_document(bias) for bias in calibration.code_biases],
        "events": [_event_document(event) for event in calibration.events],
    }


def _rounded(value: float | None) -> float | None:
    return round(float(value), 7) + 0.0 if value is not None and math.isfinite(value) else None


def _whole(value: int | None) -> int | None:
    return None if value is None else int(value)


def _stated(**fields: object) -> dict[str, object]:
    return {name: value for name, value in fields.items() if value not in (None, "", [], {})}


def _station_document(station: Station) -> dict[str, object]:
    xyz_m, offset_m = station.marker_xyz_m, station.antenna_offset_enu_m
    biases_m = station.glonass_biases_m.items()
    return {"receiver": station.receiver} | _stated(
        **{name: getattr(station, name) for name in _STATION_TEXTS},
        station_id=_whole(station.station_id),
        marker_xyz_m=None if xyz_m is None else list(map(_rounded, xyz_m)),
        antenna_offset_enu_m=list(map(_rounded, offset_m)) if any(offset_m) else None,
        glonass_biases_m={name: _rounded(bias) for name, bias in biases_m if math.isfinite(bias)},
        glonass_biases_aligned=station.glonass_biases_aligned,
        settings=dict(station.settings),
    )


def _bias_document(bias: Bias) -> dict[str, object]:
    value = _rounded(bias.value)
    if bias.kind == "fractional_isb" and value == 0.5:  # rounded up to the open end of the range
        value = 0.4999999
    return {
        **_stated(kind=bias.kind, band=bias.band, reference=bias.reference),
        "value": value,
        "sigma": _rounded(bias.sigma),
        "unit": bias.unit,
        "state": bias.state,
        "epochs_to_converge": _whole(bias.epochs_to_converge),
        **_stated(
            rover_signals=list(bias.rover_signals),
            base_signals=list(bias.base_signals),
            approximate_isb_m=_rounded(bias.approximate_isb_m),
            reason=bias.reason,
        ),
    }


def _code_bias_document(bias: CodeBias) -> dict[str, object]:
    return _stated(band=bias.band, reference=bias.reference, channel=_whole(bias.channel)) | {
        "value_m": _rounded(bias.value_m),
        "sigma_m": _rounded(bias.sigma_m),
    }


def _event_document(event: BiasEvent) -> dict[str, object]:
    return _stated(
        time=to_iso(event.time_ns),
        what=event.what,
        kind=event.kind,
        label=event.label,
        value=_rounded(event.value),
    )


class _Fields(Fields):
    """Adds the names and times of GNSS."""

    def band(self, name: str) -> str:
        value = self.text(name).strip().upper()
        try:
            band_id(value)
        except ValueError:
            raise self.refuse(name, "a band such as G1, R2 or E5") from None
        return value

    def signals(self, name: str) -> tuple[str, ...]:
        wanted = 'a list of signals such as ["E1X", "G1C"]'
        names = tuple(self.get(name, list, wanted) or ())
        try:
            for signal in names:
                signal_id(str(signal))
        except ValueError:
            raise self.refuse(name, wanted) from None
        return names

    def time_ns(self, name: str) -> int | None:
        text = self.text(name)
        if not text:
            return None
        with suppress(InputError):
            if 0 <= (time_ns := from_iso(text)) < 2**63:
                return time_ns
        raise self.refuse(name, "a GPS time such as 2020-06-25T00:30:00")


def from_document(document: object, source: str) -> Calibration:
    """Check and convert parsed JSON. Errors name `source`."""
    if not isinstance(document, dict) or "biases" not in document:
        raise InputError(
            f'{source}: not a calibration (it has no "biases"); `phasecal calibrate` writes one'
        )
    fields = _Fields(document, source)
    fields.check_format(FORMAT, "calibration")
    return Calibration(
        rover=_station(fields.child("rover")),
        base=_station(fields.child("base")),
        biases=_biases(fields),
        code_biases=tuple(map(_code_bias, fields.children("code_biases"))),
        events=tuple(map(_event, fields.children("events"))),
        start_ns=fields.time_ns("start"),
        end_ns=fields.time_ns("end"),
        epochs=fields.whole("epochs") or 0,
        method={name: str(value) for name, value in fields.child("method").values.items()},
    )


def _station(fields: _Fields) -> Station:
    biases, settings = fields.child("glonass_biases_m"), fields.child("settings")
    declared_m = {name: biases.number(name) for name in biases.values}
    texts: dict[str, Any] = {name: fields.text(name) for name in _STATION_TEXTS}
    return Station(
        **texts,
        station_id=fields.whole("station_id"),
        marker_xyz_m=fields.triple("marker_xyz_m"),
        antenna_offset_enu_m=fields.triple("antenna_offset_enu_m") or (0.0, 0.0, 0.0),
        glonass_biases_m={name: m for name, m in declared_m.items() if not math.isnan(m)},
        glonass_biases_aligned=fields.get("glonass_biases_aligned", bool, "true or false"),
        settings={name: settings.text(name) for name in settings.values},
    )


def _biases(fields: _Fields) -> tuple[Bias, ...]:
    biases = {}
    for entry in fields.children("biases"):
        bias = _bias(entry)
        key = bias.label, bias.rover_signals, bias.base_signals
        if key in biases:
            raise InputError(f"{entry.place}: {bias.label} is listed twice; keep one of them")
        biases[key] = bias
    return tuple(biases.values())


def _bias(fields: _Fields) -> Bias:
    kind, band = fields.choice("kind", get_args(BiasKind)), fields.band("band")
    state: Any = fields.text("state").strip().lower()
    if not state:
        raise fields.refuse("state", '"converged" for a value that may be used')
    value = fields.number("value")
    if kind == "fractional_isb" and 0.5 <= abs(value) <= _LARGEST_VALUE[kind]:
        value = wrapped_cycles(value)
    bias = Bias(
        kind=kind,
        band=band,
        reference=fields.band("reference") if kind == "fractional_isb" else None,
        value=value,
        sigma=fields.number("sigma"),
        # Another program's or a later version's word still means "do not use".
        state=state if state in get_args(BiasState) else "searching",
        epochs_to_converge=fields.whole("epochs_to_converge"),
        rover_signals=fields.signals("rover_signals"),
        base_signals=fields.signals("base_signals"),
        approximate_isb_m=fields.optional_number("approximate_isb_m"),
        reason=fields.text("reason"),
    )
    _check_meaning(bias, fields)
    if bias.state == "converged":
        _check_usable(bias, fields)
    return bias


def _check_meaning(bias: Bias, fields: _Fields) -> None:
    if fields.text("unit").strip().lower() not in ("", bias.unit):
        raise fields.refuse("unit", f'"{bias.unit}"')
    if bias.kind == "ifb_rate" and not CHANNEL_STEP_HZ[band_id(bias.band)]:
        raise fields.refuse("band", "R1 or R2 for an ifb_rate")
    if bias.reference == bias.band:
        raise fields.refuse("reference", f"another band than {bias.band}")


def _check_usable(bias: Bias, fields: _Fields) -> None:
    largest = _LARGEST_VALUE[bias.kind]
    if not abs(bias.value) <= largest:
        raise fields.refuse("value", f"between -{largest:g} and {largest:g} {bias.unit}")
    if not 0 <= bias.sigma <= largest:
        raise fields.refuse("sigma", f"between 0 and {largest:g} {bias.unit}")
    carriers_hz = {CARRIER_HZ[band_id(band)] for band in (bias.band, bias.reference or bias.band)}
    if len(carriers_hz) > 1 and bias.approximate_isb_m is None:
        raise fields.refuse("approximate_isb_m", "given for bands of different frequencies")


def _code_bias(fields: _Fields) -> CodeBias:
    return CodeBias(
        band=fields.band("band"),
        reference=fields.band("reference"),
        channel=fields.whole("channel"),
        value_m=fields.number("value_m"),
        sigma_m=fields.number("sigma_m"),
    )


def _event(fields: _Fields) -> BiasEvent:
    time_ns = fields.time_ns("time")
    if time_ns is None:
        raise fields.refuse("time", "a GPS time")
    return BiasEvent(
        time_ns=time_ns,
        what=fields.choice("what", get_args(EventKind)),
        kind=fields.choice("kind", get_args(BiasKind)),
        label=fields.text("label"),
        value=fields.optional_number("value"),
    )
