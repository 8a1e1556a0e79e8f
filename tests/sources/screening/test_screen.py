"""Real epochs are given one fault each, and must come out of the screen as they were."""

import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from phasecal import open_pair
from phasecal.drivers.ubx.driver import RAWX
from phasecal.gnss.ephemeris import GlonassEphemeris
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import INCONSISTENT, Epoch
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    LIGHT_SPEED_MPS,
    band_id,
    frequency_hz,
    signal_id,
    system_of,
)
from phasecal.gnss.time import SECOND_NS, WEEK_NS, from_iso, from_utc, to_utc
from phasecal.sources.opening import SourceOptions, load_navigation
from phasecal.sources.read_ahead import read_ahead
from phasecal.sources.screening.references import References
from phasecal.sources.screening.screen import ReceiverScreen
from phasecal.sources.stored import StoredSource
from tests.drivers.streams import decode, of_kind, only, ubx
from tests.far_ends import server
from tests.support import case, recording

ERA_NS = 1024 * WEEK_NS
COLUMNS = "satellite", "signal", "code_m", "phase_cycles", "doppler_hz", "flags", "channel"


@cache
def recorded(site):
    with StoredSource(str(case(site).rover), SourceOptions(epochs=40)) as source:
        return only(Epoch, source), load_navigation(case(site).nav)


def fresh(site, starts_at_zero=False):
    """Return a copy of the epochs. Some receivers count their phases from zero."""
    epochs = [epoch.take(np.arange(len(epoch))) for epoch in recorded(site)[0]]
    first = {}
    for epoch in epochs if starts_at_zero else ():
        for row, key in enumerate(
            zip(epoch.satellite.tolist(), epoch.signal.tolist(), strict=True)
        ):
            if np.isfinite(cycles := epoch.phase_cycles[row]):
                epoch.phase_cycles[row] -= first.setdefault(key, np.floor(cycles))
    return epochs


def screened(records, navigation, is_stored=True):
    references = References(navigation, None, None, [])
    screen = ReceiverScreen(
        "rover", references, is_stored=is_stored, is_log=False, keeps_values=False
    )
    return list(screen.apply(records))


def assert_same(found, expected):
    assert [epoch.time_ns for epoch in found] == [epoch.time_ns for epoch in expected]
    for epochs in zip(found, expected, strict=True):
        one, other = (each.take(np.lexsort((each.signal, each.satellite))) for each in epochs)
        for name in COLUMNS:
            np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=0, atol=1e-5)


def shifted(epochs, shift_ns):
    return [replace(epoch, time_ns=epoch.time_ns + shift_ns) for epoch in epochs]


