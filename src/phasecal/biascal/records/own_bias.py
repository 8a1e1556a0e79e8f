"""The GLONASS code-phase bias that a receiver has itself, which a pair's data cannot tell."""

import logging
from dataclasses import replace

from phasecal.biascal.records.calibration import Calibration
from phasecal.gnss.records import Station

log = logging.getLogger(__name__)

# What these models declare in RTCM 1230 as a base. As a rover they send no 1230.
_BY_MODEL_M = {
    "M8P": 84.94,
    "F9T": 0.0,
    "GR25": -71.94,
    "POLARX5": 0.0,
    "ALLOY": 19.06,
    "BD970": 19.06,
    "NETR9": 19.06,
}
_SIGNALS = ("R1C", "R1P", "R2C", "R2P")


def own_bias_m(station: Station, signal: str) -> float | None:
    """Return what it declares for the signal or its band, or else what its model is known for."""
    declared_m, model = station.glonass_biases_m, station.receiver.upper()
    of_band = [bias_m for name, bias_m in declared_m.items() if name[:2] == signal[:2]]
    of_model = [bias_m for name, bias_m in _BY_MODEL_M.items() if name in model]
    return declared_m.get(signal, next(iter(of_band or of_model), None))


def with_rover_bias(calibration: Calibration, given_m: float | None) -> Calibration:
    """Return the calibration with the rover's own bias declared; warn if that is unknown."""
    rover = calibration.rover
    found_m = {name: own_bias_m(rover, name) if given_m is None else given_m for name in _SIGNALS}
    known_m = {name: bias_m for name, bias_m in found_m.items() if bias_m is not None}
    if not known_m:
        log.warning(
            "the rover declares no GLONASS code-phase bias and none is known for its model, so 0 "
            "is assumed; if it sends another in its own 1230 as a base, pass that as --rover-bias"
        )
    return replace(calibration, rover=replace(rover, glonass_biases_m=known_m))
