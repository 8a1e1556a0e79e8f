"""The wire formats as RTKLIB reads them."""

import subprocess
from functools import cache
from itertools import chain, islice

import numpy as np
import pytest

from phasecal.formats.rinex import read_navigation, read_observations
from phasecal.gnss.ephemeris import GlonassEphemeris, Klobuchar
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch
from phasecal.gnss.signals import LIGHT_SPEED_MPS, SYSTEM_LETTERS, band_name, satellite_name
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.stream_options import StreamOptions
from phasecal.simulator.wire import encode_stream
from tests.drivers.streams import convbin, only
from tests.ephemerides import ephemeris_state
from tests.simulated_pairs import simulated
from tests.support import case, program

# The format, its options, convbin's name, and the systems whose ephemerides convbin reads in it.
FORMS = {
    "ubx": ("ubx", StreamOptions(), "ubx", "GRECJ"),
    "sbf": ("sbf", StreamOptions(), "sbf", "GRE"),
    "rt17": ("trimble", StreamOptions(), "rt17", "G"),
    "msm7": ("rtcm3", StreamOptions(msm=7), "rtcm3", "GRECJ"),
    "msm4": ("rtcm3", StreamOptions(msm=4), "rtcm3", "GRECJ"),
}
# The bands that convbin reads in each.
BANDS = {
    "ubx": "G1 G2 R1 R2 E1 E7 C2 C7 J1 J2",
    "sbf": "G1 G2 G5 R1 R2 E1 E5 C2 C7",
    "rt17": "G1 G2",
    "msm7": "G1 G2 G5 R1 R2 E1 E5 E7 C2 C6 C7 J1 J2 J5",
    "msm4": "G1 G2 G5 R1 R2 E1 E5 E7 C2 C6 C7 J1 J2 J5",
}


def through_convbin(records, form, folder):
    format, options, name, _ = FORMS[form]
    data = b"".join(data for _, data in encode_stream(records, format, options))
    return convbin(data, name, only(Epoch, records)[0].time_ns, folder)


@cache
def nagoya():
    pair = case("nagoya")
    return [*read_navigation(pair.nav[0]), *islice(read_observations(pair.rover), 6)]