@pytest.mark.parametrize("site", ["nagoya", "galway"])
@pytest.mark.parametrize(
    ("shift_s", "named"),
    [
        (-18, "are UTC"),
        (18, "not UTC"),
        (-14, "BeiDou time"),
        (1, "1 s late"),
        (3 * 3600 - 18, "local time"),
        (-ERA_NS // SECOND_NS, "1024 weeks early"),
        (ERA_NS // SECOND_NS, "1024 weeks late"),
    ],
)
def test_wrong_tags_are_corrected_and_named(site, shift_s, named, caplog):
    found = screened(shifted(fresh(site), shift_s * SECOND_NS), recorded(site)[1])
    assert_same(found, fresh(site))
    (warning,) = caplog.messages
    assert named in warning


def test_tags_that_go_wrong_in_mid_stream_are_corrected_at_once():
    epochs = fresh("nagoya")
    wrong = [*epochs[:20], *shifted(epochs[20:30], 18 * SECOND_NS), *epochs[30:]]
    assert_same(screened(wrong, recorded("nagoya")[1], is_stored=False), fresh("nagoya"))


@pytest.mark.parametrize("at", [13, 30, 150])
def test_tags_that_fall_a_leap_second_behind_in_mid_file_are_corrected_at_once(at):
    """The epoch whose tag repeats is dropped as an overlap, so the steps stay even."""
    right = long_run()
    wrong = [*right[:at], *shifted(right[at + 1 :], -SECOND_NS)]
    found = screened(wrong, recorded("nagoya")[1])
    assert [each.time_ns for each in found] == [
        each.time_ns for each in right if each is not right[at]
    ]


def test_part_of_a_second_is_named_but_not_guessed(caplog):
    wrong = shifted(fresh("nagoya"), 400_000_000)
    assert_same(screened(wrong, recorded("nagoya")[1]), wrong)
    assert "+0.4" in caplog.text


def test_navigation_that_is_1024_weeks_early_is_redated(caplog):
    def early(record):
        if isinstance(record, GlonassEphemeris):
            toe_ns = from_utc(to_utc(record.toe_ns) - ERA_NS)
            return replace(record, toe_ns=toe_ns, transmitted_ns=None)
        times_ns = {name: getattr(record, name) - ERA_NS for name in ("toe_ns", "toc_ns")}
        return replace(record, **times_ns, transmitted_ns=None)

    right = [replace(each, transmitted_ns=None) for each in recorded("nagoya")[1].ephemerides()]
    assert screened(fresh("nagoya"), Navigation(map(early, right)))[: len(right)] == right
    assert "1024 weeks early" in caplog.text


def joined(one, other):
    columns = (np.concatenate([getattr(one, n), getattr(other, n)]) for n in Epoch.__slots__[1:])
    return Epoch(one.time_ns, *columns)


def with_late_system(epochs, system, late):
    own = [system_of(epoch.satellite) == system for epoch in epochs]
    return [
        joined(epoch.take(~own[index]), epochs[index - late].take(own[index - late]))
        for index, epoch in enumerate(epochs)
        if 0 <= index - late < len(epochs)
    ]


@pytest.mark.parametrize(
    ("site", "system", "late_s", "named"),
    [
        ("galway", GLONASS, 1, "GLONASS observations are 1 s late"),
        ("nagoya", GLONASS, -1, "GLONASS observations are 1 s early"),
        ("nagoya", BEIDOU, -14, "BeiDou observations are 14 s early"),
        ("nagoya", GPS, 1, "GPS observations are 1 s late"),
        ("nagoya", GALILEO, 1, "Galileo observations are 1 s late"),
    ],
)
def test_system_with_wrong_stamps_is_moved_to_its_epoch(site, system, late_s, named, caplog):
    found = screened(with_late_system(fresh(site), system, late_s), recorded(site)[1])
    whole = [epoch for epoch in found if not (epoch.flags & INCONSISTENT).any()]
    assert (len(found), len(whole)) == (40 - abs(late_s), 40 - 2 * abs(late_s))
    assert_same(whole, fresh(site)[abs(late_s) : -abs(late_s)])
    (warning,) = caplog.messages
    assert named in warning


def relabel(*names):
    def change(epoch):
        rows = [epoch.signal == signal_id(name) for name in names[::2]]
        for own, name in zip(rows, names[1::2], strict=True):
            epoch.signal[own] = signal_id(name)

    return change


def scale(column, band, factor):
    def change(epoch):
        rows = epoch.band == band_id(band)
        wavelength_m = LIGHT_SPEED_MPS / frequency_hz(epoch.band, epoch.channel)[rows]
        getattr(epoch, column)[rows] *= factor(wavelength_m)

    return change


def zero_channels(epoch):
    epoch.channel[system_of(epoch.satellite) == GLONASS] = 0


CURABLE = {
    "label C1C is wrong": relabel("C2I", "C1C"),
    "label E8Q is wrong": relabel("E7Q", "E8Q"),
    "label G1C is wrong": relabel("G1C", "G2W", "G2W", "G1C"),
    "phases of R1C have the wrong sign": scale("phase_cycles", "R1", lambda _: -1),
    "phases of G1C are in metres": scale("phase_cycles", "G1", lambda metres: metres),
    "Dopplers of E1C have the wrong sign": scale("doppler_hz", "E1", lambda _: -1),
    "are in metres a second": scale("doppler_hz", "G1", lambda metres: -metres),
    "channels in its header are wrong": zero_channels,
}


@pytest.mark.parametrize("starts_at_zero", [False, True])
@pytest.mark.parametrize("named", CURABLE)
def test_wrong_label_or_convention_is_corrected_from_a_files_first_epoch(
    named, starts_at_zero, caplog
):
    epochs = fresh("nagoya", starts_at_zero)
    for epoch in epochs:
        CURABLE[named](epoch)
    assert_same(screened(epochs, recorded("nagoya")[1]), fresh("nagoya", starts_at_zero))
    assert named in caplog.text


def test_stream_is_corrected_within_a_few_epochs_without_any_orbits():
    epochs = fresh("nagoya", starts_at_zero=True)
    for epoch in epochs:
        relabel("C2I", "C1C")(epoch)
    assert_same(screened(epochs, None, is_stored=False)[4:], fresh("nagoya", True)[4:])


@pytest.mark.parametrize("is_declared", [True, False])
def test_phases_made_from_ranges_with_wrong_channels_are_scaled_anew(is_declared, caplog):
    epochs = fresh("nagoya")
    for epoch in epochs:
        true_hz, right = frequency_hz(epoch.band, epoch.channel), epoch.channel.copy()
        epoch.channel[system_of(epoch.satellite) == GLONASS] = -7  # a field of zeros in MSM7
        for column in (epoch.phase_cycles, epoch.doppler_hz):
            column *= frequency_hz(epoch.band, epoch.channel) / true_hz
        epoch.channel[:] = epoch.channel if is_declared else right
    assert_same(screened(epochs, recorded("nagoya")[1]), fresh("nagoya"))
    assert "going by the navigation data" in caplog.text


def test_live_pair_is_screened_like_files(caplog):
    def early(frame):
        week = int.from_bytes(frame[14:16], "little") - 1024
        return ubx(RAWX, frame[6:14] + week.to_bytes(2, "little") + frame[16:-2])

    log = "ubx/pygnssutils_obsnav.ubx"
    right, navigation = of_kind(log, RAWX), load_navigation([recording(f"streams/{log}")])
    with (
        server(b"".join(map(early, right)), wait_for=b"") as rover,
        server(b"".join(right), wait_for=b"") as base,
    ):
        addresses = (f"tcp://{each.place}" for each in (rover, base))
        with open_pair(*addresses, navigation=navigation, epochs=9, listen_only=True) as pair:
            found = only(Epoch, [record for role, record in pair if role == "rover"])
    expected = only(Epoch, decode(b"".join(right[:9])))
    assert [epoch.time_ns for epoch in found] == [epoch.time_ns for epoch in expected]
    assert "1024 weeks early" in caplog.text


def test_phases_show_the_channels_where_there_is_no_navigation():
    epochs = fresh("nagoya")
    for epoch in epochs:
        zero_channels(epoch)
    assert_same(screened(epochs, None), fresh("nagoya"))


@pytest.mark.parametrize(("starts_at_zero", "since"), [(False, 0), (True, 8)])
def test_phases_bear_out_a_header_against_wrong_navigation(starts_at_zero, since, caplog):
    wrong = [
        replace(each, channel=0) if isinstance(each, GlonassEphemeris) else each
        for each in recorded("wettzell")[1].ephemerides()
    ]
    found = screened(fresh("wettzell", starts_at_zero), Navigation(wrong), is_stored=False)
    for one, other in list(zip(found, fresh("wettzell"), strict=True))[since:]:
        assert np.mean(one.channel == other.channel) > (0.95 if since else 0.999)
    assert "channels in the navigation data are wrong" in caplog.text


@pytest.mark.parametrize(
    ("column", "factor", "named"),
    [
        ("phase_cycles", 1.05, "phases of E1C do not move"),
        ("phase_cycles", 1e-9, "phases of E1C do not move"),
        ("code_m", 1e-9, "codes of E1C do not move"),
    ],
)
def test_signal_that_fits_no_band_is_left_out(column, factor, named, caplog):
    epochs = fresh("nagoya")
    for epoch in epochs:
        scale(column, "E1", lambda _: factor)(epoch)
    for found, right in zip(screened(epochs, recorded("nagoya")[1]), fresh("nagoya"), strict=True):
        rows = found.band == band_id("E1")
        assert np.isnan(getattr(found, column)[rows]).all()
        assert (found.flags[rows] & INCONSISTENT).all()
        assert_same([found.take(~rows)], [right.take(~rows)])
    assert named in caplog.text


@pytest.mark.parametrize(
    ("folder", "name"),
    [("hard", "rosalia"), ("moving", "galway-river"), ("moving", "galway-doughiska-rtcm")],
)
def test_forest_and_walks_pass_untouched(folder, name, caplog):
    entry = tomllib.loads(recording(f"{folder}/cases.toml").read_text())[name]
    place = recording(f"{folder}/{name}")
    navigation = load_navigation(place / file for file in entry["nav"])
    options = SourceOptions(date_ns=from_iso(entry["date"]) if "date" in entry else None)
    with StoredSource(str(place / entry["rover"]), options) as source:
        records = list(read_ahead(source))
    before = [epoch.take(np.arange(len(epoch))) for epoch in only(Epoch, records)]
    caplog.clear()
    for one, other in zip(only(Epoch, screened(records, navigation)), before, strict=True):
        assert one.time_ns == other.time_ns
        assert all(getattr(one, n).tobytes() == getattr(other, n).tobytes() for n in COLUMNS)
    assert not caplog.text


@cache
def long_run():
    with StoredSource(str(case("nagoya").rover), SourceOptions(epochs=290)) as source:
        return only(Epoch, source)


def copies(epochs):
    return [epoch.take(np.arange(len(epoch))) for epoch in epochs]


@pytest.mark.parametrize("is_stored", [True, False])
@pytest.mark.parametrize("wrong", [slice(150, None), slice(150), slice(11, 200)])
@pytest.mark.parametrize("named", [name for name in CURABLE if "channels" not in name])
def test_convention_that_changes_is_corrected_at_once_in_a_file_and_soon_in_a_stream(
    named, wrong, is_stored
):
    epochs = copies(long_run())
    for epoch in epochs[wrong]:
        CURABLE[named](epoch)
    found = screened(epochs, recorded("nagoya")[1], is_stored)
    late = [] if is_stored else [at + k for at in (0, 11, 150, 200) for k in range(4)]
    for at in {10, 11, 15, 149, 150, 151, 154, 199, 200, 204, 289}.difference(late):
        assert_same([found[at]], [long_run()[at]])


def test_system_whose_stamps_go_wrong_in_mid_file_is_found_at_once():
    right = long_run()
    epochs = [*copies(right[:150]), *with_late_system(right, GLONASS, 1)[149:]]
    assert_same(screened(epochs, recorded("nagoya")[1])[:-1], right[:-1])
