"""A virtual receiver stepped by hand, without ports or threads."""

import io
from functools import cache
from itertools import chain

import numpy as np
from pyubx2 import SET_LAYER_RAM, TXN_NONE, UBXMessage, UBXReader

from phasecal.gnss.frames import enu_axes, from_geodetic
from phasecal.simulator.devices.navigator import Navigator
from phasecal.simulator.devices.ublox import Ublox
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.wire import encode_stream
from phasecal.simulator.wire.moments import moments

SHORT = Scenario().changed(epochs=12, signals="G1,G2,R1,E1")


class SteppedReceiver:
    def __init__(self, kind=Ublox, role="rover", **keys):
        self.scenario = SHORT.changed(**keys)
        simulation, receiver = Simulation(self.scenario), getattr(self.scenario, role)
        broadcast = simulation.navigation_records
        self.truth = simulation.truth
        self.device = kind(receiver.stream, Navigator(self.scenario, receiver, broadcast))
        self._moments = moments(chain(broadcast, simulation.records(role)))

    def run(self, corrections=()):
        """Yield each epoch's output. A correction arrives just after the epoch that it is for."""
        corrections = iter(corrections)
        for moment in self._moments:
            self.device.observe(moment)
            yield self.device.output(moment)
            self.replies = self.device.answer(next(corrections, b""))

    def states(self, corrections):
        """Return the state of each epoch as a letter: none, single, float (lower case), Fixed."""
        letters = {"none": "n", "single": "s", "float": "f", "fixed": "F"}
        return "".join(letters[self.device.report().status] for _ in self.run(corrections))

    def set(self, **values):
        command = UBXMessage.config_set(SET_LAYER_RAM, TXN_NONE, list(values.items()))
        assert parsed(self.device.answer(command.serialize()))[0].identity == "ACK-ACK"


def corrections(**keys):
    """Return the base's RTCM of each epoch."""
    simulation = Simulation(SHORT.changed(**keys))
    records = chain(simulation.navigation_records, simulation.records("base"))
    options = simulation.scenario.base.stream
    return [data for _, data in encode_stream(records, "rtcm3", options)]


good_corrections = cache(corrections)


def parsed(data):
    """Return the UBX, NMEA and RTCM messages as pyubx2 reads them; any fault raises."""
    return [message for _, message in UBXReader(io.BytesIO(data), quitonerror=2)]


def by_name(data):
    return {message.identity: message for message in parsed(data)}


def error_enu_m(latitude_deg, longitude_deg, height_m, true_xyz_m):
    xyz_m = from_geodetic(*np.radians([latitude_deg, longitude_deg]), float(height_m))
    return enu_axes(xyz_m) @ (xyz_m - true_xyz_m)
