"""Each simulated effect, read back from the observations by the physics that defines it."""

from dataclasses import replace

import numpy as np
import pytest

from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.sight import look
from phasecal.gnss.signals import satellite_id, signal_id, signal_name
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario, load_scenario

C = 299_792_458.0
L1_M, L2_M = C / 1575.42e6, C / 1227.6e6
SILENT = dict.fromkeys(
    ("phase_m", "code_m", "doppler_mps", "phase_multipath_m", "code_multipath_m"), 0
)
STEADY = {"noise": SILENT, "clock_offset_s": 0, "clock_drift": 0}
# Two perfect receivers on one antenna: whatever differs between them is the effect under test.
TWINS = Scenario().changed(epochs=10, rover=STEADY | {"offset_enu_m": [0, 0, 0]}, base=STEADY)


def epochs(scenario, role="rover"):
    return [record for record in Simulation(scenario).records(role) if isinstance(record, Epoch)]


def series(scenario, column, satellite="G03", signal="G1C", role="rover"):
    values = []
    for epoch in epochs(scenario, role):
        row = (epoch.satellite == satellite_id(satellite)) & (epoch.signal == signal_id(signal))
        values.append(getattr(epoch, column)[row][0] if row.any() else np.nan)
    return np.array(values, float)


def difference(scenario, column, *where):
    return series(scenario, column, *where) - series(scenario, column, *where, role="base")


def fraction(cycles):
    return cycles - np.round(cycles)


def sight(simulation, epoch, xyz_m):
    navigation = Navigation(simulation.navigation_records)
    states = navigation.states(epoch.satellite, epoch.time_ns, -epoch.code_m / C)
    return look(states, np.array(xyz_m), epoch.time_ns)


def test_same_seed_gives_the_same_values_however_long_the_run():
    short, long, other = (
        epochs(Scenario().changed(epochs=count, seed=seed))[69]
        for count, seed in ((70, 5), (200, 5), (70, 6))
    )
    assert short.phase_cycles.tobytes() == long.phase_cycles.tobytes()
    assert not np.any(short.code_m == other.code_m)


def test_all_bands_of_five_constellations_are_observed():
    first = epochs(load_scenario("all-bands").changed(epochs=1))[0]
    assert " ".join(sorted({signal_name(signal)[:2] for signal in first.signal})) == (
        "C1 C2 C5 C6 C7 C8 E1 E5 E6 E7 E8 G1 G2 G5 J1 J2 J5 J6 R1 R2 R3 R4 R6"
    )


def test_phase_differences_follow_the_equation_of_a_calibration():
    scenario = TWINS.changed(
        rover={"ifb_rate_m": 0.03, "fractional_isb": {"E1": 0.3, "G": 0.1}},
        base={"ifb_rate_m": 0.005, "fractional_isb": {"E1": -0.4}},
    )
    for satellite, channel in (("R06", -4), ("R21", 4)):
        for signal, hz in (
            ("R1C", 1602e6 + 562.5e3 * channel),
            ("R2C", 1246e6 + 437.5e3 * channel),
        ):
            cycles = difference(scenario, "phase_cycles", satellite, signal)
            assert fraction(cycles - channel * 0.025 * hz / C) == pytest.approx(0, abs=1e-6)
    galileo = difference(scenario, "phase_cycles", "E22", "E1C")
    gps = difference(scenario, "phase_cycles", "G03", "G1C")
    assert fraction(galileo - gps) == pytest.approx(-0.4, abs=1e-6)
    truth = Simulation(scenario).truth
    assert (truth.ifb_rate_m(), truth.fractional_isb("E1", "G1")) == pytest.approx((0.025, -0.4))


def test_code_biases_touch_only_the_code():
    scenario = TWINS.changed(rover={"code_ifb_m": 0.2, "code_isb_m": {"R": 1.0, "R2": 0.5}})
    assert difference(scenario, "code_m", "R06", "R1C") == pytest.approx(0.2)
    assert difference(scenario, "code_m", "R06", "R2C") == pytest.approx(0.7)
    assert difference(scenario, "code_m", "G03", "G1C") == pytest.approx(0)
    assert fraction(difference(scenario, "phase_cycles", "R06", "R1C")) == pytest.approx(
        0, abs=1e-6
    )


