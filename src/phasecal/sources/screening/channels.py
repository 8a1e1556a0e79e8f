"""GLONASS channels, where a source, the navigation data and the phases themselves disagree."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Vector
from phasecal.estimation.grouping import median
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import (
    CARRIER_HZ,
    CARRIER_IN_CHANNELS,
    CHANNEL_STEP_HZ,
    GLONASS,
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    satellite_name,
    system_of,
)
from phasecal.sources.screening.motion import Motion, MotionWindow
from phasecal.sources.screening.scales import ALIGNED_M

log = logging.getLogger(__name__)

_LEAST_ROWS = 4
_ALIGNED_SHARE = 0.75  # a phase with an arbitrary start looks aligned on some channel once in 25
_LEAST_STEP_M = 5.0  # that one channel must make in a window, against the noise of the code
_LEAST_SIGHTINGS = 3


class ChannelCheck:
    """Two that agree are believed. Otherwise the phases decide, or else the navigation data.

    Cycles that were computed from ranges, as RTCM's and a phone's are, show the channel used then.
    Satellites in view never share a channel, and by that such phases are known and scaled anew.
    """

    def __init__(self, name: str, broadcast: NDArray[np.int8], is_log: bool) -> None:
        self._name, self._broadcast = name, broadcast
        self._whose = "that its messages give" if is_log else "in its header"
        self._measured = np.full(SATELLITE_COUNT, UNKNOWN_CHANNEL, np.int8)
        self._sightings = np.zeros(SATELLITE_COUNT, np.int64)
        self._is_scaled_wrongly = False
        self._warned: set[str] = set()

    def channels(self, epoch: Epoch) -> Integers:
        """Return the channel of each row, or zero."""
        channel = self._chosen(epoch.satellite, epoch.channel)
        return np.where(channel == UNKNOWN_CHANNEL, 0, channel)

    def _chosen(self, satellite: Integers, declared: NDArray[np.int8]) -> NDArray[np.int8]:
        broadcast, measured = self._broadcast.take(satellite), self._measured.take(satellite)
        has_orbit = broadcast != UNKNOWN_CHANNEL
        is_believed = has_orbit & ((declared == broadcast) | self._is_scaled_wrongly)
        is_measured = (measured != UNKNOWN_CHANNEL) & ~is_believed
        return np.where(is_measured, measured, np.where(has_orbit, broadcast, declared))

    def update(self, epoch: Epoch, window: MotionWindow) -> None:
        band = epoch.band
        is_fdma, wavelength_m = CHANNEL_STEP_HZ[band] > 0, LIGHT_SPEED_MPS / CARRIER_HZ[band]
        if not is_fdma.any():
            return
        channel, miss_m = _channel_of(epoch.code_m, epoch.phase_cycles * wavelength_m)
        miss_m = np.where(is_fdma, miss_m, np.abs(epoch.phase_cycles * wavelength_m - epoch.code_m))
        is_known, is_aligned = np.isfinite(epoch.code_m + epoch.phase_cycles), miss_m < ALIGNED_M
        rows = is_fdma & is_aligned
        # The other systems show whether code and phase share a clock; a drift could fake a channel.
        shares_clock = is_aligned[~is_fdma].any() or not is_known[~is_fdma].any()
        known = int(is_known[is_fdma].sum())
        if shares_clock and rows.sum() >= max(_LEAST_ROWS, _ALIGNED_SHARE * known):
            self._measured[epoch.satellite[rows]] = channel[rows]
            in_view = epoch.satellite[rows]
            in_view = in_view[self._broadcast[in_view] != UNKNOWN_CHANNEL]
            distinct = len(set(self._measured[in_view])), len(set(self._broadcast[in_view]))
            self._is_scaled_wrongly |= distinct[0] < distinct[1]
            return
        if self._is_scaled_wrongly and known >= _LEAST_ROWS > rows.sum():
            self._is_scaled_wrongly = False  # they were only started so
            self._measured.fill(UNKNOWN_CHANNEL)
        self._settle_by_motion(epoch, window.motion, is_fdma, window.locked_cycles * wavelength_m)

    def _settle_by_motion(
        self, epoch: Epoch, motion: Motion, is_fdma: NDArray[np.bool_], moved_m: Vector
    ) -> None:
        """This is too noisy to find a channel, but can bear out the source against the orbits."""
        clocks_m = (motion.code_m - moved_m)[~is_fdma & np.isfinite(motion.code_m + moved_m)]
        change_m = motion.code_m - median(clocks_m)
        channel, miss_m = _channel_of(change_m, moved_m)
        step_m = np.abs(change_m) / CARRIER_IN_CHANNELS
        rows = is_fdma & (step_m > _LEAST_STEP_M) & np.isfinite(moved_m)
        agrees = ((channel == epoch.channel) & (miss_m < step_m / 4))[rows]
        satellite = epoch.satellite[rows]
        self._sightings[satellite] = np.where(agrees, self._sightings[satellite] + 1, 0)
        borne_out = self._sightings[satellite] >= _LEAST_SIGHTINGS
        self._measured[satellite[borne_out]] = epoch.channel[rows][borne_out]

    def are_sound(self, epochs: Sequence[Epoch]) -> bool:
        """Return whether there is nothing to correct."""
        satellite = np.concatenate([epoch.satellite for epoch in epochs])
        if not len(rows := np.flatnonzero(system_of(satellite) == GLONASS)):
            return True
        satellite = satellite[rows]
        declared = np.concatenate([epoch.channel for epoch in epochs])[rows]
        chosen, broadcast = self._chosen(satellite, declared), self._broadcast.take(satellite)
        is_stated = (declared == chosen) | (broadcast == chosen)
        for stated in (declared, broadcast):
            is_stated &= (stated == chosen) | (stated == UNKNOWN_CHANNEL)
        return bool(is_stated.all()) and not self._is_scaled_wrongly

    def corrected(self, epoch: Epoch) -> Epoch:
        if self.are_sound([epoch]):
            return epoch
        epoch = epoch.take(np.arange(len(epoch)))
        chosen = self._chosen(epoch.satellite, epoch.channel)
        broadcast, is_fdma = self._broadcast[epoch.satellite], CHANNEL_STEP_HZ[epoch.band] > 0
        if self._is_scaled_wrongly:
            self._scale_anew(epoch, is_fdma & (chosen != UNKNOWN_CHANNEL), chosen)
        for given, whose in ((epoch.channel, self._whose), (broadcast, "in the navigation data")):
            wrong = is_fdma & (given != UNKNOWN_CHANNEL) & (given != chosen)
            if wrong.any():
                is_measured = (self._measured[epoch.satellite] == chosen)[wrong].all()
                self._warn(epoch.satellite[wrong], whose, is_measured)
                epoch.channel[wrong] = chosen[wrong]
        unknown = is_fdma & (epoch.channel == UNKNOWN_CHANNEL) & (broadcast == UNKNOWN_CHANNEL)
        epoch.channel[unknown] = chosen[unknown]
        return epoch

    def _scale_anew(self, epoch: Epoch, rows: NDArray[np.bool_], chosen: Integers) -> None:
        wavelength_m = LIGHT_SPEED_MPS / CARRIER_HZ[epoch.band]
        shown, miss_m = _channel_of(epoch.code_m, epoch.phase_cycles * wavelength_m)
        used = np.where(miss_m < ALIGNED_M, shown, self._measured[epoch.satellite])
        rows = rows & (used != UNKNOWN_CHANNEL) & (used != chosen)
        ratio = (CARRIER_IN_CHANNELS + chosen[rows]) / (CARRIER_IN_CHANNELS + used[rows])
        epoch.phase_cycles[rows] *= ratio
        epoch.doppler_hz[rows] *= ratio
        if (unsaid := rows & (used != epoch.channel)).any():
            self._warn(epoch.satellite[unsaid], "that its phases were computed for", False)

    def _warn(self, satellites: Integers, whose: str, is_measured: bool) -> None:
        if whose not in self._warned:
            self._warned.add(whose)
            log.warning(
                "%s: the GLONASS channels %s are wrong (first for %s); going by %s",
                self._name,
                whose,
                " ".join(map(satellite_name, np.unique(satellites).tolist())),
                "its codes and phases" if is_measured else "the navigation data",
            )


def _channel_of(range_m: Vector, phase_m: Vector) -> tuple[Vector, Vector]:
    """Return the channel on which phases, scaled as for channel 0, match ranges; and the miss."""
    with np.errstate(divide="ignore", invalid="ignore"):
        exact = (np.abs(phase_m / range_m) - 1) * CARRIER_IN_CHANNELS
        channel = np.clip(np.round(exact), -7, 13)
        return channel, np.abs((exact - channel) * range_m) / CARRIER_IN_CHANNELS
