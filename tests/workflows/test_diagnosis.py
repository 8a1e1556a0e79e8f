"""A real pair loses observations in one way at a time, and the account must name that way."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import phasecal
from phasecal.formats.rinex import write_navigation, write_observations
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import INCONSISTENT, Epoch
from phasecal.gnss.signals import GLONASS, GPS, band_id, signal_id, system_of
from phasecal.gnss.time import DAY_NS, SECOND_NS
from tests.support import case, is_right, recording


@cache
def nagoya(role):
    if role == "nav":
        return phasecal.load_navigation(*case("nagoya").nav).ephemerides()
    with phasecal.open_source(getattr(case("nagoya"), role), epochs=6) as source:
        return list(source)


def changed(role, change):
    records = nagoya(role)
    copies = [r.take(np.arange(len(r))) if isinstance(r, Epoch) else r for r in records]
    return [(change(r) or r) if isinstance(r, Epoch) and change else r for r in copies]


def engine_after(rover=None, base=None, nav=None, **options):
    ephemerides = filter(None, map(nav, nagoya("nav"))) if nav else nagoya("nav")
    chosen = phasecal.EngineOptions(base_xyz_m=tuple(case("nagoya").base_xyz), **options)
    engine = phasecal.Engine(chosen, Navigation(ephemerides))
    for of_rover, of_base in zip(changed("rover", rover), changed("base", base), strict=True):
        engine.feed("base", of_base)
        engine.feed("rover", of_rover)
    return engine


def without_phases(epoch):
    epoch.phase_cycles[:] = np.nan


def only_system(system):
    return lambda epoch: epoch.take(system_of(epoch.satellite) == system)


def half_on_another_code(epoch):
    epoch.signal[(epoch.band == band_id("E1")) & (epoch.satellite % 2 == 0)] = signal_id("E1X")


def test_sound_run_gets_no_advice():
    assert engine_after().diagnosis() == []


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({"nav": lambda each: each if system_of(each.satellite) != GLONASS else None},
         "GLONASS: unused, because there is no navigation data"),
        ({"nav": lambda each: each if each.satellite > 20 else None}, "GPS: [1-9]. % unused.*G05"),
        ({"rover": half_on_another_code}, "E1: .* the rover has them as E1. and the base as E1C"),
    ],
)  # fmt: skip
def test_loss_that_the_user_can_undo_is_told_in_one_line(faults, named):
    (line,) = engine_after(**faults).diagnosis()
    assert re.match(named, line)


@pytest.mark.parametrize(
    ("faults", "named"),
    [
        ({"mask_deg": 75.0}, "below the mask of 75 degrees"),
        ({"rover": without_phases}, "no phase at the rover"),
        ({"base": without_phases}, "no phase at the base"),
        ({"rover": only_system(GPS), "base": only_system(GLONASS)}, "tracked only by the rover"),
        ({"nav": lambda each: replace(each, health=63 if each.satellite > 7 else 0)}, "unhealthy"),
    ],
)
def test_run_without_a_solution_names_its_own_cause_and_no_other(faults, named):
    with pytest.raises(phasecal.NoResultError, match=named) as raised:
        engine_after(**faults).check_result()
    assert ("mask" in str(raised.value)) == ("mask_deg" in faults)


def test_bias_is_withdrawn_once_its_signal_proves_inconsistent():
    def found_out_late(epoch):
        if epoch.time_ns > nagoya("rover")[2].time_ns:
            epoch.flags[epoch.band == band_id("E1")] |= INCONSISTENT
            epoch.phase_cycles[epoch.band == band_id("E1")] = np.nan

    biases = {bias.label: bias for bias in engine_after(found_out_late).calibration().biases}
    assert (biases["E1-G1"].state, biases["E5-G5"].state) == ("unobservable", "converged")
    assert "contradict their labels" in biases["E1-G1"].reason


def test_run_with_few_fixes_says_why():
    (line,) = engine_after(signals="G1", mask_deg=25.0, mode="single-epoch").diagnosis()
    assert re.match(r"(no|few) fixes: .* below the mask of 25 degrees.* 6 satellites", line)


def test_base_that_begins_after_the_rover_is_refused_with_its_true_span(tmp_path):
    later = changed("base", lambda epoch: replace(epoch, time_ns=epoch.time_ns + DAY_NS))
    write_observations(tmp_path / "base", later)
    with pytest.raises(phasecal.NoResultError, match=r"25T08:20:00.000 to 2024-06-25T08:20:05"):
        list(
            phasecal.solve_pair(
                case("nagoya").rover, tmp_path / "base", nav=case("nagoya").nav, epochs=3
            )
        )


def test_base_in_utc_and_in_the_wrong_order_gives_right_fixes(tmp_path):
    station, *epochs = changed("base", lambda e: replace(e, time_ns=e.time_ns - 18 * SECOND_NS))
    write_observations(tmp_path / "base", [station, *epochs[3:], *epochs[:3]])
    pair = case("nagoya")
    rows = phasecal.solve_pair(
        pair.rover, tmp_path / "base", nav=pair.nav, base_xyz=pair.base_xyz, epochs=6
    )
    assert [row.status == "fixed" and is_right(row.xyz_m, pair.rover_xyz) for row in rows] == [
        True
    ] * 6


def test_inspect_keeps_the_account_of_one_receiver(tmp_path):
    write_navigation(
        tmp_path / "nav", [e for e in nagoya("nav") if system_of(e.satellite) != GLONASS]
    )
    findings = phasecal.inspect_source(case("nagoya").rover, nav=[tmp_path / "nav"], epochs=5)
    assert findings["account"]["R1"] == {"no_orbit": 1.0}
    assert findings["account"]["G1"]["usable"] > 0.9
    assert findings["advice"][0].startswith("GLONASS: unused")
    assert phasecal.inspect_source(case("nagoya").rover, epochs=5)["advice"] == []
    (advice,) = phasecal.inspect_source(recording("streams/ubx/config_ack_nak.ubx"))["advice"]
    assert "RXM-RAWX" in advice


@pytest.mark.parametrize(
    ("sp3", "named"),
    [
        ("esbjerg/GRG0MGXFIN_20201770000_01D_15M_ORB.SP3.gz", "BeiDou"),
        ("daejeon-1hz/igr21190.sp3.gz", "GPS, GLONASS, Galileo, BeiDou"),
    ],
)
def test_broadcast_orbits_serve_where_the_precise_ones_lack_a_system_or_the_day(sp3, named, caplog):
    pair = case("wettzell")
    options = {"nav": pair.nav, "base_xyz": pair.base_xyz, "epochs": 4}
    plain = list(phasecal.solve_pair(pair.rover, pair.base, **options))
    mixed = list(
        phasecal.solve_pair(pair.rover, pair.base, sp3=[recording(f"ppp/{sp3}")], **options)
    )
    assert [row.satellites for row in mixed] >= [row.satellites for row in plain]
    assert all(row.status == "fixed" and is_right(row.xyz_m, pair.rover_xyz) for row in mixed)
    assert [named in line for line in caplog.messages if "broadcast" in line] == [True]