def test_true_value_of_an_estimate_is_what_phase_minus_code_shows():
    biases = {"fractional_isb": {"R": 0.3, "C": 0.2}, "code_isb_m": {"R": 5, "G": 2, "C": -1}}
    scenario = TWINS.changed(rover=biases | {"ifb_rate_m": 0.01})
    truth = Simulation(scenario).truth
    estimate = Bias(kind="ifb_rate", band="R1", value=0, sigma=1, state="converged")

    def lead_cycles(satellite, signal, hz, code_of=None):
        code_m = difference(scenario, "code_m", *(code_of or (satellite, signal)))
        return (difference(scenario, "phase_cycles", satellite, signal) - code_m * hz / C)[0]

    channels = lead_cycles("R05", "R1C", 1602.5625e6) - lead_cycles("R11", "R1C", 1602e6)
    assert truth.value_of(estimate) == pytest.approx(fraction(channels) * C / 1602e6, abs=1e-5)
    systems = lead_cycles("C40", "C2I", 1561.098e6, ("G03", "G1C"))
    systems -= lead_cycles("G03", "G1C", 1575.42e6)
    link = replace(estimate, kind="fractional_isb", band="C2", reference="G1")
    assert truth.value_of(link) == pytest.approx(fraction(systems), abs=1e-5)


@pytest.mark.parametrize("flagged", [False, True])
def test_biases_step_in_mid_run(flagged):
    step = {"at_s": 4, "fractional_isb": {"E1": 0.25}, "code_isb_m": {"E": 2}, "flagged": flagged}
    scenario = TWINS.changed(rover={"steps": [step]})
    after = np.arange(10) >= 4
    cycles = difference(scenario, "phase_cycles", "E22", "E1C")
    assert fraction(cycles) == pytest.approx(0.25 * after, abs=1e-6)
    assert difference(scenario, "code_m", "E22", "E1C") == pytest.approx(2 * after)
    assert np.flatnonzero(series(scenario, "flags")).tolist() == [4] * flagged
    (change,) = Simulation(scenario).truth.to_json()["changes"]
    assert (change["time"][-6:], change["fractional_isb"]["E1-G1"]) == ("04.000", 0.25)


@pytest.mark.parametrize("flagged", [False, True])
def test_slip_moves_one_phase_for_good(flagged):
    slip = {"at_s": 63.5, "satellites": ["G03"], "signals": ["G1"], "cycles": -3}
    plain = TWINS.changed(epochs=70)
    slipped = plain.changed(rover={"slips": [slip | {"flagged": flagged}]})
    for where, cycles in ((("G03", "G1C"), -3), (("G03", "G2L"), 0), (("G23", "G1C"), 0)):
        moved = series(slipped, "phase_cycles", *where) - series(plain, "phase_cycles", *where)
        assert moved == pytest.approx(cycles * (np.arange(70) >= 64), abs=1e-6)
    assert np.flatnonzero(series(slipped, "flags") == LOST_LOCK).tolist() == [64] * flagged


def test_unresolved_half_cycle_is_flagged_while_it_lasts():
    scenario = TWINS.changed(rover={"half_cycles": [{"at_s": 2, "duration_s": 3}]})
    during = np.isin(np.arange(10), [2, 3, 4])
    assert series(scenario, "flags").tolist() == (HALF_CYCLE_UNKNOWN * during).tolist()
    cycles = difference(scenario, "phase_cycles")
    assert cycles - cycles[0] == pytest.approx(0.5 * during, abs=1e-6)


def test_signal_returns_from_an_outage_with_a_flag_and_another_ambiguity():
    outage = {"at_s": 3, "duration_s": 2, "satellites": ["G03"]}
    scenario = TWINS.changed(rover={"outages": [outage]})
    cycles = difference(scenario, "phase_cycles")
    assert np.flatnonzero(np.isnan(cycles)).tolist() == [3, 4]
    assert np.flatnonzero(series(scenario, "flags") == LOST_LOCK).tolist() == [5]
    assert abs(cycles[5] - cycles[2]) > 0.9
    assert fraction(cycles[5]) == pytest.approx(0, abs=1e-6)
    assert len(epochs(TWINS.changed(rover={"outages": [{"at_s": 3, "duration_s": 2}]}))) == 8


