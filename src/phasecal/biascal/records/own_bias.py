"""The GLONASS code-phase bias that a receiver has itself, which a pair's data cannot tell."""

from phasecal.gnss.records import Station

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


def own_bias_m(station: Station, signal: str) -> float | None:
    """Return what it declares for the signal or its band, or else what its model is known for."""
    declared_m, model = station.glonass_biases_m, station.receiver.upper()
    of_band = [bias_m for name, bias_m in declared_m.items() if name[:2] == signal[:2]]
    of_model = [bias_m for name, bias_m in _BY_MODEL_M.items() if name in model]
    return declared_m.get(signal, next(iter(of_band or of_model), None))
