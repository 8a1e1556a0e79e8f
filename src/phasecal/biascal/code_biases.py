"""Code biases between bands and between GLONASS channels (Tian, 2016, section 5.3.2)."""

from collections.abc import Iterable

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.biascal.bands import IS_FDMA
from phasecal.biascal.records.calibration import CodeBias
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
        self._band_m = np.zeros(BAND_COUNT)
        self._band_variance = np.full(BAND_COUNT, _UNKNOWN_BAND_SIGMA_M**2)
        self._channel_m = np.zeros((BAND_COUNT, _CHANNELS))
        self._channel_variance = np.zeros((BAND_COUNT, _CHANNELS))
        self._channel_variance[IS_FDMA] = _UNKNOWN_CHANNEL_SIGMA_M**2

    def load(self, biases: Iterable[CodeBias]) -> None:
        """Take over an earlier table, unless this one has begun."""
        if self._reference is not None:
            return
        for bias in biases:
            band, variance = band_id(bias.band), max(bias.sigma_m, _LEAST_SIGMA_M) ** 2
            if bias.channel is None:
                self._reference = band_id(bias.reference)
                self._band_variance[self._reference] = 0.0
                self._band_m[band], self._band_variance[band] = bias.value_m, variance
            elif 0 <= (column := bias.channel - _LOWEST_CHANNEL) < _CHANNELS:
                self._channel_m[band, column] = bias.value_m
                self._channel_variance[band, column] = variance

    def bands(self, band: Integers) -> tuple[Vector, Vector]:
        """Return each band's offset and its variance, which is infinite where it is unknown."""
        variance = self._band_variance[band]
        known = variance < _UNKNOWN_BAND_SIGMA_M
        return self._band_m[band], np.where(known, variance + _LEAST_SIGMA_M**2, np.inf)

    def channels(self, band: Integers, channel: Integers) -> tuple[Vector, Vector]:
        """Return each row's channel bias and its variance; both are zero except for GLONASS."""
        column = channel - _LOWEST_CHANNEL
        return self._channel_m[band, column], self._channel_variance[band, column]

    def forget(self, bands: Integers) -> None:
        self._band_variance[bands] = _UNKNOWN_BAND_SIGMA_M**2

    def learn(self, band: Integers, channel: Integers, code_m: Vector, weights: Vector) -> None:
        """Take in codes that hold only clock, biases and noise, with the weights of what is new."""
        channel_m, channel_variance = self.channels(band, channel)
        level_weights = weights / (1 + weights * channel_variance)
        totals = np.bincount(band, level_weights, BAND_COUNT).astype(np.float64)
        seen = np.flatnonzero(totals)
        if not len(seen):
            return
        level_m = np.bincount(band, level_weights * (code_m - channel_m), BAND_COUNT) / np.maximum(
            totals, 1e-30
        )
        for row in np.flatnonzero(IS_FDMA[band] & (weights > 0)):
            gain = channel_variance[row] * level_weights[row]
            cell = band[row], channel[row] - _LOWEST_CHANNEL
            self._channel_m[cell] += gain * (code_m[row] - channel_m[row] - level_m[band[row]])
            self._channel_variance[cell] = max(
                channel_variance[row] * (1 - gain), _LEAST_SIGMA_M**2
            )
        if self._reference is None:
            self._reference = int(seen[0])
        self._band_variance[self._reference] = self._band_m[self._reference] = 0.0
        if totals[self._reference] > 0:
            self._learn_bands(seen, level_m - level_m[self._reference], totals)

    def _learn_bands(self, seen: Integers, offset_m: Vector, totals: Vector) -> None:
        noise = 1 / totals[seen] + 1 / totals[self._reference]
        variance, surprise_m = self._band_variance[seen], offset_m[seen] - self._band_m[seen]
        jumped = surprise_m**2 > _JUMP_SIGMAS**2 * (variance + noise + _LEAST_SIGMA_M**2)
        variance[jumped] = 1e6 * noise[jumped]
        gain = variance / (variance + noise)
        self._band_m[seen] += gain * surprise_m
        self._band_variance[seen] = variance * (1 - gain)

    def between_m(self, band: int, reference: int) -> float:
        return float(self._band_m[band] - self._band_m[reference])

    def records(self) -> tuple[CodeBias, ...]:
        if self._reference is None:
            return ()
        offsets_m, variances = self.bands(np.arange(BAND_COUNT))
        of_bands = [
            CodeBias(
                band=band_name(band),
                reference=band_name(self._reference),
                value_m=float(offsets_m[band]),
                sigma_m=float(np.sqrt(variances[band])),
            )
            for band in np.flatnonzero(variances < np.inf).tolist()
            if band != self._reference
        ]
        learnt = IS_FDMA[:, None] & (self._channel_variance < _UNKNOWN_CHANNEL_SIGMA_M**2)
        of_channels = [
            CodeBias(
                band=band_name(band),
                reference=band_name(band),
                channel=column + _LOWEST_CHANNEL,
                value_m=float(self._channel_m[band, column]),
                sigma_m=float(np.sqrt(self._channel_variance[band, column])),
            )
            for band, column in np.argwhere(learnt).tolist()
        ]
        return (*of_bands, *of_channels)
