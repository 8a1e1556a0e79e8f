"""The sky of a scenario as a perfect receiver would see it."""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.errors import InputError
from phasecal.gnss.ephemeris import Ephemeris
from phasecal.gnss.frames import EARTH_ROTATION_RADPS
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.signals import (
    LIGHT_SPEED_MPS,
    satellite_id,
    satellite_name,
    select_bands,
    system_of,
    system_of_band,
)
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.motion import motion
from phasecal.simulator.scenario import Receiver, Scenario
from phasecal.simulator.site import SimulatedSite, plumb_lines
from phasecal.simulator.sky.air import Air
from phasecal.simulator.sky.nominal import NominalOrbits
from phasecal.simulator.sky.recorded import RecordedOrbits

_USUAL_FLIGHT_S = 0.08
_RATE_STEP_S = 0.01
_RISING_CHECK_S = 600.0
_RISING_SINE = -0.1  # no satellite climbs from here to the horizon between two checks


class View(NamedTuple):
    """One row for each instant and one column for each satellite; NaN where it has no orbit."""

    range_m: Matrix  # geometry and troposphere, less the satellite's clock
    rate_mps: Matrix
    ionosphere_m: Matrix  # on L1
    sine: Matrix  # of the elevation
    azimuth_deg: Matrix


class Sky:
    def __init__(self, scenario: Scenario, site: SimulatedSite) -> None:
        self._scenario, self._site = scenario, site
        self._orbits = _true_orbits(scenario)
        self.satellites, self.channels = self._orbits.satellites, self._orbits.channels
        self.air = Air(scenario, self.satellites)

    def view(self, receiver: Receiver, at_s: Vector) -> View:
        """Follow the signals that reach a receiver's antenna at these true instants."""
        enu_m, velocity_enu_mps, _, _ = motion(receiver, at_s)
        marker_m = self._site.to_xyz_m(enu_m)
        up = plumb_lines(marker_m)
        antenna_m = (marker_m + receiver.antenna_height_m * up)[:, None]
        states = self._orbits.states(at_s - _USUAL_FLIGHT_S)
        # Relative to the inertial frame of the reception, in which light travels straight.
        turning_mps = np.cross([0.0, 0.0, EARTH_ROTATION_RADPS], states.position_m)
        inertial_mps = states.velocity_mps + turning_mps
        offset_m = states.position_m - _USUAL_FLIGHT_S * turning_mps - antenna_m
        for_usual_m = offset_m
        for _ in range(3):
            later_s = _USUAL_FLIGHT_S - np.sqrt(_dot(offset_m, offset_m)) / LIGHT_SPEED_MPS
            offset_m = for_usual_m + later_s[..., None] * inertial_mps
        distance_m = np.sqrt(_dot(offset_m, offset_m))
        sine = _dot(offset_m, up[:, None]) / distance_m
        east_m, north_m = offset_m @ self._site.axes[0], offset_m @ self._site.axes[1]
        relative_mps = states.velocity_mps - (velocity_enu_mps @ self._site.axes)[:, None]
        enu_m[:, 2] += receiver.antenna_height_m
        ionosphere_m, troposphere_m = self.air.delays_m(at_s, enu_m, sine)
        return View(
            distance_m + troposphere_m - LIGHT_SPEED_MPS * states.clock_s,
            _dot(offset_m, relative_mps) / distance_m - LIGHT_SPEED_MPS * states.clock_drift,
            ionosphere_m,
            sine,
            np.degrees(np.arctan2(east_m, north_m)),
        )

    def rates_mps(self, receiver: Receiver, at_s: Vector) -> tuple[Matrix, Matrix]:
        """Return the whole change of a view's ranges, and that of its ionosphere."""
        before, after = (self.view(receiver, at_s + side * _RATE_STEP_S / 2) for side in (-1, 1))
        return (
            (after.range_m - before.range_m) / _RATE_STEP_S,
            (after.ionosphere_m - before.ionosphere_m) / _RATE_STEP_S,
        )

    @cached_property
    def ephemerides(self) -> list[Ephemeris]:
        """What the satellites that rise over the base or the rover broadcast during the run."""
        scenario = self._scenario
        # All of them have been up after a day.
        span_s = min(scenario.duration_s, 86_400.0)
        at_s = np.arange(0.0, span_s + _RISING_CHECK_S, _RISING_CHECK_S)
        sines = [self.view(each, at_s).sine for each in (scenario.base, scenario.rover)]
        rising = (np.concatenate(sines) > _RISING_SINE).any(axis=0) | (span_s < scenario.duration_s)
        end_ns = scenario.start_ns + round(scenario.duration_s * SECOND_NS)
        return self._orbits.ephemerides(end_ns, set(self.satellites[rising].tolist()))

    def group_delays_m(self, satellite: Integers, band: Integers) -> Vector:
        """Return the delay of each signal in its satellite, as the first ephemeris states it."""
        delays_s = np.zeros(len(satellite))
        for record in {each.satellite: each for each in reversed(self.ephemerides)}.values():
            rows = satellite == record.satellite
            alone = Navigation([record])
            delays_s[rows] = alone.group_delay_s(satellite[rows], band[rows], record.toe_ns)
        return LIGHT_SPEED_MPS * delays_s


def _true_orbits(scenario: Scenario) -> NominalOrbits | RecordedOrbits:
    systems = set(system_of_band(np.flatnonzero(select_bands(scenario.signals))).tolist())
    listed = {satellite_id(name) for name in scenario.satellites}

    def wanted(satellite: int) -> bool:
        return system_of(satellite) in systems and (satellite in listed or not listed)

    orbits = (
        NominalOrbits(scenario.start_ns, wanted)
        if scenario.navigation is None
        else RecordedOrbits(Path(scenario.navigation), scenario.start_ns, wanted)
    )
    source = scenario.navigation or "the built-in constellations"
    if missing := sorted(set(filter(wanted, listed)) - set(orbits.satellites.tolist())):
        names = ", ".join(map(satellite_name, missing))
        raise InputError(f"{source}: no orbit for {names}; list other satellites in the scenario")
    if not len(orbits.satellites):
        raise InputError(
            f"{source}: no satellite sends {scenario.signals}; "
            "change the scenario's signals or satellites"
        )
    return orbits


def _dot(first: Matrix, second: Matrix) -> Matrix:
    x, y, z = (first[..., axis] * second[..., axis] for axis in range(3))
    return x + y + z
