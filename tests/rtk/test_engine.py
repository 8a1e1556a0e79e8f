"""The engine on simulated receivers, where the truth of every epoch is known."""

from dataclasses import replace

import numpy as np
import pytest

from phasecal.errors import InputError, NoResultError
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import LIGHT_SPEED_MPS, frequency_hz, satellite_name
from phasecal.gnss.time import DAY_NS
from phasecal.rtk.engine import Engine
from phasecal.rtk.observations.pairing import interleave
from phasecal.rtk.options import EngineOptions
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.scoring import FixCount, solutions

MIXED = {"ifb_rate_m": 0.041, "fractional_isb": {"E1": 0.37, "C2": -0.2, "R1": 0.15}}


def simulation(rover=None, **keys):
    keys = {"epochs": 40, "signals": "G1,G2,R1,R2,E1"} | keys
    return Simulation(Scenario().changed(rover=MIXED | (rover or {}), **keys))


def altered(records, alter):
    index = -1
    for record in records:
        index += isinstance(record, Epoch)
        yield alter(index, record) if isinstance(record, Epoch) else record


def run(sky, rover=lambda _, epoch: epoch, base=lambda _, epoch: epoch, **options):
    """Return the engine, the fix count and each epoch's solution and detail."""
    engine = Engine(EngineOptions(**options), Navigation(sky.navigation_records))
    fixes, steps = FixCount(), []
    for role, record in interleave(
        altered(sky.records("rover"), rover), altered(sky.records("base"), base)
    ):
        if solution := engine.feed(role, record):
            fixes.count(solution, sky.truth.rover_at(solution.time_ns))
            steps.append((solution, engine.detail))
    return engine, fixes, steps


def high_satellites(system):
    elevations_deg = simulation().elevations_deg(0)
    return sorted((name for name in elevations_deg if name[0] == system), key=elevations_deg.get)[
        ::-1
    ]


def slipped(detail):
    differences = detail.differences
    return {
        satellite_name(each) for each in differences.satellite[differences.flags & LOST_LOCK > 0]
    }


def assert_calibrated(engine, sky):
    assert engine.biases()
    for bias in engine.biases():
        assert bias.state == "converged"
        assert abs(sky.truth.error(bias)) < (0.0015 if bias.kind == "ifb_rate" else 0.04)


@pytest.mark.parametrize("mode", ["kinematic", "single-epoch", "static"])
def test_driving_rover_is_fixed_and_calibrated_in_every_mode(mode):
    sky = simulation({"circle_radius_m": 200, "circle_period_s": 40})
    engine, fixes, _ = run(sky, mode=mode)
    assert (fixes.right, fixes.wrong) == (40, 0)
    assert_calibrated(engine, sky)


def test_static_mode_averages_the_noise_down():
    sky = simulation(interval_s=30, epochs=60)

    def late_error_m(mode):
        late = [solution.xyz_m for solution, _ in run(sky, mode=mode)[2][40:]]
        return np.sqrt(np.mean((np.array(late) - sky.truth.rover_xyz_m) ** 2))

    assert late_error_m("static") < 0.6 * late_error_m("kinematic")


def test_twenty_kilometres_of_atmosphere_are_allowed_for():
    fixes, squares = FixCount(), []
    for seed in range(8):
        rover = {"offset_enu_m": [14_000, 14_000, 150]}
        sky = simulation(rover, signals="G1,G2,R1,R2,E1,E7", interval_s=15, seed=seed)
        _, counted, steps = run(sky)
        fixes += counted
        for solution, _ in steps:
            error_m = solution.xyz_m - sky.truth.rover_xyz_m
            squares.append(error_m @ np.linalg.solve(solution.covariance_m2, error_m) / 3)
    assert fixes.wrong == 0
    assert fixes.rate > 0.6
    assert 0.5 < np.mean(squares) < 1.5  # the stated covariance is honest


@pytest.mark.parametrize("mm_per_km", [0.3, 4.0])
def test_size_of_the_ionosphere_is_learnt_within_minutes(mm_per_km):
    rover, air = {"offset_enu_m": [30_000, 0, 0]}, {"ionosphere_ppm": mm_per_km}
    sky = simulation(rover, atmosphere=air, signals="G1,G2,E1,E7", interval_s=30, epochs=16)
    assert 0.5 < np.sqrt(run(sky)[0].weights.own_ionosphere.value) / mm_per_km < 2


def test_slow_base_and_shifted_tags_are_paired():
    sky = simulation({"tag_offset_s": 0.009}, base={"interval_s": 10}, epochs=41)
    _, fixes, steps = run(sky)
    assert (fixes.right, fixes.wrong) == (41, 0)
    assert max(abs(solution.age_s) for solution, _ in steps) == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize(("cycles", "signals"), [(1, ["G1"]), (0.5, ["G2"]), (1, []), (-1000, [])])
