"""The real receiver pairs, read once, and ways to run the engine on them."""

from dataclasses import replace
from functools import cache

import numpy as np

from phasecal.formats.rinex import read_navigation, read_observations
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import CHANNEL_STEP_HZ, LIGHT_SPEED_MPS, band_id, frequency_hz
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import interleave
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.scoring import FixCount
from tests.support import case


@cache
def recorded(name):
    """Return a real pair's case, its navigation and the records of rover and base."""
    pair = case(name)
    navigation = Navigation(record for path in pair.nav for record in read_navigation(path))
    return pair, navigation, list(read_observations(pair.rover)), list(read_observations(pair.base))


def run_recorded(name, first=0, alter=lambda index, epoch: epoch, calibration=None, **options):
    """Yield engine and solution for each rover epoch from `first` on. Headers give no prior."""
    pair, navigation, rover, base = recorded(name)
    epochs = [record for record in rover if isinstance(record, Epoch)][first:]
    from_ns = epochs[0].time_ns - 5 * 10**9
    base = (each for each in base if not isinstance(each, Epoch) or each.time_ns >= from_ns)
    altered = (alter(index, epoch) for index, epoch in enumerate(epochs, first))
    defaults = {"base_xyz_m": tuple(pair.base_xyz), "declared_priors": False}
    engine = Engine(EngineOptions(**defaults | options), navigation, calibration=calibration)
    engine.feed("rover", rover[0])
    for role, record in interleave(altered, base):
        if (solution := engine.feed(role, record)) is not None:
            yield engine, solution


def score_recorded(name, epochs=None, **arguments):
    """Return the fix count and the calibration of a run."""
    fixes = FixCount()
    for engine, solution in run_recorded(name, **arguments):  # noqa: B007
        fixes.count(solution, recorded(name)[0].rover_xyz)
        if fixes.epochs == epochs:
            break
    return fixes, engine.calibration()


def with_biases(name, epoch, rate_m=0.0, **cycles_by_band):
    """Return the epoch with an IFB rate and F-ISBs added to its phases."""
    channel = recorded(name)[1].channels[epoch.satellite]
    per_m = channel * frequency_hz(epoch.band, channel) / LIGHT_SPEED_MPS
    cycles = np.where(CHANNEL_STEP_HZ[epoch.band] > 0, rate_m * per_m, 0.0)
    for band, added in cycles_by_band.items():
        cycles += added * (epoch.band == band_id(band))
    return replace(epoch, phase_cycles=epoch.phase_cycles + cycles)
