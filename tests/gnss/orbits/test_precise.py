import numpy as np
import pytest

from phasecal.formats.products import load_products
from phasecal.formats.products.orbits import read_sp3
from phasecal.formats.rinex import read_navigation
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.orbits.precise import PreciseOrbits, SatelliteSamples, merge_tracks
from phasecal.gnss.signals import LIGHT_SPEED_MPS, satellite_id
from phasecal.gnss.time import SECOND_NS, from_calendar
from phasecal.gnss.vectors import length
from tests.ppp.sets import ESBJERG, ESBJERG_CODE

MIDNIGHT_NS = from_calendar(2020, 6, 25)
ECCENTRIC = satellite_id("E14"), satellite_id("E18")


@pytest.fixture(scope="module")
def code():
    """Positions and clocks every five minutes, through the next midnight."""
    return read_sp3(*ESBJERG_CODE.paths(ESBJERG_CODE.files["sp3"]))


@pytest.fixture(scope="module")
def thinned_errors_m(code):
    """Errors at the five-minute nodes, given only those of a daily 15-minute file."""
    positions, clocks = code
    thin = {
        k: SatelliteSamples(track.time_ns[:-1:3], track.values[:-1:3])
        for k, track in positions.items()
    }
    orbits, errors_m = PreciseOrbits(thin, clocks, Antennas()), []
    for satellite in positions.keys() - {*ECCENTRIC}:
        time_ns, true_m = (column[:-1] for column in positions[satellite])
        found_m, _ = orbits.centres_of_mass(np.full(288, satellite), time_ns, np.zeros(288))
        errors_m.append(length(found_m - true_m))
    return np.array(errors_m)


def test_orbits_between_15_minute_nodes_are_right_to_millimetres(thinned_errors_m):
    assert thinned_errors_m[:, :-3].max() < 0.008


def test_orbits_after_the_last_node_of_a_day_are_right_to_centimetres(thinned_errors_m):
    ten_minutes_on_m = thinned_errors_m[:, -1]
    assert np.median(ten_minutes_on_m) < 0.01
    assert ten_minutes_on_m.max() < 0.05


def test_states_agree_with_the_broadcast_message():
    navigation = Navigation(read_navigation(*ESBJERG.paths("esbjerg/*MN.rnx.gz")))
    asked = np.r_[1:33, 201:237].astype(np.int16), MIDNIGHT_NS + 40_007 * SECOND_NS, np.zeros(68)
    precise, broadcast = ESBJERG.products.orbits.states(*asked), navigation.states(*asked)
    both = np.isfinite(precise.clock_s + broadcast.clock_s)
    assert both.sum() > 25
    assert np.median(length(precise.position_m - broadcast.position_m)[both]) < 1.5
    assert length(precise.velocity_mps - broadcast.velocity_mps)[both].max() < 0.01
    # Relativity alone reaches 14 m on GPS.
    clock_m = LIGHT_SPEED_MPS * (precise.clock_s - broadcast.clock_s)[both & (asked[0] < 100)]
    assert np.ptp(clock_m) < 4


def test_stated_variance_of_interpolated_clocks_matches_their_errors():
    fine = ESBJERG.products.orbits
    coarse = load_products(ESBJERG.paths(ESBJERG.files["sp3"])).orbits
    satellite, node = (each.ravel() for each in np.meshgrid(np.r_[5:23], np.arange(90)))
    asked = satellite, MIDNIGHT_NS + node * 900 * SECOND_NS, np.full(len(node), 450.0)
    clock_s, _, variance_s2 = coarse.clocks(*asked)
    errors = (clock_s - fine.clocks(*asked)[0]) / np.sqrt(variance_s2)
    assert 0.6 < np.std(errors) < 1.6


def test_nothing_is_given_across_a_break_or_far_beyond_the_table(code):
    positions, clocks = code
    values = positions[1].values.copy()
    values[100] = np.nan
    orbits = PreciseOrbits({1: SatelliteSamples(positions[1].time_ns, values)}, clocks, Antennas())
    offsets_s = np.array([-400, -1, 98.5 * 300, 99.5 * 300, 100.5 * 300, 101.5 * 300, 87_000, 0])
    states = orbits.states(np.array([1] * 7 + [2], np.int16), MIDNIGHT_NS, offsets_s)
    assert np.flatnonzero(np.isfinite(states.position_m[:, 0])).tolist() == [1, 2, 5]


def test_the_later_of_overlapping_files_is_used_in_whatever_order_they_come():
    early = {1: SatelliteSamples(np.array([0, 10, 20, 30]), np.zeros((4, 1)))}
    late = {1: SatelliteSamples(np.array([15, 35]), np.ones((2, 1)))}
    merged = merge_tracks([late, early])[1]
    assert merged.time_ns.tolist() == [0, 10, 15, 35]
    assert merged.values.ravel().tolist() == [0, 0, 1, 1]
