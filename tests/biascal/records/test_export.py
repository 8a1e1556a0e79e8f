import io
from dataclasses import replace

import pytest
from pyrtcm import RTCMReader

from phasecal.biascal.records.export import rtcm_1230, rtklib_settings
from phasecal.errors import NoResultError
from tests.calibrations import BASE, ROVER, calibration, isb, rate
from tests.support import recording


def test_the_message_for_a_leica_base_is_byte_for_byte_the_one_that_it_sends():
    stream = io.BytesIO(recording("streams/rtcm3/swift_leica.rtcm3").read_bytes())
    frame, message = next(item for item in RTCMReader(stream) if item[1].identity == "1230")
    rates = rate(-0.02526), rate(-0.02526, band="R2")  # of an aligned rover against a Leica
    assert rtcm_1230(calibration(*rates, base=replace(BASE, station_id=message.DF003))) == frame


def test_the_message_allows_for_the_rovers_own_bias_and_omits_an_undecided_band():
    # A u-blox M8P declares +84.94 m, a Leica -71.94 m, and Galway's pair measures -54.2 mm/channel.
    rover = replace(ROVER, glonass_biases_m={"R1C": 84.94})
    pair = calibration(rate(-0.0542), rate(0.01, band="R2", state="ambiguous"), rover=rover)
    message = RTCMReader.parse(rtcm_1230(pair, station_id=4095))
    assert (message.DF003, message.DF421) == (4095, 0)
    assert (message.DF422_1, message.DF422_2, message.DF422_3, message.DF422_4) == (1, 1, 0, 0)
    assert abs(message.DF423 + 71.94) < 2.848  # 1 mm/channel


def test_rtklib_gets_metres_a_channel_rover_minus_base_and_no_line_from_a_name():
    rover = replace(ROVER, receiver="A\npos1-elmask=80")
    text = rtklib_settings(calibration(rate(-0.0248), rate(-0.0252, band="R2"), rover=rover))
    lines = [line.partition("#")[0].replace(" ", "") for line in text.splitlines()]
    assert dict(line.split("=") for line in lines if line) == {
        "pos2-gloarmode": "autocal",
        "pos2-arthres2": "-0.02500",
        "pos2-arthres3": "8.0e-08",
        "pos2-arthres4": "1e-05",
    }


@pytest.mark.parametrize("export", [rtcm_1230, rtklib_settings])
def test_an_undecided_rate_is_not_exported(export):
    with pytest.raises(NoResultError, match="no converged GLONASS IFB rate"):
        export(calibration(rate(0.01, state="ambiguous"), isb(0.25)))
