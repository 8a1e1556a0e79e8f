import pytest
from pysbf2 import SBFMessage
from pyubx2 import GET, UBXMessage

from phasecal.gnss.records import EventMark
from phasecal.gnss.time import from_week
from tests.drivers.streams import decode, only

WEEK, GNSS_TIME, UTC = 2313, 1, 2


def tm2(rising_s=None, falling_s=None, week=WEEK, base=GNSS_TIME, valid=1, count=0):
    fields = {"timeBase": base, "time": valid, "count": count, "wnR": week, "wnF": week}
    for edge, name, second in (("R", "Rising", rising_s), ("F", "Falling", falling_s)):
        whole, rest_ns = divmod(round((second or 0) * 1e9), 10**6)
        fields |= {f"new{name}Edge": int(second is not None)}
        fields |= {f"towMs{edge}": whole, f"towSubMs{edge}": rest_ns}
    return UBXMessage("TIM", "TIM-TM2", GET, **fields).serialize()


def seconds(*messages):
    marks = only(EventMark, decode(b"".join(messages), from_week(WEEK, 0)))
    return [round((mark.time_ns - from_week(WEEK, 0)) / 1e9, 7) for mark in marks]


def test_a_pulse_is_one_mark_at_its_first_edge_whichever_way_it_goes():
    assert seconds(tm2(100.1234567, 100.2), tm2(102.5, 102.6)) == [100.1234567, 102.5]
    assert seconds(tm2(100.2, 100.1), tm2(falling_s=100.95), tm2(101.05)) == [100.1, 100.95]
    assert seconds(tm2(100.0), tm2(100.3), tm2(100.6)) == [100.0, 100.3, 100.6]


def test_a_log_that_begins_inside_a_pulse_finds_the_first_edges():
    pulses = [tm2(start + 0.01, start) for start in (100.7, 101.4, 102.1)]
    assert seconds(tm2(100.01), *pulses)[-2:] == [101.4, 102.1]


def test_utc_and_the_other_systems_times_become_gps_time():
    assert seconds(tm2(100.0, base=UTC)) == [118.0]
    assert seconds(tm2(100.0, week=WEEK - 1024), tm2(200.0, week=WEEK - 1356)) == [100.0, 214.0]


def test_marks_without_a_valid_time_and_lost_marks_are_reported(caplog):
    assert seconds(tm2(100.0, valid=0, count=1), tm2(105.0, count=4)) == [105.0]
    assert "no valid time" in caplog.text
    assert "marks were lost" in caplog.text


def test_ext_event_is_its_stamp_plus_its_offset_less_the_clock_bias():
    block = SBFMessage("ExtEvent", TOW=100_250, WNc=WEEK, Offset=0.0004, RxClkBias=0.0003)
    assert seconds(block.serialize()) == pytest.approx([100.2501], abs=1e-7)
