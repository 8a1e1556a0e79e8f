import math
from collections import defaultdict
from itertools import pairwise

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.formats.rinex import read_navigation
from phasecal.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.signals import satellite_id, satellite_name
from phasecal.gnss.time import SECOND_NS, to_utc
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from tests.ephemerides import ephemeris_state
from tests.support import case

# Across the end of a GPS week, in the past and far from the orbits' reference date.
STARTS = ["2024-05-11T12:00:00", "1999-08-21T12:00:00", "2071-03-07T12:00:00"]


def day_of_ephemerides(start):
    simulation = Simulation(Scenario().changed(start=start, epochs=100, interval_s=900))
    by_name = defaultdict(list)
    for record in simulation.navigation_records[1:]:
        by_name[satellite_name(record.satellite)].append(record)
    return by_name


@pytest.mark.parametrize("start", STARTS)
def test_each_ephemeris_meets_the_next_within_the_rounding_of_its_message(start):
    for name, records in day_of_ephemerides(start).items():
        for old, new in list(pairwise(records))[:: len(records) // 12]:
            between_ns = (old.toe_ns + new.toe_ns) // 2
            (old_m, old_s), (new_m, new_s) = (ephemeris_state(e, between_ns) for e in (old, new))
            assert math.dist(old_m, new_m) < (2.5 if name[0] == "R" else 0.3), name
            assert abs(old_s - new_s) < 2e-9, name


def test_ephemerides_are_renewed_on_each_systems_schedule():
    records = day_of_ephemerides(STARTS[0])
    schedules = {"G01": (7200, 0), "E01": (600, 0), "C19": (3600, 14), "J02": (3600, 0)}
    for name, (period_s, offset_s) in schedules.items():
        toes_s = np.array([record.toe_ns // SECOND_NS for record in records[name]])
        assert set(np.diff(toes_s)) == {period_s}
        assert set(toes_s % period_s) == {offset_s}
    assert {to_utc(record.toe_ns) // SECOND_NS % 1800 for record in records["R01"]} == {900}
    assert all(old.iode != new.iode for old, new in pairwise(records["G01"] + records["E01"][:1]))


def test_values_fit_the_fields_of_the_broadcast_messages():
    def fits(value, step, bits):
        return abs(value / step - round(value / step)) < 1e-5 and abs(value / step) <= 2 ** (
            bits - 1
        )

    for name, (record, *_) in day_of_ephemerides(STARTS[2]).items():
        if isinstance(record, KeplerEphemeris):
            angles = record.m0, record.i0, record.omega, record.omega0
            assert all(fits(angle, math.pi * 2**-31, 32) for angle in angles), name
            assert fits(record.delta_n, math.pi * 2**-43, 16), name
            assert fits(record.omega_dot, math.pi * 2**-43, 24), name
            clock = {"E": (2**-34, 31), "C": (2**-33, 24)}.get(name[0], (2**-31, 22))
            assert fits(record.af0, *clock), name
        else:
            assert all(fits(axis / 1000, 2**-11, 27) for axis in record.position_m), name
            assert all(fits(axis / 1000, 2**-20, 24) for axis in record.velocity_mps), name
            assert fits(record.clock_s, 2**-30, 22), name
            assert fits(record.clock_drift, 2**-40, 11), name


@pytest.mark.parametrize("start", STARTS)
def test_beidou_geo_stays_over_its_published_longitude(start):
    for record in day_of_ephemerides(start)["C03"]:
        latitude, longitude, _ = to_geodetic(np.array(ephemeris_state(record, record.toe_ns)[0]))
        assert np.degrees([latitude, longitude]) == pytest.approx([0, 110.5], abs=1.1)


def test_glonass_channels_are_those_of_the_real_constellation():
    real = {
        record.satellite: record.channel
        for record in read_navigation(case("wettzell").nav[0])
        if isinstance(record, GlonassEphemeris) and record.satellite <= satellite_id("R24")
    }
    built_in = day_of_ephemerides(STARTS[0])
    assert len(real) > 20
    assert real == {key: built_in[satellite_name(key)][0].channel for key in real}


def real_sky(**keys):
    navigation = str(case("wettzell").nav[0])
    return Scenario().changed(navigation=navigation, site_llh=[49.1, 12.9, 660], **keys)


def test_real_navigation_file_gives_ranges_that_fix_the_site():
    simulation = Simulation(real_sky(start="2020-06-25T00:10:00", epochs=8, interval_s=300))
    navigation = Navigation(read_navigation(case("wettzell").nav[0]))
    for epoch in list(simulation.records("base"))[1:]:
        assert {0, 1, 2, 3} <= set(epoch.satellite // 100)
        assert math.dist(point_fix(epoch, navigation).xyz_m, simulation.truth.base_xyz_m) < 3


def test_real_satellites_do_not_jump_when_their_ephemeris_changes():
    quiet = {"noise": {"phase_m": 0, "phase_multipath_m": 0}}
    scenario = real_sky(start="2020-06-25T00:10:00", epochs=480, interval_s=5, signals="R1")
    epochs = list(Simulation(scenario.changed(base=quiet)).records("base"))[1:]
    satellite = epochs[240].satellite[np.argmax(epochs[240].cn0_dbhz)]
    cycles = [epoch.phase_cycles[epoch.satellite == satellite][0] for epoch in epochs]
    assert np.abs(np.diff(cycles, 3)).max() < 0.3  # a new GLONASS data set differs by 5 cycles


def test_start_outside_the_navigation_file_names_the_times_it_covers():
    with pytest.raises(InputError, match=r"no usable ephemeris at 2024-05-08.*between 2020-06-2"):
        Simulation(real_sky())


def test_unknown_satellite_is_named():
    with pytest.raises(InputError, match="no orbit for G44"):
        Simulation(Scenario().changed(satellites=["G03", "G44"]))
