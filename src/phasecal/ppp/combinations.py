"""The two-frequency combinations of many epochs at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Columns, Integers, Mask, Matrix, Vector
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    band_of,
    digit_of_band,
    frequency_hz,
    system_of,
    tracking_code_of,
)

# The band digits of each system in order of choice. Precise clocks refer to the first two.
_BAND_CHOICES = np.array([
    [(1, 2), (1, 5), (1, 5), (1, 5), (1, 5)],
    [(1, 2), (1, 3), (1, 3), (1, 3), (1, 3)],
    [(1, 5), (1, 7), (1, 8), (1, 6), (1, 6)],
    [(2, 6), (2, 7), (1, 5), (2, 5), (1, 7)],
    [(1, 2), (1, 5), (1, 5), (1, 5), (1, 5)],
])  # fmt: skip


def _ranks(letters: str) -> Integers:
    """Return a rank for each tracking code, highest for the first of these letters."""
    return np.array([letters[::-1].find(chr(64 + code)) for code in range(32)])


_PHASE_RANK, _CODE_RANK = _ranks("CWPYIQLXS"), _ranks("WPYCIQLXS")


@dataclass(frozen=True, slots=True, eq=False)
class DualBand(Columns):
    """One row for each epoch and satellite with two bands. Matrices have a column a band."""

    epoch: Integers  # rising
    time_ns: Integers
    satellite: Integers
    code_signal: Integers
    phase_signal: Integers
    code_m: Matrix
    phase_m: Matrix
    frequency_hz: Matrix
    lost_lock: Mask
    usual_bands: Mask  # those of the precise clocks

    @property
    def coefficients(self) -> Matrix:
        """The factors of the ionosphere-free combination."""
        squares = self.frequency_hz**2
        factors: Matrix = squares * [1, -1] / (squares[:, :1] - squares[:, 1:])
        return factors

    def ionosphere_free(self, values_m: Matrix) -> Vector:
        return np.asarray((self.coefficients * values_m).sum(axis=1))

    @property
    def wide_lane_m(self) -> Vector:
        """The Melbourne-Wübbena combination, which only a slip or a clock jump moves."""
        high, low = self.frequency_hz.T
        phase_m = (high * self.phase_m[:, 0] - low * self.phase_m[:, 1]) / (high - low)
        return np.asarray(phase_m - (self.frequency_hz * self.code_m).sum(axis=1) / (high + low))


def choose_bands(epochs: Sequence[Epoch], channels: Integers) -> DualBand:
    """Choose each satellite's signals. A GLONASS row of unknown channel has NaN frequencies."""

    def column(name: str) -> Matrix:
        return np.concatenate([getattr(epoch, name) for epoch in epochs])

    satellite, signal, flags, channel = (
        column(name).astype(np.int64) for name in ("satellite", "signal", "flags", "channel")
    )
    code_m, cycles = column("code_m"), column("phase_cycles")
    number = np.repeat(np.arange(len(epochs)), [len(epoch) for epoch in epochs])
    slots, slot = np.unique(number * SATELLITE_COUNT + satellite, return_inverse=True)
    wanted = system_of(satellite) < POSITIONING_SYSTEMS
    has_code = wanted & (code_m > 1e6) & (code_m < 1e9)
    has_phase = wanted & (np.abs(cycles) < 1e12) & (cycles != 0) & (flags & HALF_CYCLE_UNKNOWN == 0)
    code_row = _best_rows(slot, len(slots), signal, has_code, _CODE_RANK)
    phase_row = _best_rows(slot, len(slots), signal, has_phase, _PHASE_RANK)

    digits = _BAND_CHOICES[np.minimum(system_of(slots % SATELLITE_COUNT), POSITIONING_SYSTEMS - 1)]
    complete = (code_row >= 0) & (phase_row >= 0)
    possible = complete[np.arange(len(slots))[:, None, None], digits].all(axis=2)
    paired = np.flatnonzero(possible.any(axis=1))
    choice = possible[paired].argmax(axis=1)
    codes, phases = (
        rows[paired[:, None], digits[paired, choice]] for rows in (code_row, phase_row)
    )

    channel = np.where(channel == UNKNOWN_CHANNEL, channels[satellite], channel)
    carrier_hz = frequency_hz(band_of(signal[phases]), channel[phases])
    epoch = number[phases[:, 0]]
    return DualBand(
        epoch=epoch,
        time_ns=np.array([each.time_ns for each in epochs])[epoch],
        satellite=satellite[phases[:, 0]],
        code_signal=signal[codes],
        phase_signal=signal[phases],
        code_m=code_m[codes],
        phase_m=cycles[phases] * LIGHT_SPEED_MPS / carrier_hz,
        frequency_hz=carrier_hz,
        lost_lock=np.any(flags[phases] & LOST_LOCK, axis=1),
        usual_bands=choice == 0,
    )


def _best_rows(
    slot: Integers, slots: int, signal: Integers, usable: Mask, rank: Integers
) -> Integers:
    """Return the preferred row for each slot and band digit, or -1."""
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(rank[tracking_code_of(signal[rows])], kind="stable")]
    best = np.full((slots, 10), -1)
    best[slot[rows], digit_of_band(band_of(signal[rows]))] = rows  # the last assignment stays
    return best
