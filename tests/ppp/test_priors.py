from dataclasses import replace

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.gnss.corrections.troposphere import MeasuredWeather, Series, ZenithDelays
from phasecal.gnss.signals import GALILEO, LIGHT_SPEED_MPS, system_of
from phasecal.ppp.options import ClockPrior, Known, PositionPrior, PppPriors
from tests.ppp.sets import ESBJERG, ESBJERG_CODE, epochs_to_converge, lengthened, rms


def kinematic(signals="G", epochs=20, products=None, hold_s=0.0, **priors):
    records = ESBJERG.records(signals, 360, 360 + epochs)
    return ESBJERG.solve(
        records, products=products, mode="kinematic", hold_s=hold_s, priors=PppPriors(**priors)
    )


def test_a_position_prior_at_least_halves_the_time_to_converge():
    prior = PositionPrior(ESBJERG.truth_m, (0.05,) * 3)
    free, helped = (
        epochs_to_converge(ESBJERG.errors_m(kinematic(epochs=240, position=each)))
        for each in (None, prior)
    )
    assert helped < free / 2


@pytest.mark.parametrize("sigma_m", [(1e-4, 1e-4, np.inf), (np.inf, np.inf, 1e-4)])
def test_a_partial_prior_holds_its_directions_and_frees_the_others(sigma_m):
    errors_m = rms(ESBJERG.errors_m(kinematic(position=PositionPrior(ESBJERG.truth_m, sigma_m))))
    assert ((errors_m < 0.001) == np.isfinite(sigma_m)).all()


def test_a_position_prior_ends_when_told():
    prior = PositionPrior(ESBJERG.truth_m, (1e-4,) * 3, lasts_s=120)
    held = np.linalg.norm(ESBJERG.errors_m(kinematic(position=prior)), axis=1) < 0.0005
    assert np.flatnonzero(held).tolist() == [0, 1, 2, 3, 4]


def test_a_held_position_is_static_within_its_period_and_new_after_it():
    held = ESBJERG.errors_m(kinematic(hold_s=300))
    static = ESBJERG.errors_m(ESBJERG.solve(ESBJERG.records("G", 360, 380)))
    assert held[:10] == pytest.approx(static[:10], abs=1e-9)
    assert np.abs(held[10] - static[10]).max() > 0.005


def test_a_gps_position_seeds_a_beidou_run():
    gps = ESBJERG_CODE.solve(ESBJERG_CODE.records("G", 1260, 1500))[-1].solution
    seed = PppPriors(position=PositionPrior(tuple(gps.xyz_m), (0.05,) * 3, lasts_s=600))
    records = ESBJERG_CODE.records("C", 1560, 1620)
    alone, seeded = (
        rms(ESBJERG.errors_m(ESBJERG_CODE.solve(records, mode="kinematic", priors=each))[21:])
        for each in (PppPriors(), seed)
    )
    assert np.linalg.norm(seeded) < np.linalg.norm(alone) / 2


def test_priors_on_clock_bias_and_delay_pull_their_parameters():
    free = kinematic("G,E", 3)[0].estimate
    clock = ClockPrior(free.clock_m + 0.5, 0.001, 1e-4)
    bias = Known(free.biases_m[GALILEO] + 0.2, 1e-4)
    (first,) = kinematic(
        "G,E", 1, clock=clock, inter_system_bias={GALILEO: bias}, zenith_delay=Known(2.43, 1e-4)
    )
    assert first.zenith_delay_m == pytest.approx(2.43, abs=1e-3)
    assert first.estimate.biases_m[GALILEO] == pytest.approx(bias.value_m, abs=1e-3)
    assert first.estimate.clock_m == pytest.approx(clock.offset_m, abs=1e-3, rel=0)


@pytest.fixture(scope="module")
def hour():
    """An hour of GPS, and the receiver's clock from a static solution of four hours."""
    static = ESBJERG.solve(ESBJERG.records("G", 600, 1080), direction="both")
    clocks_m = np.array([each.estimate.clock_m for each in static[120:240]])
    return ESBJERG.records("G", 720, 840), clocks_m


def with_clock(hour, wanted_m, prior=None, **options):
    (station, *epochs), clocks_m = hour
    records = [station]
    for epoch, late_m in zip(epochs, wanted_m - clocks_m, strict=True):
        tagged = replace(epoch, time_ns=epoch.time_ns + round(1e9 * late_m / LIGHT_SPEED_MPS))
        records.append(lengthened(tagged, late_m, late_m))
    return ESBJERG.errors_m(
        ESBJERG.solve(records, mode="kinematic", priors=PppPriors(clock=prior), **options)
    )


