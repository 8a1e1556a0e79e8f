"""Virtual receivers through the production path: port, detection, configuration, caster, engine.

Each solution releases the next epoch, so the pace is the machine's. Where an epoch gives no
solution, the simulator's own clock moves on.
"""

import base64
import subprocess
import sys
import time
from collections import Counter
from dataclasses import dataclass, field

import pytest

from phasecal.errors import InputError
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.signals import GLONASS, satellite_id
from phasecal.gnss.time import SECOND_NS, from_iso, to_iso
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.running.pair_run import PairRun
from tests.support import count_fixes, is_right, phasecal, read_rows

YEAR_S = 365 * 86_400
GPS_ORIGIN_UNIX_S = 315_964_800


@dataclass
class Outcome:
    rig: object
    solutions: dict = field(default_factory=dict)  # by second of the scenario
    epochs: dict = field(default_factory=lambda: {"rover": {}, "base": {}})
    stations: list = field(default_factory=list)  # of the base
    fixed_satellites: dict = field(default_factory=dict)
    engine: object = None
    error: Exception | None = None

    def second(self, record):
        return round((record.time_ns - self.rig.scenario.start_ns) / SECOND_NS)

    def observe(self, role, record, solution):
        if isinstance(record, Epoch):
            self.epochs[role][self.second(record)] = record
        elif isinstance(record, Station) and role == "base":
            self.stations.append(record)
        if solution is not None:
            self.solutions[self.second(solution)] = solution
            if (detail := self.engine.detail) is not None:
                fixed = detail.differences.satellite[detail.fixed]
                self.fixed_satellites[self.second(solution)] = set(fixed.tolist())

    def statuses(self, start_s=0, end_s=10**9):
        return Counter(s.status for at, s in self.solutions.items() if start_s <= at < end_s)

    def assert_fixed(self, start_s, end_s):
        assert self.statuses(start_s, end_s) == {"fixed": end_s - start_s}

    def assert_glonass_fixed(self, start_s, end_s):
        for second in range(start_s, end_s):
            assert GLONASS in {each // 100 for each in self.fixed_satellites[second]}, second

    def assert_calibrated(self):
        end_ns = self.solutions[max(self.solutions)].time_ns
        biases, truth = {bias.label: bias for bias in self.engine.biases()}, self.rig.truth
        assert biases["R1"].state == biases["E1-G1"].state == "converged"
        assert biases["R1"].value == pytest.approx(truth.ifb_rate_m(end_ns), abs=0.002)
        expected = truth.fractional_isb("E1", "G1", end_ns)
        assert biases["E1-G1"].value == pytest.approx(expected, abs=0.05)


@pytest.fixture
def start(virtual_receivers, monkeypatch):
    """Start a scenario, with a host clock that is years from its date unless told otherwise."""

    def start(name, clock_error_s=2.6 * YEAR_S, **keys):
        rig = virtual_receivers(name, speed=2, patience_s=120, **keys)
        unix_s = GPS_ORIGIN_UNIX_S + rig.scenario.start_ns / SECOND_NS + clock_error_s
        monkeypatch.setattr(time, "time", lambda: unix_s + time.monotonic() - started_s)
        return rig

    started_s = time.monotonic()
    return start


def solve(rig, base=None, hurry=lambda second: True, may_fail=False, **pair):
    """Run to the scenario's end, and check that no fix was wrong."""
    scenario, outcome = rig.scenario, Outcome(rig)
    end = to_iso(scenario.start_ns + (scenario.epochs - 2) * SECOND_NS)
    job = PairJob(rig.rover.address, base or rig.caster.address, end=end, **pair)
    try:
        with PairRun(job) as run:
            outcome.engine = run.engine
            run.sources.feed.patience_s = 120  # a live run would wait for ever for a closed port
            run.add_listener(outcome.observe)
            for solution in run:
                if hurry(second := outcome.second(solution)):
                    rig.advance_to(second + 1)
    except InputError as error:
        if not may_fail:
            raise
        outcome.error = error
    wrong = [
        second
        for second, solution in outcome.solutions.items()
        if solution.status == "fixed" and not is_right(solution.xyz_m, rig.truth.rover_xyz_m)
    ]
    assert wrong == []
    return outcome


@pytest.mark.parametrize(
    ("stream", "name", "command"),
    [
        ({"format": "ubx", "generation": 8}, "u-blox", b"\xb5\x62\x06\x01"),
        ({"format": "ubx", "generation": 9}, "u-blox", b"\xb5\x62\x06\x8a"),
        ({"format": "sbf"}, "SEPT", b"setSBFOutput"),
        ({"format": "trimble"}, "TRIMBLE", b"\x02\x00\x64"),
    ],
    ids=["u-blox 8", "u-blox 9", "Septentrio", "Trimble"],
)
def test_silent_receiver_is_detected_configured_calibrated_and_fixed(start, stream, name, command):
    # The base sends no ephemerides, so they too must come through the rover's configuration.
    base = {"stream": {"navigation_from_s": float("inf")}}
    rig = start("mixed-pair", epochs=40, rover={"stream": stream}, base=base)
    assert not rig.rover.device.streaming
    outcome = solve(rig)
    assert any(each.startswith(command) for each in rig.rover.device.commands)
    assert outcome.engine.calibration().rover.receiver.startswith(name)
    assert sorted(outcome.solutions) == list(range(39))
    outcome.assert_fixed(5, 39)
    outcome.assert_calibrated()
    outcome.assert_glonass_fixed(10, 39)


@pytest.mark.parametrize(("rover", "base"), [("trimble", "ubx"), ("ubx", "sbf")])
def test_two_makes_on_tcp_ports_fix_without_a_caster(start, rover, base):
    streams = {"rover": {"stream": {"format": rover}}, "base": {"stream": {"format": base}}}
    rig = start("mixed-pair", epochs=30, tcp=True, **streams)
    outcome = solve(rig, rig.base.address)
    outcome.assert_fixed(5, 29)
    outcome.assert_calibrated()


@pytest.mark.parametrize("format", ["ubx", "sbf", "trimble"])
def test_receiver_without_raw_output_is_reported(start, format):
    rig = start(None, rover={"stream": {"format": format, "raw_output": False}})
    with pytest.raises(InputError, match=r"refused.*raw output"):
        solve(rig)


def test_simulate_serves_what_solve_fixes(tmp_path):
    options = ["--serial", "--format", "sbf", "--ifb-rate", "0.02", "--speed", "20"]
    command = [sys.executable, "-m", "phasecal", "simulate", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            served = dict(server.stdout.readline().split() for _ in range(3))
            output = tmp_path / "out.csv"
            phasecal("solve", served["rover"], served["caster"], "--epochs", 40, "-o", output)
        finally:
            server.terminate()
    assert server.returncode == 0
    right, wrong = count_fixes(read_rows(output), Simulation(Scenario()).truth.rover_xyz_m)
    assert (right >= 35, wrong) == (True, 0)


def test_rising_satellites_join_the_fix_without_breaking_it(start):
    outcome = solve(start("faults/satellite-rises"))
    outcome.assert_fixed(5, 59)
    risen = {satellite_id(name) for name in ("G03", "R21", "E21")}
    assert not risen & outcome.fixed_satellites[24]
    assert risen <= outcome.fixed_satellites[58]


def test_half_cycle_toggles_keep_the_fix(start):
    outcome = solve(start("faults/half-cycle-toggles"))
    assert (outcome.epochs["rover"][27].flags & HALF_CYCLE_UNKNOWN).any()
    outcome.assert_fixed(5, 59)
    assert satellite_id("G03") in outcome.fixed_satellites[58]


def test_l2w_base_and_l2l_rover_fix_on_l2(start):
    outcome = solve(start("faults/l2w-against-l2l"))
    outcome.assert_fixed(5, 59)
    detail = outcome.engine.detail
    assert detail.fixed[detail.differences.band == 2].sum() >= 5


def test_glonass_joins_once_msm4_has_its_channels(start):
    outcome = solve(start("faults/msm4-before-channels"))
    outcome.assert_fixed(5, 59)
    outcome.assert_calibrated()
    outcome.assert_glonass_fixed(30, 59)


@pytest.mark.parametrize(
    ("name", "declared_m"),
    [("absent", {}), ("sparse", {"R2C": -71.2}), ("wrong", {"R1C": 19.06, "R2C": 19.06})],
)
def test_ifb_rate_is_found_whatever_1230_says(start, name, declared_m):
    outcome = solve(start(f"faults/1230-{name}"))
    assert outcome.stations[-1].glonass_biases_m == pytest.approx(declared_m)
    outcome.assert_fixed(5, 59)
    outcome.assert_calibrated()


def test_antenna_height_of_1006_is_applied_once(start):
    outcome = solve(start("faults/antenna-height"))
    assert outcome.stations[-1].antenna_offset_enu_m == pytest.approx((0, 0, 1.832))
    outcome.assert_fixed(5, 59)


def test_another_base_is_reported_and_calibrated_afresh(start, caplog):
    outcome = solve(start("faults/base-switches"))
    assert "base is now another" in caplog.text
    outcome.assert_fixed(5, 25)
    outcome.assert_fixed(35, 59)
    outcome.assert_calibrated()


def test_base_kilometres_off_is_refused_until_its_position_is_given(start):
    outcome = solve(start("faults/base-kilometres-off"), may_fail=True)
    assert "--base-xyz" in str(outcome.error)
    assert not outcome.statuses()["fixed"]
    rig = start("faults/base-kilometres-off", epochs=20)
    solve(rig, base_xyz=",".join(map(str, rig.truth.base_xyz_m))).assert_fixed(5, 19)


def test_late_corrections_never_hold_the_rover_up_and_expire(start, caplog):
    outcome = solve(start("faults/corrections-fall-behind"))
    assert sorted(outcome.solutions) == list(range(79))
    outcome.assert_fixed(5, 20)
    assert outcome.solutions[40].age_s >= 20
    assert outcome.statuses(55) == {"single": 24}
    assert "correction" in caplog.text


@pytest.mark.parametrize("format", ["ubx", "sbf", "trimble", "rtcm3"])
def test_fix_holds_across_the_week_rollover(start, format):
    outcome = solve(start("faults/week-rollover", format=format))
    assert outcome.solutions[30].time_ns == from_iso("2019-04-07")
    outcome.assert_fixed(5, 59)
    assert {satellite // 100 for satellite in outcome.fixed_satellites[58]} == set(range(5))


@pytest.mark.parametrize("format", ["ubx", "rtcm3"])
def test_glonass_stays_fixed_across_its_midnight(start, format):
    outcome = solve(start("faults/glonass-day-rollover", format=format))
    outcome.assert_fixed(5, 59)
    outcome.assert_glonass_fixed(10, 59)


@pytest.mark.parametrize(
    ("format", "error_s"), [("rtcm3", -YEAR_S), ("rtcm3", YEAR_S), ("ubx", YEAR_S)]
)
def test_streams_overrule_a_host_clock_that_is_a_year_off(start, format, error_s):
    rig = start("faults/host-clock-off", format=format, clock_error_s=error_s)
    outcome = solve(rig)
    outcome.assert_fixed(5, 59)
    outcome.assert_glonass_fixed(10, 59)


@pytest.mark.parametrize("format", ["ubx", "sbf", "trimble"])
def test_unplugged_rover_is_reported_configured_again_and_fixes(start, caplog, format):
    outcome = solve(start("faults/port-returns", format=format))
    assert "reconnecting" in caplog.text
    assert not outcome.statuses(20, 24)
    outcome.assert_fixed(5, 19)
    outcome.assert_fixed(27, 59)


def test_silent_caster_is_reported_and_fixing_resumes(start, caplog):
    # The client counts silence in real seconds, so this one stretch cannot be hurried.
    outcome = solve(
        start("faults/caster-silent"),
        hurry=lambda second: second < 15 or "silent" in caplog.text,
        max_age=10,
    )
    assert "silent" in caplog.text
    assert sorted(outcome.solutions) == list(range(89))
    assert outcome.statuses(26, 60) == {"single": 34}
    outcome.assert_fixed(65, 89)


def test_wrong_password_is_refused_at_once_and_never_shown(start, caplog):
    rig = start("faults/caster-refuses")
    wrong = rig.caster.address.replace("sesame", "barley")
    outcome = solve(rig, wrong, may_fail=True)
    assert "password" in str(outcome.error)
    assert not outcome.solutions
    for secret in ("barley", base64.b64encode(b"user:open barley").decode()):
        assert secret not in f"{outcome.error} {caplog.text}"


def test_password_refused_in_mid_run_ends_it_with_the_reason(start):
    outcome = solve(start("faults/caster-refuses"), hurry=lambda second: second < 20, may_fail=True)
    outcome.assert_fixed(5, 20)
    assert "password" in str(outcome.error)


@pytest.mark.parametrize("format", ["ubx", "sbf", "trimble", "rtcm3"])
def test_damaged_lost_and_split_bytes_cost_only_epochs(start, format):
    outcome = solve(start("faults/noisy-links", format=format))
    base_rows = [len(outcome.epochs["base"].get(second, ())) for second in range(5, 40)]
    assert min(base_rows) < base_rows[0]
    assert outcome.statuses(10, 40)["fixed"] >= 15
    outcome.assert_fixed(43, 59)
