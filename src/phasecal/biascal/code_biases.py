"""Code biases between bands and between GLONASS channels (Tian, 2016, section 5.3.2)."""

import math
from collections.abc import Iterable

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.biascal.bands import IS_FDMA
from phasecal.biascal.records.calibration import CodeBias
from phasecal.compiled import also_in_kernels
from phasecal.estimation.grouping import group_sums
from phasecal.gnss.signals import BAND_COUNT, band_id, band_name

_LOWEST_CHANNEL, _CHANNELS = -7, 21
_UNKNOWN_BAND_SIGMA_M = 1000.0
_UNKNOWN_CHANNEL_SIGMA_M = 1.0
_LEAST_SIGMA_M = 0.15  # satellites differ by this much, however long one averages
_JUMP_SIGMAS = 5.0


class CodeBiasTable:
    """Running means of the code residuals of fixed epochs.

    A band's offset is against the first band that was seen. Channel biases sum to about zero.
    """

    def __init__(self) -> None:
        self._reference: int | None = None
        # Values in metres, then their variances.
        self.of_bands = np.zeros((2, BAND_COUNT))
        self.of_channels = np.zeros((2, BAND_COUNT, _CHANNELS))
        self.of_bands[1] = _UNKNOWN_BAND_SIGMA_M**2
        self.of_channels[1, IS_FDMA] = _UNKNOWN_CHANNEL_SIGMA_M**2

    def load(self, biases: Iterable[CodeBias]) -> None:
        """Take over an earlier table, unless this one has begun."""
        if self._reference is not None:
            return
        for bias in biases:
            band, known = band_id(bias.band), (bias.value_m, max(bias.sigma_m, _LEAST_SIGMA_M) ** 2)
            if bias.channel is None:
                self._reference = band_id(bias.reference)
                self.of_bands[1, self._reference], self.of_bands[:, band] = 0.0, known
            elif 0 <= (column := bias.channel - _LOWEST_CHANNEL) < _CHANNELS:
                self.of_channels[:, band, column] = known

    def forget(self, bands: Integers) -> None:
        self.of_bands[1, bands] = _UNKNOWN_BAND_SIGMA_M**2

    def learn(self, band: Integers, channel: Integers, code_m: Vector, weights: Vector) -> None:
        """Take in codes that hold only clock, biases and noise, with the weights of what is new."""
        channel_m, channel_m2 = self.of_channels[:, band, channel - _LOWEST_CHANNEL]
        weights = weights / (1 + weights * channel_m2)
        totals = group_sums(band, weights, BAND_COUNT)
        seen = np.flatnonzero(totals)
        if not len(seen):
            return
        level_m = group_sums(band, weights * (code_m - channel_m), BAND_COUNT) / (totals + 1e-30)
        if np.count_nonzero(gain := channel_m2 * weights):
            learnt = (
                channel_m + gain * (code_m - channel_m - level_m[band]),
                np.maximum(channel_m2 * (1 - gain), _LEAST_SIGMA_M**2) * IS_FDMA[band],
            )
            self.of_channels[:, band, channel - _LOWEST_CHANNEL] = learnt
        if self._reference is None:
            self._reference = int(seen[0])
        self.of_bands[:, self._reference] = 0.0
        if totals[self._reference] > 0:
            noise_m2 = 1 / totals[seen] + 1 / totals[self._reference]
            self._learn_bands(seen, level_m[seen] - level_m[self._reference], noise_m2)

    def _learn_bands(self, seen: Integers, offset_m: Vector, noise_m2: Vector) -> None:
        known_m, known_m2 = self.of_bands[:, seen]
        jumped = (offset_m - known_m) ** 2 > _JUMP_SIGMAS**2 * (
            known_m2 + noise_m2 + _LEAST_SIGMA_M**2
        )
        known_m2[jumped] = 1e6 * noise_m2[jumped]
        gain = known_m2 / (known_m2 + noise_m2)
        self.of_bands[:, seen] = known_m + gain * (offset_m - known_m), known_m2 * (1 - gain)

    def between_m(self, band: int, reference: int) -> float:
        return float(self.of_bands[0, band] - self.of_bands[0, reference])

    def records(self) -> tuple[CodeBias, ...]:
        if self._reference is None:
            return ()
        learnt = IS_FDMA[:, None] & (self.of_channels[1] < _UNKNOWN_CHANNEL_SIGMA_M**2)
        entries = [
            (band, self._reference, None, *band_offset(self.of_bands, band))
            for band in range(BAND_COUNT)
            if band != self._reference
        ] + [
            (band, band, column + _LOWEST_CHANNEL, *self.of_channels[:, band, column])
            for band, column in np.argwhere(learnt).tolist()
        ]
        return tuple(
            CodeBias(
                band=band_name(band),
                reference=band_name(reference),
                channel=channel,
                value_m=float(value_m),
                sigma_m=math.sqrt(variance_m2),
            )
            for band, reference, channel, value_m, variance_m2 in entries
            if variance_m2 < np.inf
        )


@also_in_kernels
def band_offset(of_bands: Matrix, band: int) -> tuple[float, float]:
    """Return a band's offset and its variance, which is infinite where it is unknown."""
    is_known = of_bands[1, band] < _UNKNOWN_BAND_SIGMA_M
    return of_bands[0, band], of_bands[1, band] + _LEAST_SIGMA_M**2 if is_known else np.inf


@also_in_kernels
def channel_bias(of_channels: Matrix, band: int, channel: int) -> tuple[float, float]:
    """Return a channel's bias and its variance; both are zero except for GLONASS."""
    column = channel - _LOWEST_CHANNEL
    return of_channels[0, band, column], of_channels[1, band, column]
