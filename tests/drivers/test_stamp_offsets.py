import pytest

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.decoding.bits import unsigned_at
from phasecal.gnss.records import Epoch
from phasecal.gnss.time import from_iso
from tests.drivers.streams import comparable, decode, of_kind, only, with_field

LOG, NEAR_NS = "rtcm3/gmsd7_20121014.rtcm3", from_iso("2012-10-13")


def pairs(late_s, glonass_first=False, since=0):
    """Return forty seconds of GPS and GLONASS messages, each second as a list."""
    seconds = []
    for index, (gps, glonass) in enumerate(
        zip(of_kind(LOG, 1077)[:40], of_kind(LOG, 1087), strict=False)
    ):
        stamp_ms = unsigned_at(glonass, 24 + 27, 27) + 1000 * late_s * (index >= since)
        stamped = with_field(glonass, 27, 27, stamp_ms)
        first, last = (stamped, gps) if glonass_first else (gps, stamped)
        seconds.append([with_field(first, 54, 1, 1), with_field(last, 54, 1, 0)])
    return seconds


def epochs_of(seconds, **options):
    data = b"".join(frame for second in seconds for frame in second)
    return comparable(only(Epoch, decode(data, NEAR_NS, **options)))


@pytest.mark.parametrize("whole_log", [False, True])
@pytest.mark.parametrize("glonass_first", [False, True])
@pytest.mark.parametrize("late_s", [1, -1, 3, 16])
def test_glonass_stamped_by_other_leap_seconds_joins_its_epoch(
    late_s, glonass_first, whole_log, caplog
):
    right = epochs_of(pairs(0, glonass_first), whole_log=whole_log)
    assert not caplog.text
    found = epochs_of(pairs(late_s, glonass_first), whole_log=whole_log)
    assert (len(found), found[2:]) == (40, right[2:])
    # Until the offset is certain, GLONASS is left out and not put into another epoch.
    gps_only = epochs_of([[second[glonass_first]] for second in pairs(0, glonass_first)])
    assert all(found[index] in (right[index], gps_only[index]) for index in (0, 1))
    assert (
        f"GLONASS messages are {abs(late_s)} s {'late' if late_s > 0 else 'early'}" in caplog.text
    )


def test_stamps_that_go_wrong_in_mid_stream_are_followed():
    assert epochs_of(pairs(1, since=10))[-20:] == epochs_of(pairs(0))[-20:]


def test_lost_messages_are_not_taken_for_a_wrong_stamp(caplog):
    seconds = pairs(0)
    for index in (0, 10, 12, 14, 16):  # GPS of one second, then GLONASS of the next
        del seconds[index][1], seconds[index + 1][0]
    assert epochs_of(seconds)[-20:] == epochs_of(pairs(0))[-20:]
    assert not caplog.text


@pytest.mark.parametrize(
    ("message", "named"),
    [
        (b"\xaa\x44\x12\x1c\x8c\x00", "NovAtel"),
        (b"#RANGEA,COM1,0,63.5,FINESTEERING,", "NovAtel"),
        (b"\xaa\x44\xb5\x5e\x0c\x00", "Unicore"),
        (b"#OBSVMA,94,GPS,FINE,", "Unicore"),
    ],
)
def test_stream_of_another_make_is_named_with_the_way_out(message, named, caplog):
    decoder, data = StreamDecoder("port"), (message + bytes(2000)) * 20
    for start in range(0, len(data), 509):
        decoder.feed(data[start : start + 509])
    (warning,) = caplog.messages
    assert named in warning
    assert "RTCM 3" in warning