def test_drifting_clock_jumps_by_a_millisecond_in_code_and_phase():
    scenario = TWINS.changed(rover={"clock_offset_s": 4.955e-4, "clock_drift": 1e-6})
    expected_m = C * (1e-6 - 1e-3 * (np.arange(9) == 4))
    # The jump also moves the instant of measurement, by which the range changes under a metre.
    assert np.diff(difference(scenario, "code_m")) == pytest.approx(expected_m, abs=1)
    assert np.diff(difference(scenario, "phase_cycles")) * L1_M == pytest.approx(expected_m, abs=1)


def test_doppler_is_minus_the_rate_of_the_phase_on_a_moving_rover():
    motion = {"velocity_enu_mps": [20, -5, 1], "circle_radius_m": 50, "clock_drift": 1e-7}
    scenario = TWINS.changed(interval_s=0.1, rover=motion)
    phase, doppler = (series(scenario, name, "G08") for name in ("phase_cycles", "doppler_hz"))
    assert doppler[1:-1] == pytest.approx(-(phase[2:] - phase[:-2]) / 0.2, abs=0.05)


def test_ranges_are_those_of_the_antenna_above_the_moving_marker():
    rover = {"velocity_enu_mps": [10, 0, 0], "circle_radius_m": 30, "antenna_height_m": 2}
    scenario = TWINS.changed(epochs=31, signals="G1,E1", rover=rover | {"mask_deg": 15})
    simulation = Simulation(scenario.changed(base={"mask_deg": 15}))
    rover, base = (list(simulation.records(role))[-1] for role in ("rover", "base"))
    site_m = np.array(simulation.truth.base_xyz_m)
    marker_m = np.array(simulation.truth.rover_at(rover.time_ns))
    # After half a turn the circle has added its diameter to the north.
    assert enu_axes(site_m) @ (marker_m - site_m) == pytest.approx([300, 60, 0], abs=1e-6)
    antenna_m = marker_m + 2 * enu_axes(marker_m)[2]
    model_m = sight(simulation, rover, antenna_m).range_m - sight(simulation, base, site_m).range_m
    assert rover.code_m - base.code_m == pytest.approx(model_m, abs=0.002)


def test_ionosphere_delays_code_and_advances_phase_by_inverse_frequency_squared():
    calm, active = (TWINS.changed(atmosphere={"ionosphere_m": metres}) for metres in (0, 10))
    code_1, code_2, phase_1 = (
        series(active, column, "G08", signal) - series(calm, column, "G08", signal)
        for column, signal in (("code_m", "G1C"), ("code_m", "G2L"), ("phase_cycles", "G1C"))
    )
    # At 19 h local time the zenith delay is 5.0 m, and at 29° the path is 1.8 times as long.
    assert code_1 == pytest.approx(9.0, abs=0.3)
    assert code_2 == pytest.approx(code_1 * (L2_M / L1_M) ** 2, abs=1e-6)
    assert phase_1 * L1_M == pytest.approx(-code_1, abs=1e-6)


@pytest.mark.parametrize("distance_km", [2, 20])
def test_differential_ionosphere_grows_with_the_baseline(distance_km):
    scenario = TWINS.changed(
        epochs=60,
        interval_s=600,
        signals="G1,G2",
        atmosphere={"ionosphere_ppm": 2, "ionosphere_m": 0},
        rover={"offset_enu_m": [0, 1000 * distance_km, 0], "mask_deg": 60},
    )
    delays_m = []
    base_epochs = {epoch.time_ns: epoch for epoch in epochs(scenario, "base")}
    for rover in epochs(scenario):
        base = base_epochs[rover.time_ns]
        code_m = rover.code_m - base.code_m[np.isin(base.satellite, rover.satellite)]
        delays_m += list((code_m[1::2] - code_m[::2]) / ((L2_M / L1_M) ** 2 - 1))
    assert np.std(delays_m) == pytest.approx(0.002 * distance_km, rel=0.25)


def test_troposphere_is_2_4_m_over_the_sine_of_the_elevation():
    vacuum = TWINS.changed(atmosphere={"troposphere": False})
    delay_m = series(TWINS, "code_m", "G08") - series(vacuum, "code_m", "G08")
    elevation_rad = np.radians(Simulation(TWINS).elevations_deg()["G08"])
    assert delay_m[0] == pytest.approx(2.4 / np.sin(elevation_rad), rel=0.01)


