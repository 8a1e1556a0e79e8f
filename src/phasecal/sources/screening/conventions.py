"""The band, sign and unit that each signal's phase and Doppler really have."""

import logging
from collections.abc import Hashable
from functools import cache
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.gnss.records import INCONSISTENT, Epoch
from phasecal.gnss.signals import (
    BAND_COUNT,
    CARRIER_HZ,
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    SIGNAL_COUNT,
    SYSTEM_NAMES,
    band_id,
    band_name,
    band_of,
    signal_id,
    signal_name,
    system_of_band,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.sources.screening.motion import MotionWindow, motion_since
from phasecal.sources.screening.scales import (
    LEAST_SATELLITES,
    NONE_FITS,
    UNDECIDED,
    WORST_CODE_M,
    scale_at_start,
    scale_of_motion,
)

log = logging.getLogger(__name__)

_PHASE_TOLERANCE = 0.003  # a GLONASS signal whose channel is not known is up to 0.25 % off
_DOPPLER_TOLERANCE = 0.3  # a rover may turn and brake between the two Dopplers
# How often in succession a finding must be made. One unflagged reset of all phases fakes one.
_TO_CORRECT, _TO_LEAVE_OUT = 2, 3
_WATCH_NS = 60 * SECOND_NS  # in which the nearest wrong band leaves its codes by over 100 m
_PHASE, _DOPPLER = 0, 1
_ONLY_CODES = {band_id("C2"): "I"}  # B1I is B1I, whatever letter came with the wrong band


class Convention(NamedTuple):
    """How the numbers of a phase or a Doppler are meant."""

    band: int
    sign: int = 1
    in_metres: bool = False


class SignalConventions:
    """Finds them, and corrects epochs. A convention of None means that none fits the codes.

    One that has been found is settled: from then on it is only watched, which is far cheaper.
    """

    def __init__(self, name: str, keeps_values: bool) -> None:
        self.is_undecided = False  # a finding waits to be repeated
        self._name, self._keeps_values = name, keeps_values
        self._seen = np.zeros(SIGNAL_COUNT, np.bool_)
        self._phases: dict[int, Convention | None] = {}  # by signal, where not as labelled
        self._dopplers: dict[int, Convention | None] = {}
        # By _PHASE or _DOPPLER and signal: the signed carrier, NaN until settled, and its step.
        self._settled_hz, self._step_hz = np.full((2, 2, SIGNAL_COUNT), np.nan)
        self._watched_from: Epoch | None = None
        self._sightings: dict[Hashable, tuple[Convention | None, int]] = {}
        self._faults: dict[str, list[int]] = {}  # the signals with each, until it has been told
        self._told: set[tuple[str, int]] = set()

    @property
    def has_faults(self) -> bool:
        return bool(self._phases or self._dopplers)

    def knows(self, signal: Integers) -> bool:
        return bool(self._seen.take(signal).all())

    def changed(self, epoch: Epoch, channel: Integers) -> Mask | None:
        """Return the settled conventions that most satellites have just left, if there are any."""
        start = self._watched_from = self._watched_from or epoch
        change_m, *cycles = motion_since(start, epoch)
        carrier_hz = self._settled_hz[:, epoch.signal] + self._step_hz[:, epoch.signal] * channel
        misfits_m = np.array(cycles) * LIGHT_SPEED_MPS / carrier_hz - change_m
        limits_m = WORST_CODE_M, WORST_CODE_M + _DOPPLER_TOLERANCE * _from_median(change_m)
        changed = np.zeros((2, SIGNAL_COUNT), np.bool_)
        for kind, misfit_m in enumerate(misfits_m):
            if (is_off := _from_median(misfit_m) > limits_m[kind]).any():
                votes = 2.0 * is_off - np.isfinite(misfit_m)
                changed[kind] = np.bincount(epoch.signal, votes, SIGNAL_COUNT) > 0
        if changed.any():
            return changed
        if not 0 <= epoch.time_ns - start.time_ns < _WATCH_NS:
            self._watched_from = epoch
        return None

    def unsettle(self, conventions: Mask) -> None:
        self._settled_hz[conventions], self._watched_from = np.nan, None

    def update(self, epoch: Epoch, window: MotionWindow, channel: Integers) -> None:
        """`channel` is that of each row, and zero where it is not known."""
        self.is_undecided, self._seen[epoch.signal] = False, True
        self._watched_from = self._watched_from or epoch
        is_open = np.isnan(self._settled_hz[:, epoch.signal])
        for signal in sorted(set(epoch.signal[is_open[_PHASE]].tolist())):
            rows = np.flatnonzero(epoch.signal == signal)
            change_m, candidates = window.motion.code_m[rows], _phase_conventions(band_of(signal))
            scales_m = _scales_m(candidates, channel[rows])
            found = scale_of_motion(
                change_m, window.locked_cycles[rows], scales_m, _PHASE_TOLERANCE
            )
            at_start = UNDECIDED
            if found not in (0, NONE_FITS):
                at_start = scale_at_start(epoch.code_m[rows], epoch.phase_cycles[rows], scales_m)
            found = at_start if found == UNDECIDED else found
            self._note(_PHASE, signal, candidates, found, is_certain=found == at_start >= 0)
        is_open[_DOPPLER] |= is_open[_PHASE]  # its band may just have changed
        counts = np.bincount(epoch.signal[is_open[_DOPPLER] & np.isfinite(epoch.doppler_hz)])
        for signal in np.flatnonzero(counts >= LEAST_SATELLITES).tolist():
            rows, motion = np.flatnonzero(epoch.signal == signal), window.motion
            candidates = _doppler_conventions(self._true_band(signal))
            scales_m, cycles = _scales_m(candidates, channel[rows]), motion.doppler_cycles[rows]
            found = scale_of_motion(motion.code_m[rows], cycles, scales_m, _DOPPLER_TOLERANCE)
            self._note(_DOPPLER, signal, candidates, found, is_certain=False)

    def _note(
        self,
        kind: int,
        signal: int,
        candidates: tuple[Convention, ...],
        found: int,
        is_certain: bool,
    ) -> None:
        if found == UNDECIDED:
            return
        adopted, key = (self._phases, self._dopplers)[kind], (kind, signal)
        convention = None if found == NONE_FITS else candidates[found]
        earlier, count = self._sightings.pop(key, (None, 0))
        if found == 0:  # as labelled
            adopted.pop(signal, None)
        else:
            count = count + 1 if earlier == convention else 1
            self._sightings[key] = convention, count
            if not is_certain and count < (_TO_CORRECT if convention else _TO_LEAVE_OUT):
                self.is_undecided = True
                return
            adopted[signal] = convention
        sign, carrier_hz, step_hz = (column[found, 0] for column in _columns(candidates))
        self._settled_hz[key] = sign * carrier_hz if convention else np.nan
        self._step_hz[key] = sign * step_hz

    def _true_band(self, signal: int) -> int:
        return (self._phases.get(signal) or Convention(band_of(signal))).band

    def correct(self, epoch: Epoch, channel: Integers) -> None:
        """Change the epoch in place."""
        rows_of = {each: epoch.signal == each for each in self._phases | self._dopplers}
        for signal, rows in rows_of.items():
            if rows.any():
                self._correct_phase(epoch, signal, rows, channel[rows])
                self._correct_doppler(epoch, signal, rows, channel[rows])
        for fault, signals in self._faults.items():
            log.warning("%s: %s", self._name, fault.format(", ".join(map(signal_name, signals))))
        self._faults.clear()

    def _correct_phase(self, epoch: Epoch, signal: int, rows: Mask, channel: Integers) -> None:
        if signal not in self._phases:
            return
        convention = self._phases[signal]
        if convention is None:
            is_code = self._dopplers.get(signal, True) is None  # both disagree with it
            self._leave_out(epoch, rows, with_code=is_code)
            odd, others = ("codes", "phases and Dopplers") if is_code else ("phases", "codes")
            self._report(signal, f"the {odd} of {{}} do not move with the {others}", False)
            return
        epoch.phase_cycles[rows] *= _to_cycles(convention, channel)
        if fault := _fault(convention, "metres"):
            self._report(signal, f"the phases of {{}} {fault}")
        if convention.band != band_of(signal):
            true_signal = self._relabelled(signal, convention.band)
            is_taken = self._seen[true_signal] and self._true_band(true_signal) == convention.band
            fault = (
                f"the label {{}} is wrong: that {SYSTEM_NAMES[system_of_band(convention.band)]} "
                f"signal's code and phase show {CARRIER_HZ[convention.band] / 1e6:.3f} MHz, so it "
                f"is {signal_name(true_signal)}"
            )
            if is_taken and (epoch.signal == true_signal).any():
                self._leave_out(epoch, rows, with_code=True)
                self._report(signal, f"{fault}, which is there already", is_corrected=False)
            else:
                epoch.signal[rows] = true_signal
                self._report(signal, fault)

    def _correct_doppler(self, epoch: Epoch, signal: int, rows: Mask, channel: Integers) -> None:
        if convention := self._dopplers.get(signal):
            epoch.doppler_hz[rows] *= _to_cycles(convention, channel)
            self._report(signal, f"the Dopplers of {{}} {_fault(convention, 'metres a second')}")
        elif signal in self._dopplers and self._phases.get(signal, True) is not None:
            epoch.doppler_hz[rows] *= 1.0 if self._keeps_values else np.nan
            self._report(signal, "the Dopplers of {} do not move with the codes", False)

    def _relabelled(self, signal: int, band: int) -> int:
        """Where two signals have been swapped, each gets the other's whole name."""
        for other in self._phases:
            if band_of(other) == band and self._true_band(other) == band_of(signal):
                return other
        return signal_id(band_name(band) + _ONLY_CODES.get(band, signal_name(signal)[2:]))

    def _leave_out(self, epoch: Epoch, rows: Mask, with_code: bool) -> None:
        epoch.flags[rows] |= INCONSISTENT
        if not self._keeps_values:
            epoch.phase_cycles[rows] = np.nan
            epoch.code_m[rows & with_code] = np.nan

    def _report(self, signal: int, fault: str, is_corrected: bool = True) -> None:
        """`fault` has a place for the names of all signals that share it."""
        if (fault, signal) not in self._told:
            self._told.add((fault, signal))
            unusable = "not fit for positioning" if self._keeps_values else "left out"
            outcome = "corrected" if is_corrected else unusable
            self._faults.setdefault(f"{fault}; {outcome}", []).append(signal)


def _from_median(values: Vector) -> Vector:
    """Take out what all rows share, which is the receiver's clock."""
    known = np.sort(values[np.isfinite(values)])
    return np.abs(values - known[len(known) // 2]) if len(known) else values


@cache
def _phase_conventions(band: int) -> tuple[Convention, ...]:
    """Return the label's first. Bands that the tolerance cannot tell apart count as one."""
    bands = [band]
    for other in range(BAND_COUNT):
        is_distinct = (np.abs(CARRIER_HZ[bands] / CARRIER_HZ[other] - 1) > _PHASE_TOLERANCE).all()
        if system_of_band(other) == system_of_band(band) and is_distinct:
            bands.append(other)
    in_cycles = [Convention(each, sign) for sign in (1, -1) for each in bands]
    return *in_cycles, Convention(band, 1, True), Convention(band, -1, True)


@cache
def _doppler_conventions(band: int) -> tuple[Convention, ...]:
    return tuple(Convention(band, sign, metres) for metres in (False, True) for sign in (1, -1))


@cache
def _columns(conventions: tuple[Convention, ...]) -> tuple[Vector, Vector, Vector]:
    """Return signs, carriers and channel steps, in which metres have a wavelength of one."""
    band, sign, in_metres = np.array(conventions).T[:, :, None]
    carrier_hz = np.where(in_metres, LIGHT_SPEED_MPS, CARRIER_HZ[band])
    return sign, carrier_hz, np.where(in_metres, 0.0, CHANNEL_STEP_HZ[band])


def _scales_m(conventions: tuple[Convention, ...], channel: Integers) -> Vector:
    sign, carrier_hz, step_hz = _columns(conventions)
    return sign * LIGHT_SPEED_MPS / (carrier_hz + step_hz * channel)


def _to_cycles(convention: Convention, channel: Integers) -> Vector:
    meant_m, wavelength_m = _scales_m((convention, Convention(convention.band)), channel)
    return np.asarray(meant_m / wavelength_m)


def _fault(convention: Convention, unit: str) -> str:
    faults = ["have the wrong sign"] * (convention.sign < 0) + [
        f"are in {unit}"
    ] * convention.in_metres
    return " and ".join(faults)
