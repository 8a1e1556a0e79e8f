import json
from dataclasses import replace

import pytest

from phasecal.formats.rinex import write_observations
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK, Epoch, Station
from phasecal.gnss.signals import signal_id
from phasecal.gnss.time import SECOND_NS, from_iso
from phasecal.tools.text.inspection import inspection_text
from phasecal.workflows.inspect import inspect_source
from tests.support import phasecal, recording

START_NS = from_iso("2024-03-01T10:00")


def findings_of(path, **arguments):
    return inspect_source(path, **arguments)


def test_json_of_a_damaged_log_agrees_with_an_independent_count():
    done = phasecal("inspect", recording("streams/mixed/m8p_base_20181004.bin"), "--json")
    findings = json.loads(done.stdout)
    assert (findings["format"], sum(findings["frames"].values())) == (1, 9044)
    assert findings["dropped_bytes"] / 1_143_217 == pytest.approx(0.25, abs=0.02)
    assert findings["station"]["glonass_biases_m"]["R1C"] == pytest.approx(84.94)
    assert findings["epochs"] >= 321
    assert len(findings["ephemerides"]) >= 21  # as many as convbin finds
    assert "G01" in findings["satellites"]


@pytest.fixture
def troubled(tmp_path):
    """One satellite with a gap, a flagged slip, an unflagged one and a half cycle resolved."""

    def epoch(second):
        range_m = 2e7 + 700 * second
        phases = [range_m * hz / 299_792_458 for hz in (1575.42e6, 1227.6e6)]
        phases[0] += 5 * (second >= 8) + (second >= 12) + 0.5 * (second == 15)
        flags = {0: LOST_LOCK, 8: LOST_LOCK, 15: HALF_CYCLE_UNKNOWN}.get(second, 0)
        signals = [signal_id("G1C"), signal_id("G2W")]
        made = Epoch.from_columns(
            0, [7, 7], signals, range_m, phases, cn0_dbhz=[44, 30], flags=[flags, 0]
        )
        return replace(made, time_ns=START_NS + second * SECOND_NS)

    station = Station(receiver="LEICA GR50", glonass_biases_m={"R1C": -71.94})
    epochs = [epoch(second) for second in range(20) if second not in (3, 4, 5)]
    write_observations(path := tmp_path / "troubled.obs", [station, *epochs])
    return path


def test_gaps_and_slips_are_counted(troubled):
    findings = findings_of(troubled)
    assert [findings[key] for key in ("epochs", "interval_s", "gaps", "missing_epochs")] == [
        17,
        1,
        1,
        3,
    ]
    assert findings["longest_gaps"] == [{"after": "2024-03-01T10:00:02.000", "length_s": 4}]
    assert findings["signals"]["G1C"] == {
        "satellites": 1,
        "codes": 17,
        "phases": 17,
        "lost_locks": 1,
        "half_cycles_unknown": 1,
        "mean_cn0_dbhz": 44,
    }
    assert findings["unflagged_jumps"] == {"G07": 1}


def test_text_names_receiver_biases_and_damage(troubled):
    troubled.write_bytes(troubled.read_bytes()[:-30].replace(b"LEICA ", b"\x1b[31mL"))
    text = inspection_text(findings_of(troubled))
    for fact in ("LGR50", "R1C -71.94 m", "1 flagged, 1 unflagged", "missing 3 epochs", "cut"):
        assert fact in text
    assert "\x1b" not in text


def test_epochs_count_only_those_with_observations(troubled):
    assert findings_of(troubled, signals="E")["epochs"] == 0
    findings = findings_of(recording("rinex/amel0010.21g"))
    assert (findings["epochs"], findings["ephemerides"][:2]) == (0, ["R01", "R02"])
    assert "Epochs        none" in inspection_text(findings)