@pytest.mark.parametrize("satellite", ["G03", "G29"])
def test_noise_grows_towards_the_horizon(satellite):
    noise = {"phase_m": 0.002, "code_m": 0.3}
    scenario = TWINS.changed(
        epochs=1500, interval_s=0.01, satellites=[satellite], rover={"noise": noise}
    )
    sine = np.sin(np.radians(Simulation(scenario).elevations_deg()[satellite]))
    growth = np.sqrt((1 + 1 / sine**2) / 2)
    assert difference(scenario, "code_m", satellite).std() == pytest.approx(0.3 * growth, rel=0.06)
    phase_m = difference(scenario, "phase_cycles", satellite) * L1_M
    assert phase_m.std() == pytest.approx(0.002 * growth, rel=0.06)


def test_multipath_forgets_with_its_time_constant():
    noise = {"code_multipath_m": 1.0, "multipath_time_s": 0.5}
    scenario = TWINS.changed(
        epochs=4000, interval_s=0.1, satellites=["G03"], rover={"noise": noise}
    )
    error_m = difference(scenario, "code_m")
    assert error_m.std() == pytest.approx(1.0, rel=0.1)
    assert np.corrcoef(error_m[:-5], error_m[5:])[0, 1] == pytest.approx(np.exp(-1), abs=0.08)


def test_obstruction_across_north_hides_just_its_part_of_the_sky():
    wall = {"azimuth_deg": [270, 45], "elevation_deg": 50}
    scenario = TWINS.changed(epochs=1, rover={"obstructions": [wall], "mask_deg": 20})
    simulation = Simulation(scenario)
    everything = epochs(scenario, "base")[0]
    seen = sight(simulation, everything, simulation.truth.base_xyz_m)
    azimuth, elevation = np.degrees(seen.azimuth_rad), np.degrees(seen.elevation_rad)
    behind = ((azimuth > 270) | (azimuth < 45)) & (elevation < 50)
    assert (behind & (elevation > 20)).any()
    assert set(epochs(scenario)[0].satellite) == set(
        everything.satellite[~behind & (elevation > 20)]
    )


def test_receivers_differ_in_rate_tag_and_tracking_code():
    scenario = TWINS.changed(
        signals="G1,G2", base={"interval_s": 5, "tracking": ["G2W"]}, rover={"tag_offset_s": 0.01}
    )
    rover, base = epochs(scenario), epochs(scenario, "base")
    assert [epoch.time_ns - scenario.start_ns for epoch in base] == [0, 5 * SECOND_NS]
    assert rover[5].time_ns - base[1].time_ns == 10_000_000
    assert {signal_name(signal) for signal in base[0].signal} == {"G1C", "G2W"}
    assert {signal_name(signal) for signal in rover[0].signal} == {"G1C", "G2L"}
    moved_m = -0.01 * base[1].doppler_hz[0] * L1_M
    assert rover[5].code_m[0] - base[1].code_m[0] == pytest.approx(moved_m, abs=1e-3)


def test_base_declares_what_it_is_told_to_and_the_next_base_takes_over():
    scenario = TWINS.changed(
        base={"declared_error_enu_m": [0, 3000, 0], "declared_glonass_biases_m": {"R1C": -71.9}},
        next_base={"start_s": 6, "station_id": 9, "ifb_rate_m": 0.02},
    )
    simulation = Simulation(scenario)
    records = list(simulation.records("base"))
    assert [index for index, each in enumerate(records) if isinstance(each, Station)] == [0, 7]
    true_m = np.array(simulation.truth.base_xyz_m)
    error_m = enu_axes(true_m) @ (records[0].marker_xyz_m - true_m)
    assert error_m == pytest.approx([0, 3000, 0], abs=1e-6)
    assert (records[0].glonass_biases_m, records[7].station_id) == ({"R1C": -71.9}, 9)
    assert [simulation.truth.ifb_rate_m(records[k].time_ns) for k in (6, 8)] == [0, -0.02]


def test_phase_stays_near_code_for_a_day():
    for epoch in epochs(Scenario().changed(epochs=96, interval_s=900, signals="G1,G5,E1,E5")):
        wavelength_m = np.where(epoch.band % 10 == 1, L1_M, C / 1176.45e6)
        assert np.abs(epoch.phase_cycles * wavelength_m - epoch.code_m).max() < 100
