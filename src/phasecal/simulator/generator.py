"""Synthetic records of a base and a rover, as a file or a port would yield them."""

from collections.abc import Iterator

import numpy as np

from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import satellite_name
from phasecal.rtk.observations.pairing import Role
from phasecal.simulator.receiver import SimulatedReceiver
from phasecal.simulator.scenario import Receiver, Scenario
from phasecal.simulator.site import SimulatedSite
from phasecal.simulator.sky.view import Sky
from phasecal.simulator.truth import Truth

# Random streams 0 and 1 belong to the air and the satellites.
_ROVER_STREAM, _BASE_STREAM, _NEXT_BASE_STREAM = 2, 3, 4


class Simulation:
    """A scenario made real. It yields the same values every time it is asked."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._site = SimulatedSite(scenario)
        self._sky = Sky(scenario, self._site)
        self.truth = Truth(scenario, self._site)

    @property
    def navigation_records(self) -> list[Klobuchar | Ephemeris]:
        """All that is broadcast during the run by the satellites that rise."""
        return [self._sky.air.klobuchar, *self._sky.ephemerides]

    def records(self, role: Role) -> Iterator[Station | Epoch]:
        """Yield a receiver's Station and then its epochs, which are made as they are asked for."""
        scenario, end_s = self.scenario, self.scenario.duration_s
        if role == "rover":
            yield from self._shift(scenario.rover, _ROVER_STREAM, 0.0, end_s)
        elif scenario.next_base is None:
            yield from self._shift(scenario.base, _BASE_STREAM, 0.0, end_s)
        else:
            switch_s = min(scenario.next_base.start_s, end_s)
            yield from self._shift(scenario.base, _BASE_STREAM, 0.0, switch_s)
            yield from self._shift(scenario.next_base, _NEXT_BASE_STREAM, switch_s, end_s)

    def elevations_deg(self, at_s: float = 0.0) -> dict[str, float]:
        """Return the satellites above the rover's horizon, highest first."""
        sines = self._sky.view(self.scenario.rover, np.array([at_s], np.float64)).sine[0]
        return {
            satellite_name(self._sky.satellites[column]): float(
                np.degrees(np.arcsin(sines[column]))
            )
            for column in np.argsort(-sines)
            if sines[column] > 0
        }

    def _shift(
        self, receiver: Receiver, stream: int, from_s: float, until_s: float
    ) -> Iterator[Station | Epoch]:
        if from_s < until_s:
            yield self._station(receiver)
            simulated = SimulatedReceiver(self.scenario, receiver, self._sky, stream)
            yield from simulated.epochs(from_s, until_s)

    def _station(self, receiver: Receiver) -> Station:
        declared_m = self._site.marker_xyz_m(receiver, 0.0, receiver.declared_error_enu_m)
        return Station(
            marker=receiver.marker,
            station_id=receiver.station_id,
            receiver=receiver.receiver,
            serial=receiver.serial,
            firmware=receiver.firmware,
            marker_xyz_m=declared_m if receiver.declares_position else None,
            antenna_offset_enu_m=(0.0, 0.0, receiver.antenna_height_m),
            glonass_biases_m=receiver.declared_glonass_biases_m,
            glonass_biases_aligned=receiver.declares_aligned,
        )
