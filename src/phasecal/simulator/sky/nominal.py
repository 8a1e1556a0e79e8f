"""The true, smooth motion and clocks of the built-in satellites."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phasecal.arrays import Matrix, Vector
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.orbits.states import SatelliteStates
from phasecal.gnss.signals import GLONASS, LIGHT_SPEED_MPS, system_of
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.sky import messages
from phasecal.simulator.sky.constellations import (
    GRAVITY_M3PS2,
    REFERENCE_NS,
    Orbit,
    nominal_orbits,
)

_HALF_STEP_S = 0.005  # of the central difference that gives velocities
_RELATIVITY = -2 * math.sqrt(GRAVITY_M3PS2) / LIGHT_SPEED_MPS**2
# Clocks swing slowly, so that at any date they stay within what the messages can hold.
_CLOCK_SWING_S = 2e-4
_CLOCK_RATE_RADPS = 4e-8


class NominalOrbits:
    """The built-in satellites. Their ephemerides approximate this truth, as real ones do."""

    def __init__(self, start_ns: int, wanted: Callable[[int], bool]) -> None:
        self._start_ns = start_ns
        # Angles are reduced once, here: years of rotation would cost millimetres at each epoch.
        since_s = (start_ns - REFERENCE_NS) / SECOND_NS
        self._orbits = [
            _advanced(orbit, since_s) for orbit in nominal_orbits() if wanted(orbit.satellite)
        ]
        self.satellites = self._column("satellite").astype(np.int16)
        self.channels = self._column("channel").astype(np.int8)
        self._clock_angle = 2.399963 * self.satellites + _CLOCK_RATE_RADPS * since_s

    def states(self, at_s: Vector) -> SatelliteStates:
        """Return states with one row for each instant and one column for each satellite."""
        early_m, early_s = self._evaluate(at_s[:, None] - _HALF_STEP_S)
        late_m, late_s = self._evaluate(at_s[:, None] + _HALF_STEP_S)
        clock_s, drift = self._clocks(at_s[:, None])
        return SatelliteStates(
            (early_m + late_m) / 2,
            (late_m - early_m) / (2 * _HALF_STEP_S),
            clock_s + (early_s + late_s) / 2,
            drift + (late_s - early_s) / (2 * _HALF_STEP_S),
        )

    def ephemerides(self, end_ns: int, satellites: set[int]) -> list[Ephemeris]:
        """Return all that these satellites broadcast between the start and `end_ns`."""
        records: list[Ephemeris] = []
        for system in sorted({system_of(satellite) for satellite in satellites}):
            toes_ns = messages.reference_times_ns(system, self._start_ns, end_ns)
            at_s = np.array([(toe_ns - self._start_ns) / SECOND_NS for toe_ns in toes_ns])
            clock_s, drift = self._clocks(at_s[:, None])
            states = self.states(at_s) if system == GLONASS else None
            for column, orbit in enumerate(self._orbits):
                if system_of(orbit.satellite) != system or orbit.satellite not in satellites:
                    continue
                for row, toe_ns in enumerate(toes_ns):
                    cell = row, column
                    clock = float(clock_s[cell]), float(drift[cell])
                    if states is None:
                        moved = _advanced(orbit, float(at_s[row]))
                        records.append(messages.kepler_ephemeris(moved, toe_ns, *clock))
                    else:
                        motion = states.position_m[cell], states.velocity_mps[cell]
                        records.append(messages.glonass_ephemeris(orbit, toe_ns, *motion, *clock))
        return records

    def _column(self, name: str) -> Vector:
        return np.array([getattr(orbit, name) for orbit in self._orbits], np.float64)

    def _clocks(self, at_s: Matrix) -> tuple[Matrix, Matrix]:
        angle = self._clock_angle + _CLOCK_RATE_RADPS * at_s
        return _CLOCK_SWING_S * np.sin(angle), _CLOCK_SWING_S * _CLOCK_RATE_RADPS * np.cos(angle)

    def _evaluate(self, at_s: Matrix) -> tuple[Matrix, Matrix]:
        """Return earth-fixed positions and the relativistic clock term."""
        of = self._column
        e, sqrt_a, inclination = of("eccentricity"), of("sqrt_a"), of("inclination")
        mean = of("anomaly") + of("anomaly_rate") * at_s
        eccentric = mean + e * np.sin(mean)
        for _ in range(2):  # Newton's method: 1e-14 rad at the eccentricity of QZSS
            eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        sine, cosine = np.sin(eccentric), np.cos(eccentric)
        latitude = np.arctan2(np.sqrt(1 - e * e) * sine, cosine - e) + of("perigee")
        radius_m = sqrt_a**2 * (1 - e * cosine) + of("crc") * np.cos(2 * latitude)
        latitude += of("cus") * np.sin(2 * latitude)
        along_m, across_m = radius_m * np.cos(latitude), radius_m * np.sin(latitude)
        node = of("node") + of("node_rate") * at_s
        node_sine, node_cosine = np.sin(node), np.cos(node)
        level_m = across_m * np.cos(inclination)
        position_m = (
            along_m * node_cosine - level_m * node_sine,
            along_m * node_sine + level_m * node_cosine,
            across_m * np.sin(inclination),
        )
        # GLONASS folds this term into its broadcast clock, so a receiver never sees it.
        relativity_s = _RELATIVITY * e * sqrt_a * (system_of(self.satellites) != GLONASS)
        return np.stack(position_m, axis=-1), relativity_s * sine


def _advanced(orbit: Orbit, seconds: float) -> Orbit:
    return replace(
        orbit,
        node=(orbit.node + orbit.node_rate * seconds) % math.tau,
        anomaly=(orbit.anomaly + orbit.anomaly_rate * seconds) % math.tau,
    )
