"""Broadcast ephemerides in the place of precise products that lack a satellite or a time."""

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.estimation.grouping import members
from phasecal.gnss.orbits.fallback import BROADCAST_SERVES, Gaps
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.precise import PreciseOrbits, relativity_s
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    SATELLITE_COUNT,
    band_of,
    system_of,
)
from phasecal.ppp.combinations import DualBand

# By system: an ephemeris' lasting error of range, and how far that wanders in an hour.
BROADCAST_SIGMA_M = np.array([1.5, 4.0, 1.0, 2.5, 1.5])
BROADCAST_WALK_M = np.array([0.5, 1.0, 0.25, 0.5, 0.5])
_BEFORE_THE_END_S = 300.0  # of products that have just ended


class BroadcastSatellites:
    def __init__(self, navigation: Navigation, precise: PreciseOrbits) -> None:
        self._navigation, self._precise = navigation, precise
        self._gaps = Gaps(BROADCAST_SERVES)
        self._system_datum_s = np.zeros(POSITIONING_SYSTEMS)
        # A satellite's datum must not move while its ephemeris stays, or its phase would jump.
        self._datum_s = np.zeros(SATELLITE_COUNT)
        self._toe_ns = np.zeros(SATELLITE_COUNT, np.int64)

    def states(self, signals: DualBand) -> tuple[Matrix, Matrix, Vector, Integers]:
        """Return the antennas' positions and velocities, the clocks (m) and the ephemerides' toe.

        Clocks are on the datum of the precise ones, and NaN where there is no ephemeris.
        """
        count, navigation = len(signals.epoch), self._navigation
        position_m, velocity_mps = np.full((2, count, 3), np.nan)
        clock_s, toe_ns = np.full(count, np.nan), np.zeros(count, np.int64)
        offset_s = -signals.ionosphere_free(signals.code_m) / LIGHT_SPEED_MPS
        band, coefficients = band_of(signals.code_signal), signals.coefficients
        for rows in members(signals.epoch) if navigation.has_ephemerides else ():
            satellite, time_ns = signals.satellite[rows], int(signals.time_ns[rows[0]])
            states = navigation.states(satellite, time_ns, offset_s[rows])
            toe_ns[rows] = navigation.toe_ns(satellite, time_ns)
            is_new = np.isfinite(states.clock_s) & (toe_ns[rows] != self._toe_ns[satellite])
            if is_new.any():
                self._gaps.report(satellite[is_new], time_ns)
            for row in rows[is_new].tolist():
                own = int(signals.satellite[row])
                self._toe_ns[own] = toe_ns[row]
                self._datum_s[own] = self._datum(own, band[row], coefficients[row], time_ns)
            delay_s = navigation.group_delay_s(satellite[:, None], band[rows], time_ns)
            clock_s[rows] = states.clock_s - (coefficients[rows] * delay_s).sum(axis=1)
            clock_s[rows] += self._datum_s[satellite]
            position_m[rows] = states.position_m - states.velocity_mps * states.clock_s[:, None]
            velocity_mps[rows] = states.velocity_mps
        return position_m, velocity_mps, LIGHT_SPEED_MPS * clock_s, toe_ns

    def _datum(self, satellite: int, bands: Integers, coefficients: Vector, time_ns: int) -> float:
        """Return a system's precise clocks less its broadcast ones, as last seen together."""
        system = system_of(satellite)
        others = np.flatnonzero(system_of(np.arange(SATELLITE_COUNT)) == system)
        delay_s = self._navigation.group_delay_s(others[:, None], bands, time_ns) @ coefficients
        for before_s in _BEFORE_THE_END_S, 0.0:
            offset_s = np.full(len(others), -before_s)
            states = self._navigation.states(others, time_ns, offset_s)
            broadcast_s = states.clock_s - relativity_s(states.position_m, states.velocity_mps)
            apart_s = self._precise.clocks(others, time_ns, offset_s)[0] - broadcast_s + delay_s
            if np.isfinite(apart_s).any():
                self._system_datum_s[system] = np.median(apart_s[np.isfinite(apart_s)])
        return float(self._system_datum_s[system])