def test_unflagged_slip_costs_only_its_own_satellite(cycles, signals):
    victim = high_satellites("G")[0]
    slip = {"at_s": 20, "satellites": [victim], "signals": signals, "cycles": cycles}
    _, fixes, steps = run(simulation({"slips": [slip]}))
    assert [slipped(detail) for _, detail in steps[19:21]] == [set(), {victim}]
    assert (fixes.right, fixes.wrong) == (40, 0)


def test_geometry_free_test_finds_what_four_satellites_hide():
    four = high_satellites("G")[:4]
    slip = {"at_s": 5, "satellites": four[:1], "signals": ["G2"]}
    _, _, steps = run(simulation({"slips": [slip]}, satellites=four, signals="G1,G2", epochs=7))
    assert four[0] in slipped(steps[5][1])


def test_loss_of_lock_in_an_unused_base_epoch_is_remembered():
    victim = high_satellites("E")[0]
    flag_only = {"at_s": 13, "satellites": [victim], "cycles": 0, "flagged": True}
    sky = simulation({"interval_s": 5}, base={"slips": [flag_only]})
    assert [slipped(detail) for _, detail in run(sky)[2][2:4]] == [set(), {victim}]


def test_code_outliers_and_a_phase_stuck_half_a_cycle_off_are_left_out():
    first, second, third = (int(name[1:]) for name in high_satellites("G")[:3])

    def spoil(index, epoch):
        code_m = (
            epoch.code_m
            + 30 * (epoch.satellite == first)
            + 900 * (epoch.satellite == second) * (index > 9)
        )
        return replace(
            epoch, code_m=code_m, phase_cycles=epoch.phase_cycles + 0.5 * (epoch.satellite == third)
        )

    sky = simulation()
    engine, fixes, steps = run(sky, spoil)
    detail = steps[-1][1]
    assert fixes.wrong == 0
    assert fixes.rate >= 0.9
    assert not detail.fixed[detail.differences.satellite == third].any()
    assert_calibrated(engine, sky)


def test_millisecond_jump_of_the_codes_alone_keeps_the_ifb_rate():
    def slipping_phase(index, epoch):  # the clock jumped, and the phases ran on
        cycles = frequency_hz(epoch.band, epoch.channel) * 1e-3 * (index >= 20)
        return replace(epoch, phase_cycles=epoch.phase_cycles - cycles)

    sky = simulation()
    engine, fixes, _ = run(sky, slipping_phase)
    assert (fixes.right, fixes.wrong) == (40, 0)
    assert {event.what for event in engine.calibration().events} == {"converged"}
    assert_calibrated(engine, sky)


def test_without_calibration_glonass_stays_float_and_systems_apart():
    _, with_all, steps = run(simulation())
    engine, fixes, plain = run(simulation(), calibrate=False)
    detail = plain[-1][1]
    glonass = detail.differences.satellite // 100 == 1
    assert engine.biases() == ()
    assert fixes.right == with_all.right
    assert not detail.fixed[glonass].any()
    assert plain[-1][0].fixed_ambiguities == np.count_nonzero(~glonass) - 3
    assert steps[-1][0].fixed_ambiguities > len(glonass) - 5
    assert run(simulation(), inter_system=False)[2][-1][0].fixed_ambiguities == len(glonass) - 5


def test_biases_between_frequencies_and_of_the_codes_are_measured():
    codes = {"code_isb_m": {"R1": -16.3, "C2": 2.5}, "code_ifb_m": 0.2}
    sky = simulation(codes, signals="G1,R1,E1,C2", interval_s=30)
    engine, fixes, _ = run(sky, cross_frequency=True)
    assert fixes.wrong == 0
    assert_calibrated(engine, sky)
    by_label = {bias.label: bias for bias in engine.biases()}
    assert by_label["C2-G1"].approximate_isb_m == pytest.approx(2.5, abs=0.3)
    assert by_label["R1-G1"].approximate_isb_m == pytest.approx(-16.3, abs=0.6)
    table = [
        (b.channel, b.value_m) for b in engine.calibration().code_biases if b.channel is not None
    ]
    assert np.polyfit(*zip(*table, strict=True), 1)[0] == pytest.approx(0.2, abs=0.06)


def test_calibration_between_frequencies_is_used_without_being_asked_for():
    sky = simulation(signals="G1,R1,C2", epochs=10)
    saved = run(sky, cross_frequency=True)[0].calibration()
    engine = Engine(navigation=Navigation(sky.navigation_records), calibration=saved)
    *_, last = solutions(sky, engine)
    assert last.fixed_ambiguities == last.satellites - 1


