"""Real data with known motion and known faults put in."""

from dataclasses import replace

import numpy as np
import pytest

from phasecal.gnss.signals import GLONASS, LIGHT_SPEED_MPS
from phasecal.ppp.options import PppOptions
from phasecal.ppp.processor import Processor
from phasecal.ppp.velocity import displacements
from tests.ppp.sets import ESBJERG, lengthened, rms, with_noise

FAULT = 150


@pytest.fixture(scope="module")
def records():
    return ESBJERG.records("G,E", 360, 560)


@pytest.fixture(scope="module")
def clean(records):
    return ESBJERG.solve(records, mode="kinematic")


@pytest.fixture(scope="module")
def highest(clean):
    ranges = clean[FAULT].modelled.ranges
    return ranges.satellite[np.argmin(ranges.phase_variance_m2 + (ranges.satellite > 99))]


def altered(records, change, stop=None):
    station, *epochs = records
    epochs[FAULT:stop] = map(change, epochs[FAULT:stop])
    return [station, *epochs]


def departure_m(results, clean):
    return np.abs(ESBJERG.errors_m(results) - ESBJERG.errors_m(clean))[FAULT - 1 :].max()


def steps_m(results):
    return np.array([step.displacement_m for step in displacements(results)])


def test_motion_is_followed_by_position_and_by_velocity(records, clean):
    angle = np.arange(200) / 7
    path_m = np.column_stack([3 * np.sin(angle), 2 * np.cos(angle), np.sin(3 * angle)])
    results = ESBJERG.solve(
        [records[0], *map(ESBJERG.moved, records[1:], path_m)], mode="kinematic"
    )
    assert ESBJERG.errors_m(results) - ESBJERG.errors_m(clean) == pytest.approx(path_m, abs=0.002)
    assert steps_m(results) - steps_m(clean) == pytest.approx(np.diff(path_m, axis=0), abs=0.002)


@pytest.mark.parametrize("cycles", [(1, 0), (1, 1), (5, 4), (9, 7), (77, 60), (-3000, 12)])
def test_a_slip_without_a_flag_harms_neither_position_nor_velocity(records, clean, highest, cycles):
    def slip(epoch):
        jump = np.select([epoch.band == 1, epoch.band == 2], cycles) * (epoch.satellite == highest)
        return replace(epoch, phase_cycles=epoch.phase_cycles + jump)

    results = ESBJERG.solve(altered(records, slip), mode="kinematic")
    assert departure_m(results, clean) < 0.02
    assert np.abs(steps_m(results) - steps_m(clean)).max() < 0.01
    assert list(displacements(results))[FAULT - 1].slips == 1


@pytest.mark.parametrize(("code_m", "phase_m"), [(0, 0.3), (25, 0), (3000, 0), (3e5, 3e5)])
@pytest.mark.parametrize("stop", [FAULT + 1, None])
def test_one_faulty_satellite_is_shut_out(records, clean, highest, code_m, phase_m, stop):
    def fault(epoch):
        return lengthened(epoch, *np.outer([code_m, phase_m], epoch.satellite == highest))

    assert departure_m(ESBJERG.solve(altered(records, fault, stop), mode="kinematic"), clean) < 0.03


def test_without_robust_weights_the_same_fault_spoils_the_position(records, clean, highest):
    faulty = altered(
        records, lambda epoch: lengthened(epoch, 0, 0.3 * (epoch.satellite == highest))
    )
    assert departure_m(ESBJERG.solve(faulty, mode="kinematic", robust=False), clean) > 0.1


@pytest.mark.parametrize("phase_too", [False, True])
def test_a_millisecond_jump_of_the_clock_costs_no_ambiguity(records, clean, phase_too):
    def jump(epoch):
        late = replace(epoch, time_ns=epoch.time_ns + 1_000_000)
        return lengthened(late, LIGHT_SPEED_MPS / 1000, phase_too * LIGHT_SPEED_MPS / 1000)

    assert departure_m(ESBJERG.solve(altered(records, jump), mode="kinematic"), clean) < 0.001


