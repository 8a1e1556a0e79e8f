import pytest
from hypothesis import given
from hypothesis import strategies as st

from phasecal.errors import InputError
from phasecal.gnss import time


def test_week_2048_began_on_7_april_2019():
    assert time.to_week(time.from_calendar(2019, 4, 7)) == (2048, 0.0)


def test_beidou_and_galileo_weeks_begin_at_their_published_origins():
    beidou_ns = time.BEIDOU_FIRST_WEEK * time.WEEK_NS + time.BEIDOU_LAG_NS
    assert time.to_iso(time.to_utc(beidou_ns)) == "2006-01-01T00:00:00.000"
    assert time.to_iso(time.GALILEO_FIRST_WEEK * time.WEEK_NS) == "1999-08-22T00:00:00.000"


def test_leap_seconds_agree_with_erfa():
    import erfa

    for year in range(1981, 2025):
        for month in (1, 6, 7, 12):
            utc_ns = time.from_calendar(year, month, 1)
            assert (time.from_utc(utc_ns) - utc_ns) / 1e9 == erfa.dat(year, month, 1, 0.0) - 19
            assert time.to_utc(time.from_utc(utc_ns)) == utc_ns


@given(st.integers(0, 3 * 10**12))
def test_text_keeps_the_millisecond(milliseconds):
    assert time.from_iso(time.to_iso(milliseconds * 10**6)) == milliseconds * 10**6


def test_time_of_week_lands_in_the_nearest_week():
    saturday_night_ns = 2048 * time.WEEK_NS - time.SECOND_NS
    assert time.nearest(5, time.WEEK_NS, saturday_night_ns) == 2048 * time.WEEK_NS + 5


@pytest.mark.parametrize(
    "text", ["noon", "2020-13-01", "2020-06-25T25:00", "2020-06-25T00:00+02:00"]
)
def test_other_text_is_refused_with_an_example(text):
    with pytest.raises(InputError, match="2020-06-25T00:30:00"):
        time.from_iso(text)