def test_restart_with_new_biases_is_never_reported_with_the_old():
    step = {"at_s": 20, "flagged": True, "ifb_rate_m": -0.03, "fractional_isb": {"E1": 0.25}}
    sky = simulation({"steps": [step]})
    engine = Engine(navigation=Navigation(sky.navigation_records))
    for role, record in interleave(sky.records("rover"), sky.records("base")):
        if solution := engine.feed(role, record):
            for bias in (each for each in engine.biases() if each.state == "converged"):
                limit = 0.004 if bias.kind == "ifb_rate" else 0.1
                assert abs(sky.truth.error(bias, solution.time_ns)) < limit
    assert {e.label for e in engine.calibration().events if e.what == "stepped"} == {
        "R1",
        "R2",
        "E1-G1",
    }


def test_same_seed_gives_the_same_biases_and_another_seed_agrees():
    first, again, other = (
        run(simulation(epochs=15), seed=seed, likelihood="ratio")[0].biases() for seed in (1, 1, 2)
    )
    assert first == again != other
    assert first[0].value == pytest.approx(other[0].value, abs=0.002)


def test_absurd_observations_never_give_a_fix():
    random = np.random.default_rng(0)

    def garble(index, epoch):
        noise = random.normal(size=(2, len(epoch))) * 10.0 ** (index % 12)
        return replace(
            epoch, code_m=epoch.code_m + noise[0], phase_cycles=epoch.phase_cycles + noise[1]
        )

    engine, fixes, _ = run(simulation(), garble)
    assert fixes.unfixed == 40
    assert all(bias.state != "converged" for bias in engine.biases())


def test_glonass_alone_finds_unlike_rates_on_its_two_bands():
    def on_l2(_, epoch):
        per_m = epoch.channel * frequency_hz(epoch.band, epoch.channel) / LIGHT_SPEED_MPS
        return replace(epoch, phase_cycles=epoch.phase_cycles - 0.06 * per_m * (epoch.band == 12))

    engine, fixes, _ = run(simulation(signals="R1,R2", interval_s=30), on_l2, mode="static")
    assert fixes.wrong == 0
    assert [bias.state for bias in engine.biases()] == ["converged"] * 2
    assert [bias.value for bias in engine.biases()] == pytest.approx([0.041, -0.019], abs=0.0015)


def test_base_that_declares_a_new_position_moves_the_rover_unless_one_was_given(caplog):
    sky = simulation(epochs=4)
    station, *base = sky.records("base")
    shifted = replace(station, marker_xyz_m=tuple(np.add(station.marker_xyz_m, (3, 0, 0))))
    for given_m, expected_m, notice in ((None, 3, "afresh"), (sky.truth.base_xyz_m, 0, "is kept")):
        engine = Engine(EngineOptions(base_xyz_m=given_m), Navigation(sky.navigation_records))
        for index, pair in enumerate(zip(list(sky.records("rover"))[1:], base, strict=True)):
            engine.feed("base", station if index < 2 else shifted)
            last = engine.step(*pair)
        assert last.status == "fixed"
        assert last.xyz_m - sky.truth.rover_xyz_m == pytest.approx([expected_m, 0, 0], abs=0.02)
        assert notice in caplog.messages[-1]


def test_misspelt_role_is_refused():
    with pytest.raises(InputError, match="'rover' or 'base'"):
        Engine().feed("Rover", next(simulation().records("rover")))


def test_base_of_another_day_is_explained():
    engine, _, steps = run(
        simulation(epochs=3), base=lambda _, e: replace(e, time_ns=e.time_ns + DAY_NS)
    )
    assert {solution.status for solution, _ in steps} == {"single"}
    with pytest.raises(NoResultError, match=r"no common epochs.*2024-05-08.*2024-05-09"):
        engine.check_result()


def test_missing_ephemerides_are_explained():
    sky, engine = simulation(epochs=3), Engine()
    for role, record in interleave(sky.records("rover"), sky.records("base")):
        engine.feed(role, record)
    with pytest.raises(InputError, match="no ephemerides for 2024-05-08"):
        engine.check_result()


def test_base_without_a_position_is_explained():
    engine, _, _ = run(simulation(epochs=3, base={"declares_position": False}))
    with pytest.raises(InputError, match="declares no position"):
        engine.check_result()


def test_base_position_far_from_its_ranges_is_refused():
    with pytest.raises(InputError, match=r"declared base position is (49|50)\d m from"):
        run(simulation(base={"declared_error_enu_m": [300, 400, 0]}))