@pytest.mark.parametrize("gap", [0, 30])
def test_a_static_run_notices_a_moved_antenna_and_follows_it(gap, caplog):
    shift_m = np.array([0.3, -0.2, 0.1]) * (1 if gap == 0 else 4)
    records = altered(ESBJERG.records("G,E", 360, 720), lambda epoch: ESBJERG.moved(epoch, shift_m))
    del records[FAULT + 1 : FAULT + 1 + gap]
    assert ESBJERG.errors_m(ESBJERG.solve(records))[-1] == pytest.approx(shift_m, abs=0.04)
    assert "the antenna has moved" in caplog.text


def test_the_adaptive_factor_follows_a_shift_too_small_to_restart_the_position(records, caplog):
    shift_m = np.array([0.06, 0.06, 0.0])
    shifted = altered(records, lambda epoch: ESBJERG.moved(epoch, shift_m))[: FAULT + 11]
    moved_m = np.subtract(*ESBJERG.errors_m(ESBJERG.solve(shifted))[[-1, FAULT - 1]])
    assert moved_m == pytest.approx(shift_m, abs=0.01)
    assert "has moved" not in caplog.text


def test_posterior_weights_trust_a_system_less_the_worse_it_does_alone(records):
    """Eq. 6.33 makes the weight of the worse system its partner's sigma over its own."""
    alone = [ESBJERG.solve(ESBJERG.records(each, 360, 361))[0].estimate for each in "GE"]
    normals = [np.linalg.inv(each.covariance_m2[:4, :4]) for each in alone]
    sigmas = np.sqrt([each.covariance_m2[:4, :4].trace() for each in alone])
    weighted = np.linalg.inv(np.tensordot(sigmas.min() / sigmas, normals, 1))[:3, :3].trace()
    plain = np.linalg.inv(sum(normals))[:3, :3].trace()
    posterior, helmert = (
        ESBJERG.solve(records[:2], weights=name)[0].estimate.covariance_m2[:3, :3].trace()
        for name in ("posterior", "helmert")
    )
    assert 1.02 < posterior / helmert < weighted / plain


@pytest.mark.parametrize("start", [360, 1080, 1800])
def test_adaptive_weights_beat_equal_ones_when_a_system_is_noisy(start):
    noisy = with_noise(
        ESBJERG.records("G,R,E", start, start + 300), GLONASS, phase_m=0.02, code_m=2.0
    )
    equal, posterior, helmert = (
        np.linalg.norm(
            rms(ESBJERG.errors_m(ESBJERG.solve(noisy, mode="kinematic", weights=name))[100:])
        )
        for name in ("equal", "posterior", "helmert")
    )
    assert max(posterior, helmert) < equal


def test_epoch_by_epoch_gives_the_same_as_in_blocks(records, clean):
    live = Processor(ESBJERG.products, PppOptions(mode="kinematic")).run(records[:21], 1)
    assert ESBJERG.errors_m(live) == pytest.approx(ESBJERG.errors_m(clean[:20]), abs=1e-5)


def test_clocks_that_jump_between_daily_products_barely_move_the_position(records, monkeypatch):
    # The recordings hold one day of clocks, so a day is made to end at the fault.
    monkeypatch.setattr("phasecal.ppp.filter.DAY_NS", records[1 + FAULT].time_ns)
    jumps_m = np.random.default_rng(0).normal(0, 0.05, 700)
    jumped = altered(records, lambda epoch: lengthened(epoch, *[jumps_m[epoch.satellite]] * 2))
    results = ESBJERG.solve(jumped)
    assert all(each.estimate.fit.weight.all() for each in results[FAULT:])
    assert departure_m(results, ESBJERG.solve(records)) < 0.005
