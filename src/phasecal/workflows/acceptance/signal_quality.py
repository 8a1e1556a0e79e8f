"""What one receiver's own observations say about it, whether it stands or moves."""

import math
from collections import Counter, defaultdict

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    SIGNALS_PER_SYSTEM,
    UNKNOWN_CHANNEL,
    band_name,
    frequency_hz,
    signal_name,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.workflows.acceptance.histogram import Histogram

SIGMA_PERCENTILE = 68.27  # a standard deviation that slips and clock jumps do not move

_STRONGEST = 4  # so that a band's C/N0 does not depend on how many low satellites it has
_LONGEST_STEP_S = 60.0  # beyond this the ionosphere outweighs the noise


class SignalQuality:
    """Noise is taken from differences in time, in which geometry, clocks and biases cancel.

    The change of code minus phase has twice the code's variance. The second difference of one
    band's phase minus another's has twelve times the phase's.
    """

    def __init__(self, channels: Integers) -> None:
        self.epochs = 0
        self.tracked: Counter[str] = Counter()  # epochs with a phase, by system, band and signal
        self.satellites = Histogram()
        self.cn0_dbhz: defaultdict[str, Histogram] = defaultdict(Histogram)  # by band
        self.code_noise_m: defaultdict[str, Histogram] = defaultdict(Histogram)
        self.phase_noise_m = Histogram()
        self._channels = channels
        # Of each signal in the previous epoch: phase, code minus phase, and the phase's change.
        self._previous = np.full((3, SATELLITE_COUNT, SIGNALS_PER_SYSTEM), np.nan)
        self._places: tuple[Integers, Integers] = np.zeros(0, np.int16), np.zeros(0, np.int16)
        self._time_ns, self._step_s = 0, math.inf

    def add(self, epoch: Epoch) -> None:
        epoch = epoch.take(np.lexsort((epoch.signal, epoch.satellite)))
        has_phase = ~np.isnan(epoch.phase_cycles)
        names = [signal_name(signal) for signal in np.unique(epoch.signal[has_phase]).tolist()]
        self.epochs += 1
        self.tracked.update({name[:length] for name in names for length in (1, 2, 3)})
        self.satellites.add(len(np.unique(epoch.satellite[has_phase])))
        code_change_m, phase_bend_m = self._differences(epoch)
        bands = epoch.band
        for band in np.unique(bands).tolist():
            rows, name = bands == band, band_name(band)
            strengths = np.sort(epoch.cn0_dbhz[rows & ~np.isnan(epoch.cn0_dbhz)])[-_STRONGEST:]
            self.cn0_dbhz[name].add(strengths.mean() if len(strengths) else np.nan)
            self.code_noise_m[name].add(code_change_m[rows] / math.sqrt(2))
        next_band = (np.diff(epoch.satellite) == 0) & (np.diff(bands) != 0)
        self.phase_noise_m.add(np.diff(phase_bend_m)[next_band] / math.sqrt(12))

    def _differences(self, epoch: Epoch) -> tuple[Vector, Vector]:
        known = epoch.channel != UNKNOWN_CHANNEL
        channel = np.where(known, epoch.channel, self._channels[epoch.satellite])
        phase_m = epoch.phase_cycles * LIGHT_SPEED_MPS / frequency_hz(epoch.band, channel)
        step_s = (epoch.time_ns - self._time_ns) / SECOND_NS
        places = epoch.satellite, epoch.signal % SIGNALS_PER_SYSTEM
        continues = (epoch.flags == 0) & (0 < step_s <= _LONGEST_STEP_S)
        last_m, last_lead_m, last_change_m = np.where(continues, self._previous[:, *places], np.nan)
        lead_m, change_m = epoch.code_m - phase_m, phase_m - last_m
        is_even = math.isclose(step_s, self._step_s, rel_tol=0.05)
        self._previous[:, *self._places] = np.nan
        self._previous[:, *places] = phase_m, lead_m, change_m
        self._places, self._time_ns, self._step_s = places, epoch.time_ns, step_s
        return lead_m - last_lead_m, np.where(is_even, change_m - last_change_m, np.nan)
