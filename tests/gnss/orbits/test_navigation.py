from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from phasecal.formats.products import load_products
from phasecal.formats.rinex import read_navigation, read_observations
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.point_fix import point_fix
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import LIGHT_SPEED_MPS, SYSTEM_LETTERS, satellite_id, select_bands
from phasecal.gnss.time import SECOND_NS, from_iso
from tests.ephemerides import ephemeris_state
from tests.support import case, recording

NOON_NS, HOUR_NS = from_iso("2020-06-25T12:07:00"), 3600 * SECOND_NS


@cache
def navigation():
    return Navigation(read_navigation(case("wettzell").nav[0]))


@cache
def precise():
    return load_products(
        [recording("baselines/wettzell/COD0MGXFIN_20201770000_01D_05M_ORB.SP3.gz")]
    )


def states(orbits, satellites, time_ns=NOON_NS):
    return orbits.states(np.array(satellites, np.int16), time_ns, np.zeros(len(satellites)))


def ephemeris_of(name):
    own = [each for each in navigation().ephemerides() if each.satellite == satellite_id(name)]
    return min(own, key=lambda each: abs(each.toe_ns - NOON_NS))


@pytest.mark.parametrize(("letter", "limit_m"), [("G", 3), ("R", 5), ("E", 2), ("C", 4), ("J", 6)])
def test_broadcast_orbits_and_clocks_agree_with_precise_ones(letter, limit_m):
    satellites = 100 * SYSTEM_LETTERS.index(letter) + np.arange(1, 64)
    errors = []
    for time_ns in range(NOON_NS - 8 * HOUR_NS, NOON_NS + 8 * HOUR_NS, HOUR_NS):
        ours, theirs = (
            states(each, satellites, time_ns) for each in (navigation(), precise().orbits)
        )
        both = np.isfinite(ours.clock_s + theirs.clock_s)
        clock_m = LIGHT_SPEED_MPS * (ours.clock_s - theirs.clock_s)[both]
        errors += zip(
            np.linalg.norm(ours.position_m - theirs.position_m, axis=1)[both],
            np.linalg.norm(ours.velocity_mps - theirs.velocity_mps, axis=1)[both],
            np.abs(clock_m - np.median(clock_m)) if both.any() else [],
            strict=True,
        )
    assert len(errors) > 5
    assert (np.median(errors, axis=0) < [limit_m, 0.01, limit_m]).all()


def test_beidou_geo_stands_over_its_published_longitude():
    latitude, longitude, height_m = to_geodetic(ephemeris_state(ephemeris_of("C05"), NOON_NS)[0])
    assert np.degrees([latitude, longitude]) == pytest.approx([0, 58.75], abs=2)
    assert height_m == pytest.approx(35_786e3, abs=100e3)


def test_nearest_ephemeris_is_chosen_and_its_health_decides():
    near = ephemeris_of("G08")
    far = replace(near, toe_ns=near.toe_ns + 2 * HOUR_NS, af0=1.0)
    assert abs(states(Navigation([far, near]), [8], near.toe_ns).clock_s[0]) < 1e-3
    assert np.isnan(states(Navigation([far, replace(near, health=1)]), [8], near.toe_ns).clock_s[0])


def test_states_do_not_depend_on_the_instants_asked_for_before():
    ephemerides = navigation().ephemerides()
    satellites, running = sorted({each.satellite for each in ephemerides}), Navigation(ephemerides)
    for count, step in enumerate([*range(-200, 200), *range(200, 0, -3)]):
        found = states(running, satellites, time_ns := NOON_NS + step * 47 * SECOND_NS)
        if count % 29 == 0:
            expected = states(Navigation(ephemerides), satellites, time_ns)
            np.testing.assert_array_equal(np.column_stack(found), np.column_stack(expected))


def test_velocity_and_drift_are_the_rates_of_position_and_clock():
    satellites = np.array(
        [*map(satellite_id, ("G05", "R03", "E11", "C05", "C21", "J01"))], np.int16
    )
    before, now, after = (
        navigation().states(satellites, NOON_NS, np.full(6, at_s)) for at_s in (6.5, 7.0, 7.5)
    )
    assert now.velocity_mps == pytest.approx(after.position_m - before.position_m, abs=2e-5)
    assert now.clock_drift == pytest.approx(after.clock_s - before.clock_s, abs=1e-17)


def test_stale_ephemeris_is_not_used():
    glonass = ephemeris_of("R02")
    only = Navigation([glonass])
    assert np.isfinite(states(only, [102], glonass.toe_ns + HOUR_NS // 4).clock_s[0])
    assert np.isnan(states(only, [102], glonass.toe_ns + HOUR_NS).clock_s[0])


@cache
def wettzell_epoch():
    return next(
        each for each in read_observations(case("wettzell").base) if isinstance(each, Epoch)
    )


@pytest.mark.parametrize("signals", ["G", "R", "E", "C", "G2", "E7", "G,R,E,C"])
def test_point_fix_of_each_system_finds_the_station(signals):
    epoch = wettzell_epoch()
    fix = point_fix(epoch.take(select_bands(signals)[epoch.band]), navigation())
    error_m = np.linalg.norm(fix.xyz_m - case("wettzell").base_xyz)
    assert error_m < min(10, 3 * np.sqrt(fix.covariance_m2.trace()))


def test_point_fix_excludes_faulty_satellites():
    epoch, faulty = wettzell_epoch(), (satellite_id("G05"), satellite_id("G30"))
    code_m = (
        epoch.code_m + 80 * (epoch.satellite == faulty[0]) - 3000 * (epoch.satellite == faulty[1])
    )
    fix = point_fix(replace(epoch, code_m=code_m), navigation())
    assert sorted(fix.excluded) == list(faulty)
    assert np.linalg.norm(fix.xyz_m - case("wettzell").base_xyz) < 5


def test_three_satellites_give_no_point_fix():
    epoch = wettzell_epoch()
    assert point_fix(epoch.take(np.isin(epoch.satellite, [5, 7, 30])), navigation()) is None
