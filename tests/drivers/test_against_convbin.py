"""Every recorded log against RTKLIB's converter."""

import numpy as np
import pytest

from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import GALILEO, SYSTEM_LETTERS
from phasecal.gnss.time import SECOND_NS, from_iso
from tests.drivers.streams import convbin, decode, only, stream
from tests.ephemerides import ephemeris_state
from tests.support import DATA

# Logs that never state their week. For the last two, any week will do.
DATES = {
    "rtcm3/gmsd7_20121014.rtcm3": "2012-10-13",
    "rtcm3/testglo_legacy.rtcm3": "2009-12-18",
    "rtcm3/swift_javad.rtcm3": "2018-01-02",
    "rtcm3/swift_mixed_msm_legacy.rtcm3": "2018-05-24",
}
WITHOUT_RECORDS = ("ubx/config_ack_nak.ubx", "sbf/qzsl6tool_has_b2b.sbf")
FOUND = [path.relative_to(DATA / "streams").as_posix() for path in DATA.glob("streams/[mrsu]*/*")]
LOGS = sorted({*FOUND, *DATES} - {*WITHOUT_RECORDS})
# Half the last printed digit, and rounding.
PRINTED = 0.00051


def form_of(name):
    return "sbf" if "sbf" in name else "ubx" if name[0] == "u" or "m8p" in name else "rtcm3"


def keys(epoch):
    return epoch.satellite.astype(np.int64) * 10_000 + epoch.signal


def pairs(ours, theirs, column, lag_ns):
    """Return their values of a column, and ours beside them; NaN where we have none."""
    by_time = {round((epoch.time_ns + lag_ns) / 1e6): epoch for epoch in ours}
    expected, found = [], []
    for epoch in theirs:
        values = np.full(len(epoch), np.nan)
        if own := by_time.get(round(epoch.time_ns / 1e6)):
            _, rows, own_rows = np.intersect1d(keys(epoch), keys(own), return_indices=True)
            values[rows] = getattr(own, column)[own_rows]
        expected.append(getattr(epoch, column))
        found.append(values)
    expected, found = np.concatenate(expected), np.concatenate(found)
    return expected[~np.isnan(expected)], found[~np.isnan(expected)]


def check_observations(name, ours, theirs):
    lag_ns = 14 * SECOND_NS * ("gmsd7" in name)  # convbin takes its GPS stamps for BeiDou's
    for column in ("code_m", "phase_cycles"):
        expected, found = pairs(ours, theirs, column, lag_ns)
        assert np.mean(np.isfinite(found)) >= 0.99
        assert np.nanmax(np.abs(found - expected)) <= PRINTED
    # convbin holds Doppler in 32 bits, and its strengths from SBF are 250 times too small.
    for column, tolerance in (("doppler_hz", 0.002), ("cn0_dbhz", 0.002))[: 2 - ("sbf" in name)]:
        expected, found = pairs(ours, theirs, column, lag_ns)
        assert np.nanmax(np.abs(found - expected), initial=0) <= tolerance
        assert np.isnan(found).sum() <= 0.02 * len(found)


def check_ephemeris(name, ours, theirs):
    # From SBF, convbin copies Galileo's source and health bits into fields that RINEX defines
    # otherwise, and rounds GLONASS velocities to 32 bits.
    is_mislabelled = "sbf" in name and theirs.satellite // 100 == GALILEO
    is_glonass = isinstance(theirs, GlonassEphemeris)
    time_ns = theirs.toe_ns + (0 if is_glonass and "sbf" in name else 900 * SECOND_NS)
    *_, own = (
        own
        for own in ours
        if (own.satellite, own.toe_ns) == (theirs.satellite, theirs.toe_ns)
        and (is_glonass or is_mislabelled or own.message == theirs.message)
    )
    own_m, own_s = ephemeris_state(own, time_ns)
    their_m, their_s = ephemeris_state(theirs, time_ns)
    assert np.linalg.norm(own_m - their_m) < 0.001
    assert abs(own_s - their_s) < 0.001 / 3e8
    if is_glonass:
        assert own.velocity_mps == pytest.approx(theirs.velocity_mps, rel=1e-7)
        assert (own.channel, own.health) == (theirs.channel, theirs.health)
    else:
        assert (own.iode, own.iodc) == (theirs.iode, theirs.iodc)
        assert own.health == theirs.health or (is_mislabelled and own.health and theirs.health)
        assert own.accuracy_m == pytest.approx(theirs.accuracy_m)
        assert own.group_delay_s == pytest.approx(theirs.group_delay_s, abs=1e-15)


