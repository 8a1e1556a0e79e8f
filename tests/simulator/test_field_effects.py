"""Motion, walls, trees and lost messages, read back from the observations."""

import math

import numpy as np
import pytest

from phasecal.drivers.decoder import StreamDecoder
from phasecal.gnss.corrections.attitude import wind_up_cycles
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import GLONASS, GPS, signal_id, system_of
from phasecal.gnss.time import SECOND_NS
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import load_scenario
from phasecal.simulator.wire import encode_stream
from tests.simulator.test_generator import (
    L1_M,
    L2_M,
    TWINS,
    C,
    difference,
    epochs,
    fraction,
    series,
    sight,
)


def against_base(scenario):
    """Return rover minus base of every GPS L1 signal: loss in dB, code, phase in cycles, flags."""
    rows = []
    for rover, base in zip(epochs(scenario), epochs(scenario, "base"), strict=True):
        rover, base = (each.take(each.signal == signal_id("G1C")) for each in (rover, base))
        base = base.take(np.isin(base.satellite, rover.satellite))
        cycles = fraction(rover.phase_cycles - base.phase_cycles)
        rows.append(
            [base.cn0_dbhz - rover.cn0_dbhz, rover.code_m - base.code_m, cycles, rover.flags]
        )
    return np.hstack(rows)


def test_route_stops_and_turns_where_its_legs_say():
    legs = [
        {"duration_s": 4, "speed_mps": 5},
        {"duration_s": 5 * math.pi, "speed_mps": 5, "turn_deg": 90},  # a quarter circle of 50 m
        {"duration_s": 2, "speed_mps": 0},
    ]
    scenario = TWINS.changed(rover={"route": legs})
    truth, end_ns = Simulation(scenario).truth, scenario.start_ns + 60 * SECOND_NS
    start_m = np.array(truth.rover_xyz_m)
    assert enu_axes(start_m) @ (truth.rover_at(end_ns) - start_m) == pytest.approx(
        [50 + 5, 10 + 50, 0], abs=1e-6
    )
    assert truth.velocity_at(end_ns) == (0, 0, 0)


def test_doppler_is_the_derivative_of_the_phase_and_velocity_that_of_the_place():
    legs = [{"duration_s": 3, "speed_mps": 1.5, "turn_deg": 200}]
    rover = {"route": legs, "sway_m": 0.03, "antenna_turns": True, "clock_wander": 1e-8}
    scenario = TWINS.changed(epochs=200, interval_s=0.01, exact_doppler=True, rover=rover)
    cycles, hz = series(scenario, "phase_cycles"), series(scenario, "doppler_hz")
    assert np.diff(cycles) / 0.01 == pytest.approx(-(hz[1:] + hz[:-1]) / 2, abs=0.005)
    truth, at_ns = Simulation(scenario).truth, scenario.start_ns + 2 * SECOND_NS
    moved_m = np.subtract(truth.rover_at(at_ns + 10**6), truth.rover_at(at_ns - 10**6))
    assert truth.velocity_at(at_ns) == pytest.approx(moved_m / 0.002, abs=1e-4)
    clock_m = C * truth.clock_offset_s(scenario.start_ns)
    assert abs(clock_m) > 10
    assert difference(scenario, "code_m")[0] == pytest.approx(clock_m, abs=0.02)


def test_turning_antenna_winds_every_phase_up_as_two_dipoles_do():
    scenario = TWINS.changed(epochs=2, rover={"spin_dps": 30})
    sine, cosine = math.sin(math.radians(30)), math.cos(math.radians(30))
    turned = np.array([np.eye(3), [[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]]])
    facing_down, up = np.array([np.diag([1.0, -1, -1])] * 2), np.array([[0, 0, 1.0]] * 2)
    expected = fraction(np.diff(wind_up_cycles(facing_down, turned, up)))
    for where in (("G03", "G1C"), ("R06", "R2C")):
        assert np.diff(difference(scenario, "phase_cycles", *where)) == pytest.approx(
            expected, abs=1e-6
        )
        assert difference(scenario, "code_m", *where) == pytest.approx(0)


def test_reflection_lengthens_code_and_phase_shifts_doppler_and_weakens():
    spell = {"at_s": 3, "duration_s": 4, "satellites": ["G03"], "extra_path_m": 30, "rate_mps": 0.5}
    scenario = TWINS.changed(rover={"reflections": [spell], "weak_signals": {"unflagged_share": 0}})
    extra_m = np.array([0, 0, 0, 30, 30.5, 31, 31.5, 0, 0, 0])
    assert difference(scenario, "code_m") == pytest.approx(extra_m)
    cycles = difference(scenario, "phase_cycles") - extra_m / L1_M
    assert fraction(cycles) == pytest.approx(0, abs=1e-5)
    assert difference(scenario, "doppler_hz") == pytest.approx(-0.5 / L1_M * (extra_m > 0))
    assert difference(scenario, "cn0_dbhz") == pytest.approx(-12 * (extra_m > 0))
    assert np.flatnonzero(series(scenario, "flags")).tolist() == [3, 7]


