"""Trees, as a fading channel: a shadowed direct ray plus a field scattered by the branches.

The constants were set so that errors and slips by C/N0 are those of a static receiver in a forest
(Rosalia) and of two walks (Galway). docs/simulator.md compares them.
"""

import math

import numpy as np
from scipy.special import ndtr

from phasecal.arrays import Matrix, Vector
from phasecal.simulator.channels import Channels
from phasecal.simulator.scenario import Canopy
from phasecal.simulator.surroundings.distortion import Distortion

_SLANT_POWER = 0.7  # loss grows as 1 / sin(elevation) to this power
_SHADOW_SPREAD = 0.5  # of the logarithm of the loss
# A pattern is new after this time, as the satellite moves, or after the rover has gone this far.
_SHADOW_S, _SHADOW_M = 300.0, 25.0
_FADE_S, _FADE_M = 35.0, 3.0
_SCATTERED_POWER = 0.35  # as a share of what the direct ray loses
_ECHO_POWER, _ECHO_DELAY_M = 0.022, 40.0  # late echoes from trunks, which pull a weak signal's code
_SLIPS_PER_FADE, _SLIP_MIDPOINT_DB, _SLIP_DECADE_DB = 0.6, 8.5, 5.5
_DOPPLER_SPREAD = 0.05  # of the rover's speed, on a signal that is all scatter


class Foliage:
    def __init__(
        self, canopies: tuple[Canopy, ...], channels: Channels, random: np.random.Generator
    ) -> None:
        self._canopies, self._channels, self._random = canopies, channels, random
        self._patterns = random.standard_normal((7, len(channels)))
        # All bands of a satellite pass through the same crowns.
        self._first_of_satellite = np.searchsorted(channels.source, channels.source)

    def distortion(
        self, at_s: Vector, interval_s: float, sine: Matrix, speed_mps: Vector
    ) -> Distortion:
        fade_hz = 1 / _FADE_S + speed_mps / _FADE_M
        shadow_hz = 1 / _SHADOW_S + speed_mps / _SHADOW_M
        renewal_hz = np.column_stack([shadow_hz] * 3 + [fade_hz] * 4)
        gap, depth, trunks, real, imaginary, echo, doppler = self._advance(renewal_hz * interval_s)
        gap, depth = (each[:, self._first_of_satellite] for each in (gap, depth))

        zenith_db = np.zeros_like(sine)
        for canopy in self._canopies:
            lasting = (at_s >= canopy.at_s) & (at_s < canopy.at_s + canopy.duration_s)
            crown = np.clip((canopy.cover * 1.1 - ndtr(gap)) / 0.1, 0, 1)  # with a soft edge
            zenith_db += canopy.loss_db * lasting[:, None] * crown
        shadow_db = zenith_db * np.exp(_SHADOW_SPREAD * depth - _SHADOW_SPREAD**2 / 2)
        direct = 10 ** (-shadow_db / np.maximum(sine, 0.1) ** _SLANT_POWER / 10)
        lost = 1 - direct
        # What is scattered must pass the rest of the crown too.
        scattered = _SCATTERED_POWER * lost * np.sqrt(direct)
        field = np.sqrt(direct) + np.sqrt(scattered / 2) * (real + 1j * imaginary)
        power = np.abs(field) ** 2 + 1e-9
        loss_db, echoes = -10 * np.log10(power), _ECHO_POWER * lost
        slips = _SLIPS_PER_FADE / (1 + 10 ** ((_SLIP_MIDPOINT_DB - loss_db) / _SLIP_DECADE_DB))
        scatter_share = scattered / (scattered + power)
        lateness = (0.55 + 0.5 * trunks + 0.4 * echo) * np.exp(0.3 * trunks)
        return Distortion(
            loss_db,
            _ECHO_DELAY_M * echoes / (echoes + power) * lateness,
            np.angle(field) / math.tau * self._channels.wavelength_m,
            _DOPPLER_SPREAD * speed_mps[:, None] * np.sqrt(scatter_share) * doppler,
            slips * np.sqrt(lost) * fade_hz[:, None],
            np.zeros_like(sine),
        )

    def _advance(self, renewals: Matrix) -> Matrix:
        """Return unit Gauss-Markov processes by kind, epoch and channel."""
        memory = np.exp(-renewals)[..., None]
        patterns = self._random.standard_normal((len(renewals), *self._patterns.shape))
        patterns *= np.sqrt(1 - memory**2)
        for pattern, kept in zip(patterns, memory, strict=True):
            pattern += kept * self._patterns
            self._patterns = pattern
        return patterns.swapaxes(0, 1)