def test_a_steady_clock_is_carried_from_epoch_to_epoch_and_steadies_the_height(hour):
    line_m = hour[1][0] + 0.3 * np.arange(120)
    free, carried = (
        with_clock(hour, line_m, each) for each in (None, ClockPrior(line_m[0], 0.01, 0.03))
    )
    assert rms(carried)[2] < rms(free)[2]
    assert np.std(np.diff(carried[60:, 2])) < 0.8 * np.std(np.diff(free[60:, 2]))
    both = with_clock(hour, line_m, ClockPrior(line_m[0], 0.01, 0.03), direction="both")
    assert rms(both)[2] < rms(carried)[2]


@pytest.mark.parametrize("fault", ["wander", "drift", "jump", "millisecond"])
def test_a_clock_that_leaves_its_stated_line_does_not_pull_the_position(hour, fault):
    epoch = np.arange(120)
    departure_m = {
        "wander": 0.5 * np.sin(epoch / 15),
        "drift": 0.005 * epoch,
        "jump": 2.0 * (epoch > 70),
        "millisecond": 299_792.458 * (epoch > 70),
    }[fault]
    clocks_m = hour[1][0] + departure_m
    free, carried = (
        with_clock(hour, clocks_m, each)[60:] for each in (None, ClockPrior(clocks_m[0], 0, 0.03))
    )
    assert np.linalg.norm(rms(carried)) < 1.1 * np.linalg.norm(rms(free))
    assert carried[11] - carried[10] == pytest.approx(free[11] - free[10], abs=0.003)


@pytest.mark.parametrize(("interval_s", "followed"), [(3600, True), (86_400, False)])
def test_the_inter_system_bias_may_step_only_between_its_intervals(interval_s, followed):
    station, *epochs = ESBJERG.records("G,E", 420, 481)  # the last is at 04:00
    epochs[-1] = lengthened(epochs[-1], *[0.5 * (system_of(epochs[-1].satellite) == GALILEO)] * 2)
    before, after = ESBJERG.solve([station, *epochs], isb_interval_s=interval_s)[-2:]
    step_m = after.estimate.biases_m[GALILEO] - before.estimate.biases_m[GALILEO]
    assert step_m == pytest.approx(0.5 * followed, abs=0.03)


def test_a_static_run_gives_up_a_prior_that_is_a_metre_wrong(caplog):
    wrong = PppPriors(position=PositionPrior(np.add(ESBJERG.truth_m, [0, 1, 0]), (0.002,) * 3))
    results = ESBJERG.solve(ESBJERG.records("G,E", 360, 440), priors=wrong)
    assert np.abs(ESBJERG.errors_m(results)[-1]).max() < 0.1
    assert "is not at --position" in caplog.text


def series(value):
    return Series(np.array([ESBJERG.records("G", 360, 361)[1].time_ns]), np.array([value]))


def test_a_troposphere_product_is_found_by_the_short_station_name(caplog):
    delays = ZenithDelays(series(2.5), series(0.001))
    known, other = (
        kinematic(epochs=1, products=replace(ESBJERG.products, zenith_delays=[{name: delays}]))[0]
        for name in ("esbc", "WTZR")
    )
    assert known.zenith_delay_m == pytest.approx(2.5, abs=0.001)
    assert abs(other.zenith_delay_m - 2.5) > 0.02
    assert "--tro holds no zenith delay of 'ESBC00DNK'" in caplog.text


def test_measured_pressure_sets_the_hydrostatic_delay():
    weather = MeasuredWeather(series(980.0), series(15.0), series(60.0), None)
    result = kinematic(epochs=1, products=replace(ESBJERG.products, weather=[weather]))[0]
    assert result.modelled.dry_m == pytest.approx(2.2291, abs=1e-4)  # Xu's eq. 3.2 at 55.49° N


def test_priors_that_the_ranges_contradict_are_refused():
    with pytest.raises(InputError, match="--position is 10"):
        kinematic(position=PositionPrior(np.add(ESBJERG.truth_m, [0, 1005, 0]), (0.05,) * 3))
    with pytest.raises(InputError, match="--clock is 480"):
        kinematic(clock=ClockPrior(0.0, 0.0, 1.0))
