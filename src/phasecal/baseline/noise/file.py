"""The noise file: a pair's curves as JSON, and back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from phasecal.errors import InputError
from phasecal.files.json_fields import Fields
from phasecal.files.text import read_json
from phasecal.gnss.signals import band_id
from phasecal.rtk.weighting.noise_model import (
    MOST_CN0_EXPONENT,
    OBSERVABLES,
    CurveNoise,
    NoiseCurve,
)

if TYPE_CHECKING:
    from phasecal.baseline.noise.components import Component, ModelName, SignalNoise

FORMAT = 2  # adds the term in C/N0; a model without it is still written as format 1

# At the zenith. Beyond these a value was typed in another unit.
_SIGMA_RANGE_M = {"code": (1e-3, 100.0), "phase": (1e-5, 0.1)}


def load_noise_model(path: str | Path) -> CurveNoise:
    """Read a noise file. Only `format` and each curve's band, observable and terms are needed."""
    fields = Fields(read_json(Path(path)), str(path))
    if not fields.values.keys() & {"curves", "format"} or "biases" in fields.values:
        raise InputError(
            f'{path}: not a noise model (it has no "curves"); `phasecal noise` writes one'
        )
    fields.check_format(FORMAT, "noise model")
    curves: dict[tuple[str, str], NoiseCurve] = {}
    for entry in fields.children("curves"):
        curve = _curve(entry)
        if fields.whole("format") != 1:
            curve = _with_cn0(curve, entry)
        if curves.setdefault((curve.band, curve.observable), curve) is not curve:
            raise InputError(
                f"{entry.place}: {curve.band} {curve.observable} is listed twice; keep one of them"
            )
    if not curves:
        raise fields.refuse("curves", "a list of curves, as `phasecal noise` writes it")
    return CurveNoise(curves.values())


def noise_document(
    signals: Sequence["SignalNoise"], model: "ModelName", origin: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the chosen model's curves and, for the record, the components behind them."""
    return {
        "format": FORMAT if model == "cn0" else 1,
        "model": model,
        **origin,
        "curves": [
            {
                "band": signal.band,
                "observable": signal.observable,
                **_terms_document(signal.curve(model)),
                "observations": signal.observations,
                "rsm1": _component_document(signal.of_system),
                "rsm2": _component_document(signal.of_signal),
            }
            for signal in signals
        ],
    }


def _terms_document(curve: NoiseCurve) -> dict[str, float]:
    terms = {"a1_m": _rounded(curve.a1_m), "a2": _rounded(curve.a2)}
    if curve.cn0_dbhz is None:
        return terms
    return terms | {"cn0_dbhz": curve.cn0_dbhz, "cn0_exponent": _rounded(curve.cn0_exponent)}


def _component_document(component: "Component") -> dict[str, float]:
    return {"factor": _rounded(component.factor), "sigma": _rounded(component.sigma)}


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def _curve(fields: Fields) -> NoiseCurve:
    band, observable = fields.text("band").strip().upper(), fields.choice("observable", OBSERVABLES)
    try:
        band_id(band)
    except ValueError:
        raise fields.refuse("band", "a band such as G1, R2 or E5") from None
    a1_m, a2 = fields.number("a1_m"), fields.number("a2")
    if not 0 <= a2 <= 1000:
        raise fields.refuse("a2", "a number from 0 to 1000")
    lowest_m, highest_m = _SIGMA_RANGE_M[observable]
    if not lowest_m <= a1_m / (1 + a2) <= highest_m:
        raise fields.refuse(
            "a1_m", f"in metres, for a zenith sigma of {lowest_m:g} to {highest_m:g} m"
        )
    return NoiseCurve(band=band, observable=observable, a1_m=a1_m, a2=a2)


def _with_cn0(curve: NoiseCurve, fields: Fields) -> NoiseCurve:
    if not fields.values.keys() & {"cn0_dbhz", "cn0_exponent"}:
        return curve
    reference_dbhz, exponent = fields.number("cn0_dbhz"), fields.number("cn0_exponent")
    if not 0 < reference_dbhz <= 1000:
        raise fields.refuse("cn0_dbhz", "the C/N0 at which a1 and a2 hold, such as 45")
    if not 0 <= exponent <= MOST_CN0_EXPONENT:
        raise fields.refuse("cn0_exponent", f"a number from 0 to {MOST_CN0_EXPONENT:g}")
    return replace(curve, cn0_dbhz=reference_dbhz, cn0_exponent=exponent)