def test_satellite_behind_one_wall_arrives_from_its_image_in_the_other():
    east = {"azimuth_deg": [5, 175], "elevation_deg": 85, "distance_m": 10}
    west = {"azimuth_deg": [185, 355], "elevation_deg": 85, "distance_m": 10}
    walls = [each | {"reflection_loss_db": 6} for each in (east, west)]
    plain = TWINS.changed(epochs=1, rover={"velocity_enu_mps": [2, 0, 0]})
    simulation = Simulation(plain)
    (clear,), (walled,) = epochs(plain), epochs(plain.changed(rover={"obstructions": walls}))
    assert len(clear) == len(walled)
    xyz_m = simulation.truth.rover_xyz_m
    seen = sight(simulation, clear, xyz_m)
    eastward = seen.direction @ enu_axes(np.array(xyz_m))[0]
    deep = (abs(eastward) > 0.5) & (clear.signal == signal_id("G1C"))
    assert deep.sum() >= 3
    assert (walled.code_m - clear.code_m)[deep] == pytest.approx(20 * abs(eastward[deep]), abs=0.7)
    # The image moves the other way, and the rover's part of the Doppler changes its sign.
    shift_mps = (walled.doppler_hz - clear.doppler_hz)[deep] * L1_M
    assert shift_mps == pytest.approx(-4 * eastward[deep], abs=0.01)
    assert (clear.cn0_dbhz - walled.cn0_dbhz)[deep] == pytest.approx(6, abs=1)


def test_signal_that_grazes_a_wall_loses_six_decibels():
    grazing_deg = Simulation(TWINS).elevations_deg()["G03"]
    wall = {"azimuth_deg": [0, 360], "distance_m": 10, "reflection_loss_db": 100}
    losses_db = [
        -difference(
            TWINS.changed(rover={"obstructions": [wall | {"elevation_deg": grazing_deg + more}]}),
            "cn0_dbhz",
        )[0]
        for more in (-10, 0, 5)
    ]
    assert losses_db[:2] == pytest.approx([0, 6], abs=1)
    assert losses_db[2] > 12


def test_forest_has_the_losses_of_rosalia_and_errors_that_grow_with_them():
    forest = load_scenario("forest").rover.canopy[0]
    scenario = TWINS.changed(
        epochs=700, interval_s=10, signals="G1", rover={"canopy": [vars(forest)]}
    )
    loss_db, code_m, cycles, flags = against_base(scenario)
    assert np.percentile(loss_db, [10, 50, 90]) == pytest.approx([0, 5.8, 13.8], abs=2)
    strong, weak = loss_db < 3, (loss_db > 8) & ~np.isnan(cycles)
    assert np.nanstd(cycles[weak]) > 2 * np.nanstd(cycles[strong]) > 0.05
    assert code_m[weak].mean() > 2 > code_m[strong].mean()
    assert flags[weak].mean() > 4 * flags[strong].mean() > 0
    assert np.isnan(cycles[loss_db > 20]).mean() > 0.7


def test_common_gradient_delays_all_satellites_alike_at_the_zenith():
    air = {"ionosphere_m": 0, "ionosphere_ppm": 0, "ionosphere_common_ppm": 2}
    scenario = TWINS.changed(epochs=1, atmosphere=air, rover={"offset_enu_m": [30e3, 20e3, -100]})
    zenith_m = []
    for name, elevation_deg in Simulation(scenario).elevations_deg().items():
        if name[0] == "G" and elevation_deg > 10:
            l2_m, l1_m = (difference(scenario, "code_m", name, each)[0] for each in ("G2L", "G1C"))
            pierce = 6371 / 6721 * math.cos(math.radians(elevation_deg))
            zenith_m.append((l2_m - l1_m) / ((L2_M / L1_M) ** 2 - 1) * math.sqrt(1 - pierce**2))
    assert 0.01 < abs(zenith_m[0]) < 0.2
    assert zenith_m == pytest.approx([zenith_m[0]] * len(zenith_m), rel=1e-3)


def test_lost_messages_break_no_lock_and_hide_no_slip_even_as_rtcm():
    slip = {"at_s": 101, "satellites": ["G03"], "flagged": True}
    losses = {
        "lost_epochs": 0.4,
        "lost_systems": 0.25,
        "dropouts": [{"at_s": 100, "duration_s": 5}],
    }
    scenario = TWINS.changed(epochs=400, signals="G1,R1", base=losses | {"slips": [slip]})
    simulation = Simulation(scenario)
    records = [*simulation.navigation_records, *simulation.records("base")]
    data = b"".join(chunk for _, chunk in encode_stream(records, "rtcm3"))
    decoder = StreamDecoder("base", scenario.start_ns)
    sent = [each for each in [*decoder.feed(data), *decoder.flush()] if isinstance(each, Epoch)]
    held = np.array([[system in system_of(e.satellite) for system in (GPS, GLONASS)] for e in sent])
    assert held.all(axis=1).sum() == pytest.approx(400 * 0.6 * 0.75**2, rel=0.2)
    assert held.sum(axis=0) == pytest.approx(400 * 0.6 * 0.75, rel=0.2)
    flagged = [
        ((epoch.time_ns - scenario.start_ns) / SECOND_NS, epoch.satellite[row])
        for epoch in sent
        for row in np.flatnonzero(epoch.flags & LOST_LOCK)
    ]
    ((at_s, satellite),) = flagged
    assert (105 <= at_s < 120, satellite) == (True, 3)
