"""A calibration in the forms that other software takes. Both hold only the GLONASS IFB rate."""

import struct

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.errors import InputError, NoResultError
from phasecal.gnss.signals import CARRIER_IN_CHANNELS

_RTKLIB_VARIANCE_FLOOR = 1e-9  # (m/channel)², RTKLIB-EX's own default
_RTCM_SIGNALS = ("R1C", "R1P", "R2C", "R2P")  # in the order of the mask, DF422
_RTCM_BIAS_STEP_M = 0.02
_RTCM_PREAMBLE = 0xD3


def _converged_rates(calibration: Calibration) -> dict[str, Bias]:
    """Return the usable IFB rates by band; having none is an error."""
    rates = {
        b.band: b for b in calibration.biases if b.kind == "ifb_rate" and b.state == "converged"
    }
    if not rates:
        raise NoResultError(
            "no converged GLONASS IFB rate, which is the only bias that this form can hold; "
            "calibrate with GLONASS, or use `phasecal convert --calibration` for the other biases"
        )
    return rates


def rtklib_settings(calibration: Calibration) -> str:
    """Return lines for an RTKLIB-EX (demo5) configuration file.

    In `autocal` mode it starts the states of both bands at pos2-arthres2 with the variance
    pos2-arthres3, and takes state * channel from rover minus base: our unit and our sign.
    """
    rates = list(_converged_rates(calibration).values())
    rate_m = sum(bias.value for bias in rates) / len(rates)
    variance = max(bias.sigma**2 + (bias.value - rate_m) ** 2 for bias in rates)
    # As Python literals, names cannot start a line of their own.
    return (
        f"# GLONASS IFB rate for RTKLIB-EX, from phasecal\n"
        f"# rover {calibration.rover.receiver!a}, base {calibration.base.receiver!a}\n"
        f"pos2-gloarmode     =autocal\n"
        f"pos2-arthres2      ={rate_m:z.5f}  # m/channel, rover minus base\n"
        f"pos2-arthres3      ={max(variance, _RTKLIB_VARIANCE_FLOOR):.1e}  # its variance\n"
        f"pos2-arthres4      =1e-05  # its process noise\n"
    )


def rtcm_1230(calibration: Calibration, station_id: int | None = None) -> bytes:
    """Return the framed message that the base should send to this rover.

    The data give only rate = (b_base - b_rover) / 2848, so b_rover is what the rover declares for
    itself, or else zero.
    """
    from pyrtcm import calc_crc24q

    if station_id is None:
        station_id = calibration.base.station_id or 0
    if not 0 <= station_id <= 4095:
        raise InputError(f"{station_id} is no RTCM station number; pass --station-id (0 to 4095)")
    rates = _converged_rates(calibration)
    mask, biases = 0, b""
    for place, signal in enumerate(_RTCM_SIGNALS):
        if rate := rates.get(signal[:2]):
            bias_m = CARRIER_IN_CHANNELS * rate.value + _rover_bias_m(calibration, rate)
            mask |= 0b1000 >> place
            biases += _bias_field(bias_m)
    # The indicator DF421 stays clear: the phases are not aligned, and the rover is to add the bias.
    payload = struct.pack(">I", 1230 << 20 | station_id << 8 | mask) + biases
    frame = struct.pack(">BH", _RTCM_PREAMBLE, len(payload)) + payload
    return frame + int(calc_crc24q(frame)).to_bytes(3, "big")


def _rover_bias_m(calibration: Calibration, rate: Bias) -> float:
    declared = calibration.rover.glonass_biases_m
    candidates = (*rate.rover_signals[:1], f"{rate.band}C", f"{rate.band}P")
    return next((declared[signal] for signal in candidates if signal in declared), 0.0)


def _bias_field(bias_m: float) -> bytes:
    steps = bias_m / _RTCM_BIAS_STEP_M
    if not abs(steps) <= 32767:
        raise NoResultError(
            f"a code-phase bias of {bias_m:.2f} m is beyond the 655.34 m of RTCM 1230; "
            "check the biases that the rover declares"
        )
    return struct.pack(">h", round(steps))