@pytest.mark.parametrize("name", LOGS)
def test_observations_and_orbits_agree_with_convbin(name, tmp_path):
    near_ns = from_iso(DATES[name]) if name in DATES else None
    records = decode(stream(name), near_ns, whole_log=True)
    epochs, ephemerides = only(Epoch, records), only(Ephemeris, records)
    start_ns = epochs[0].time_ns if epochs else max(each.toe_ns for each in ephemerides)
    their_epochs, their_navigation = convbin(stream(name), form_of(name), start_ns, tmp_path)

    assert their_epochs or their_navigation
    assert bool(epochs) == bool(their_epochs)
    if their_epochs:
        check_observations(name, epochs, their_epochs)
    for theirs in only(Ephemeris, their_navigation):
        check_ephemeris(name, ephemerides, theirs)
    for theirs in only(Klobuchar, their_navigation):
        own = only(Klobuchar, records)[-1]
        assert own.alpha + own.beta == pytest.approx(theirs.alpha + theirs.beta, rel=1e-3)


@pytest.mark.parametrize(
    "name", ["mixed/pygnssutils_ubx_nmea_rtcm.bin", "rtcm3/swift_geopp_NOV.rtcm3"]
)
def test_slips_agree_with_convbin(name, tmp_path):
    ours = only(Epoch, decode(stream(name)))
    theirs, _ = convbin(stream(name), "rtcm3", ours[0].time_ns, tmp_path)
    expected, found = pairs(ours, theirs[1:], "flags", 0)  # convbin flags every first phase
    assert (expected & LOST_LOCK).any()
    assert np.array_equal(expected, found)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        # The larger count of two RTKLIB versions, each of which misses a system.
        ("ubx/qzsl6tool_20230919.ubx", {"G": 9, "R": 9, "E": 6, "C": 8, "J": 4}),
        ("sbf/septentrio_log_0000.sbf", {"G": 18, "R": 10, "E": 16, "C": 14}),
    ],
)
def test_ephemerides_of_four_systems_come_out_and_fit_the_ranges(name, least):
    records = decode(stream(name))
    ephemerides = {each.satellite: each for each in only(Ephemeris, records)}
    for letter, count in least.items():
        assert sum(SYSTEM_LETTERS[satellite // 100] == letter for satellite in ephemerides) >= count

    # convbin gives no Galileo orbits from the one log and no BeiDou from the other, so the
    # receiver's own ranges judge: a wrong field would move a satellite by far more than this.
    epoch = only(Epoch, records)[-1]
    rows = {int(s): row for row, s in enumerate(epoch.satellite) if s in ephemerides}
    ranges_m, places_m = [], []
    for satellite, row in rows.items():
        flight_s = epoch.code_m[row] / 299_792_458
        sent_ns = epoch.time_ns - round(flight_s * SECOND_NS)
        _, clock_s = ephemeris_state(ephemerides[satellite], sent_ns)
        place_m, _ = ephemeris_state(ephemerides[satellite], sent_ns - round(clock_s * SECOND_NS))
        ranges_m.append(epoch.code_m[row] + clock_s * 299_792_458)
        places_m.append(place_m)
    assert {SYSTEM_LETTERS[satellite // 100] for satellite in rows} == set(least)
    assert np.abs(range_residuals_m(np.array(places_m), np.array(ranges_m))).max() < 50


def range_residuals_m(places_m, ranges_m):
    state = np.zeros(4)
    for _ in range(8):
        lines_m = places_m - state[:3]
        distances_m = np.linalg.norm(lines_m, axis=1)
        rotation_m = 7.292115e-5 * np.cross(places_m, state[:3])[:, 2] / 299_792_458
        residuals_m = ranges_m - distances_m - rotation_m - state[3]
        design = np.column_stack([-lines_m / distances_m[:, None], np.ones(len(ranges_m))])
        state += np.linalg.lstsq(design, residuals_m)[0]
    return residuals_m