def by_band(epochs):
    """Return code, phase, Doppler and flags by second, satellite and band."""
    return {
        (round(epoch.time_ns / SECOND_NS), satellite_name(satellite), band_name(band)): values
        for epoch in epochs
        for satellite, band, *values in zip(
            *(epoch.satellite.tolist(), epoch.band.tolist(), epoch.code_m, epoch.phase_cycles),
            *(epoch.doppler_hz, epoch.flags),
            strict=True,
        )
    }


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("start", ["2024-05-08T10:00:00", "2024-05-11T23:59:57"])
def test_convbin_finds_the_same_observations(tmp_path, form, start):
    records = simulated("base", start=start, epochs=6)
    sent = by_band(only(Epoch, records))
    found = by_band(through_convbin(records, form, tmp_path)[0])
    # Its SBF reader knows no BeiDou satellite over C37.
    readable = [key for key in sent if not (form == "sbf" and "C37" < key[1] < "E")]
    assert {key for key in readable if key[2] in BANDS[form]} <= found.keys()
    errors = np.abs([np.subtract(values, sent[key]) for key, values in found.items()])
    assert errors[:, 0].max() < (0.0095 if form == "msm4" else 0.0011)
    assert errors[:, 1].max() < (0.0021 if form == "msm4" else 0.0011)
    assert form == "msm4" or np.nanmax(errors[:, 2]) < 0.0011


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("source", ["simulated", "real"])
def test_convbin_finds_the_same_orbits_and_clocks(tmp_path, form, source):
    records = nagoya() if source == "real" else simulated("base", epochs=3)
    epoch = only(Epoch, records)[0]
    found = [r for r in through_convbin(records, form, tmp_path)[1] if hasattr(r, "toe_ns")]
    sent = {
        (record.satellite, record.toe_ns): record
        for record in records
        if hasattr(record, "toe_ns") and getattr(record, "message", "") != "FNAV"
    }
    tracked = {satellite for satellite, _ in sent} & set(epoch.satellite.tolist())
    expected = {each for each in tracked if SYSTEM_LETTERS[each // 100] in FORMS[form][3]}
    assert {ephemeris.satellite for ephemeris in found} == expected
    for ephemeris in found:
        position_m, clock_s = ephemeris_state(ephemeris, epoch.time_ns)
        original = sent[ephemeris.satellite, ephemeris.toe_ns]
        true_position_m, true_clock_s = ephemeris_state(original, epoch.time_ns)
        # From SBF, convbin scales GLONASS velocities to metres in single precision,
        # and it writes all of Bn as the health, where RINEX has only the top bit.
        is_coarse = form == "sbf" and isinstance(ephemeris, GlonassEphemeris)
        assert position_m == pytest.approx(true_position_m, abs=0.2 if is_coarse else 0.002)
        assert abs(clock_s - true_clock_s) * LIGHT_SPEED_MPS < 0.002
        assert ephemeris.health == original.health * (4 if is_coarse else 1)


@pytest.mark.parametrize("form", ["ubx", "sbf", "rt17"])
def test_convbin_finds_the_ionosphere_model(tmp_path, form):
    records = nagoya()
    (found,) = only(Klobuchar, through_convbin(records, form, tmp_path)[1])
    (sent,) = only(Klobuchar, records)
    assert found.alpha + found.beta == pytest.approx(sent.alpha + sent.beta, rel=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_convbin_sees_slips_and_half_cycles_where_they_are(tmp_path, form):
    events = {
        "slips": [{"at_s": 2, "satellites": ["G03"], "flagged": True}],
        "half_cycles": [{"at_s": 3, "duration_s": 1, "satellites": ["G23"]}],
    }
    records = simulated("base", epochs=6, signals="G1,G2", base=events)
    found = by_band(through_convbin(records, form, tmp_path)[0])
    first_s = min(found)[0]

    def rows_with(flag):
        marked = (key for key, values in found.items() if values[3] & flag and key[0] > first_s)
        return {(second - first_s, name) for second, name, _ in marked}

    # The UBX bit that says half a cycle was subtracted toggles when the half cycle is resolved.
    slips = {"ubx": {(4, "G23")}, "msm4": {(3, "G23")}, "msm7": {(3, "G23")}}.get(form, set())
    assert rows_with(LOST_LOCK) == {(2, "G03")} | slips
    if form == "rt17":
        assert np.isnan(found[first_s + 3, "G23", "G1"][1])
    else:
        assert rows_with(HALF_CYCLE_UNKNOWN) == {(3, "G23")}


def rnx2rtkp(folder, form, systems, **keys):
    """Return RTKLIB's quality flags and errors. All that it uses has come over the wire."""
    scenario = Scenario().changed(epochs=30, **keys)
    simulation = Simulation(scenario)
    for role in ("rover", "base"):
        (folder / role).mkdir(parents=True)
        records = list(chain(simulation.navigation_records, simulation.records(role)))
        through_convbin(records, form, folder / role)
    (folder / "rtk.conf").write_text("pos2-gloarmode=on\npos1-tropopt=saas\n")
    command = [program("rnx2rtkp"), "-k", "rtk.conf", "-p", "2", "-e", "-sys", ",".join(systems)]
    command += ["-r", *map(str, simulation.truth.base_xyz_m)]
    command += ["rover/log.obs", "base/log.obs", "rover/log.nav"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    rows = np.loadtxt(done.stdout.splitlines(), comments="%", usecols=(2, 3, 4, 5))
    assert len(rows) == scenario.epochs
    return rows[:, 3], np.linalg.norm(rows[:, :3] - simulation.truth.rover_xyz_m, axis=1)


@pytest.mark.parametrize("form", FORMS)
def test_rnx2rtkp_fixes_within_a_centimetre(tmp_path, form):
    quality, error_m = rnx2rtkp(tmp_path, form, FORMS[form][3])
    assert (quality == 1).all()
    assert np.sqrt(np.mean(error_m**2)) < 0.01
    assert error_m.max() < 0.01 or form == "rt17"  # GPS alone peaks at 15 mm from RINEX too


@pytest.mark.parametrize("form", ["ubx", "sbf", "msm7"])
def test_rnx2rtkp_loses_the_glonass_fix_at_25_mm_per_channel(tmp_path, form):
    unbiased, _ = rnx2rtkp(tmp_path / "unbiased", form, "R")
    biased, _ = rnx2rtkp(tmp_path / "biased", form, "R", rover={"ifb_rate_m": 0.025})
    assert (unbiased == 1).mean() > 0.8
    assert not (biased == 1).any()
