"""The engine on a rover that turns, is shadowed, or loses its base's messages."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

import phasecal
from benchmarks import monte_carlo
from phasecal.gnss.records import LOST_LOCK
from phasecal.gnss.signals import is_beidou_geo
from phasecal.rtk.both_directions import BothDirections, combine
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import load_scenario
from phasecal.simulator.scoring import FixCount, solutions
from tests.recorded_pairs import score_recorded
from tests.rtk.test_engine import high_satellites, run, simulation


def without_doppler(_, epoch):
    return replace(epoch, doppler_hz=np.full(len(epoch), np.nan))


@pytest.mark.parametrize("alter", [lambda _, epoch: epoch, without_doppler])
def test_velocity_on_a_circle_is_within_3_cm_per_s(alter):
    sky = Simulation(load_scenario("circle").changed(epochs=70))
    steps = run(sky, alter)[2][5:]
    errors_mps = [each.velocity_mps - sky.truth.velocity_at(each.time_ns) for each, _ in steps]
    assert np.sqrt(np.mean(np.sum(np.square(errors_mps), axis=1))) < 0.03


def test_solution_states_by_how_much_its_tag_is_off_gps_time():
    sky = simulation({"clock_offset_s": 0.009, "clock_jumps": False}, epochs=3)
    for solution, _ in run(sky)[2]:
        assert solution.clock_offset_s == pytest.approx(0.009, abs=1e-5)
        assert solution.time_ns - solution.gps_time_ns == pytest.approx(9e6, abs=1e4)


def test_wind_up_of_a_turning_rover_is_no_drift_of_the_ifb_rate():
    def turned(index, epoch):
        return replace(epoch, phase_cycles=epoch.phase_cycles + index / 10)

    fixes, calibration = score_recorded("galway", alter=turned)
    assert (fixes.rate >= 0.97, fixes.wrong) == (True, 0)
    assert calibration.biases[0].value == pytest.approx(-0.0542, abs=0.001)


def test_half_a_cycle_on_beidous_geostationary_satellites_costs_no_fix():
    def shifted(_, epoch):
        geostationary = np.array([is_beidou_geo(each) for each in epoch.satellite.tolist()])
        return replace(epoch, phase_cycles=epoch.phase_cycles + 0.5 * geostationary)

    fixes, _ = score_recorded("nagoya", alter=shifted, signals="G1,C2")
    assert (fixes.rate >= 0.98, fixes.wrong) == (True, 0)


def test_base_that_loses_one_systems_message_breaks_no_arc():
    dropouts = [{"at_s": 10, "duration_s": 8, "signals": ["R"]}]
    drifting = {"dropouts": dropouts, "clock_drift": 3e-7}
    _, fixes, steps = run(simulation(base=drifting, epochs=25))
    assert (fixes.right, fixes.wrong) == (25, 0)
    assert len({len(detail.fixed) for _, detail in steps}) == 1
    assert not any((detail.differences.flags & LOST_LOCK).any() for _, detail in steps[1:])
    assert steps[15][1].variances.stale_m2.max() > 4 * steps[10][1].variances.stale_m2.max()


def test_signal_that_is_weaker_than_at_the_base_is_weighted_down_and_not_fixed():
    victim = high_satellites("G")[1]
    reflection = {"at_s": 10, "satellites": [victim], "extra_path_m": 12, "loss_db": 22}
    _, fixes, steps = run(simulation({"reflections": [reflection]}, epochs=20))
    (before, after), number = (steps[k][1] for k in (5, 19)), int(victim[1:])
    rows = after.differences.satellite == number
    assert (fixes.right, fixes.wrong) == (20, 0)
    assert (after.variances.code_m2[rows] > 10 * before.variances.code_m2[rows]).all()
    assert before.fixed[rows].all()
    assert not after.fixed[rows].any()


def test_doppler_carries_the_position_while_no_phase_lasts():
    def shadowed(index, epoch):
        if index < 30:
            return epoch
        noise_m = np.random.default_rng(index).normal(0, 3, len(epoch))
        phases = np.full(len(epoch), np.nan)
        return replace(epoch, code_m=epoch.code_m + noise_m, phase_cycles=phases)

    sky = Simulation(load_scenario("circle").changed(epochs=36, signals="G1"))

    def error_m(alter):
        late = [each for each, _ in run(sky, alter)[2][30:]]
        return np.mean([np.linalg.norm(s.xyz_m - sky.truth.rover_at(s.gps_time_ns)) for s in late])

    assert error_m(shadowed) < 0.5 * error_m(lambda k, e: without_doppler(k, shadowed(k, e)))


def test_filter_that_a_hidden_fault_has_corrupted_recovers_within_seconds():
    sky = simulation(signals="G1,R1,E1", epochs=40)
    geometry = run(sky)[2][20][1].differences
    shift_m = dict(zip(geometry.satellite.tolist(), geometry.direction @ (6, -5, 4), strict=True))

    def corrupted(index, epoch):  # slips that look just like a move, and which no Doppler denies
        metres = np.array([shift_m.get(each, 0.0) for each in epoch.satellite.tolist()])
        wavelength_m = dict(zip(geometry.satellite.tolist(), geometry.wavelength_m, strict=True))
        cycles = metres / [wavelength_m.get(each, 1.0) for each in epoch.satellite.tolist()]
        slipped = epoch.phase_cycles + (index >= 20) * np.rint(cycles)
        return without_doppler(index, replace(epoch, phase_cycles=slipped))

    late = FixCount()
    for solution, _ in run(sky, corrupted)[2][30:]:
        late.count(solution, sky.truth.rover_xyz_m)
    assert (late.right, late.wrong) == (10, 0)


def test_backward_pass_fixes_the_first_epochs_and_leaves_the_calibration_alone():
    sky = simulation({"offset_enu_m": [15_000, 0, 0]}, signals="G1,G2", interval_s=30, epochs=30)
    engine, forward, both = Engine(), FixCount(), FixCount()
    with BothDirections() as passes:
        for solution in solutions(sky, engine):
            passes.add(solution, engine.last_step)
            forward.count(solution, sky.truth.rover_xyz_m)
        learnt = engine.calibration()
        passes.solve_backwards()
        for solution in passes.combined():
            both.count(solution, sky.truth.rover_xyz_m)
    assert forward.right < both.right
    assert (both.epochs, both.wrong) == (30, 0)
    assert engine.calibration() == learnt


@pytest.mark.parametrize("status", ["fixed", "float"])
def test_directions_that_disagree_are_never_fixed(status):
    forward = run(simulation(epochs=2))[2][1][0]
    backward = replace(forward, status=status, xyz_m=forward.xyz_m + np.array([0.0, 0.2, 0.0]))
    combined = combine(forward, backward)
    assert (combine(forward, replace(forward, status=status)).status, combined.status) == (
        "fixed",
        "float",
    )
    assert np.sqrt(combined.covariance_m2.trace()) >= 0.1


def test_both_directions_are_refused_for_a_live_source_before_it_is_opened(tmp_path):
    with pytest.raises(phasecal.InputError, match="needs files"):
        phasecal.solve_pair(f"serial://{tmp_path}/port", tmp_path / "base.obs", direction="both")


def test_epoch_without_gps_leaves_the_ionosphere_and_the_biases_alone():
    """The biases are counted from GPS, but the other systems' differences still hold them."""
    run = monte_carlo.draw_run(1062)  # five systems, a far base and a link that loses messages
    sky, engine = Simulation(run.scenario), Engine(EngineOptions(mode=run.mode, seed=run.seed))
    for _ in islice(solutions(sky, engine), 20):
        estimate = engine.detail and engine.detail.estimate
        assert not estimate or np.abs(estimate.state[estimate.equations.unknowns.own_air]).max() < 8


def test_troposphere_that_changes_within_the_hour_gives_no_wrong_fix():
    fixes = monte_carlo.examine(monte_carlo.draw_run(1255)).fixes  # static, at 33 km
    assert fixes.right > 0
    assert fixes.wrong == 0


def test_floats_from_before_the_noise_was_known_settle_no_bias():
    outcome = monte_carlo.examine(monte_carlo.draw_run(50522))  # a walk that starts under trees
    assert outcome.sigmas_off
    assert outcome.false_biases == []
