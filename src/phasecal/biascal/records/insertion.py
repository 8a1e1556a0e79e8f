"""Put a calibration into a base's phases, so that it looks like a twin of its rover."""

import re
from dataclasses import replace

import numpy as np

from phasecal.arrays import Mask
from phasecal.biascal.records.calibration import Bias, Calibration, wrapped_cycles
from phasecal.biascal.records.own_bias import own_bias_m
from phasecal.biascal.records.removal import removable_biases, remove_biases
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    CARRIER_IN_CHANNELS,
    CHANNEL_STEP_HZ,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    band_id,
    signal_name,
)

# Each change costs the rover a band's ambiguities. Less than this moves no phase by over 7 mm.
_WORTH_A_CHANGE = {"ifb_rate": 0.001, "fractional_isb": 0.03}
_NO_CHANNELS = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
_SIGNALS_OF_1230 = ("R1C", "R1P", "R2C", "R2P")


class Insertion:
    """The biases that are put in. A value stays as it is until its estimate has clearly left it."""

    def __init__(self, rover_bias_m: float | None = None) -> None:
        self.biases: dict[str, Bias] = {}  # by band
        self._given_bias_m = rover_bias_m
        self._rover = Station()

    @property
    def aligns_glonass(self) -> bool:
        return any(bias.kind == "ifb_rate" for bias in self.biases.values())

    def update(self, calibration: Calibration | None) -> Mask:
        """Follow a calibration's converged biases; return the bands whose correction changes."""
        usable = removable_biases(calibration) if calibration else []
        self._rover = calibration.rover if calibration else self._rover
        before = self.biases
        self.biases = {
            bias.band: before[bias.band] if _still_holds(before.get(bias.band), bias) else bias
            for bias in usable
        }
        changed = np.zeros(BAND_COUNT, np.bool_)
        for band in before.keys() | self.biases.keys():
            changed[band_id(band)] = before.get(band) is not self.biases.get(band)
        return changed

    def corrected(self, epoch: Epoch) -> Epoch:
        """Return a base epoch, whose GLONASS channels must be known, with the biases in it.

        RTCM 1230 speaks for both GLONASS bands at once. So while one is aligned, the other's
        phases go out only if it is too.
        """
        if not self.biases:
            return epoch
        opposite = tuple(replace(bias, value=-bias.value) for bias in self.biases.values())
        swapped = Calibration(rover=Station(), base=self._rover, biases=opposite)
        epoch = remove_biases(epoch, swapped, _NO_CHANNELS)
        if self.aligns_glonass:
            unaligned = CHANNEL_STEP_HZ > 0
            unaligned[[band_id(band) for band in self.biases]] = False
            epoch.phase_cycles[unaligned[epoch.band]] = np.nan
        return epoch

    def declared(self, base: Station) -> Station:
        """Return the base as it is to describe itself.

        A twin has the rover's own code-phase bias, and a rover that adds it to both sides adds
        nothing. Where that is zero, the phases are aligned in the sense of RTCM 1230.
        """
        if not self.aligns_glonass:
            return replace(base, glonass_biases_aligned=False)
        biases_m = {signal: self._rover_bias_m(signal) for signal in _SIGNALS_OF_1230}
        return replace(
            base, glonass_biases_m=biases_m, glonass_biases_aligned=not any(biases_m.values())
        )

    def _rover_bias_m(self, signal: str) -> float:
        if self._given_bias_m is not None:
            return self._given_bias_m
        return own_bias_m(self._rover, signal) or 0.0


def _still_holds(sent: Bias | None, estimate: Bias) -> bool:
    if sent is None or sent.reference != estimate.reference:
        return False
    moved = estimate.value - sent.value
    moved = moved if estimate.kind == "ifb_rate" else wrapped_cycles(moved)
    return abs(moved) <= max(_WORTH_A_CHANGE[estimate.kind], 2 * estimate.sigma)


def other_base(calibrated: Station, base: Station) -> str:
    """Return how a base's declarations contradict those in its calibration, if they do."""
    for field in ("receiver", "serial", "firmware"):
        then, now = getattr(calibrated, field), getattr(base, field)
        # Formats spell a name differently, and one may hold only a part of it.
        shorter, longer = sorted((re.sub(r"[\W_]", "", t.upper()) for t in (then, now)), key=len)
        if shorter not in longer:
            return f"the base's {field} is {now!r}, and the calibration is of {then!r}"
    for signal, now_m in base.glonass_biases_m.items():
        then_m = calibrated.glonass_biases_m.get(signal, now_m)
        if abs(now_m - then_m) > _WORTH_A_CHANGE["ifb_rate"] * CARRIER_IN_CHANNELS:
            return f"the base declares a GLONASS bias of {now_m:.2f} m, and then had {then_m:.2f} m"
    return ""


def on_other_codes(calibration: Calibration, epoch: Epoch) -> list[Bias]:
    """Return the F-ISBs of bands on which the base tracks other codes than were calibrated.

    The codes of one band can differ by a quarter or half cycle.
    """
    tracked = {signal_name(signal) for signal in np.unique(epoch.signal).tolist()}
    named = {name[:2] for name in tracked if name[2:]}
    return [
        bias
        for bias in calibration.biases
        if bias.kind == "fractional_isb"
        and any(
            name[2:] and name[:2] in named and name not in tracked for name in bias.base_signals
        )
    ]
