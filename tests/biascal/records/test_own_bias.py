import pytest

from phasecal.biascal.records.own_bias import own_bias_m
from phasecal.gnss.records import Station
from tests.drivers.streams import decode, frames, only


@pytest.mark.parametrize(
    ("model", "log"),
    [
        ("u-blox NEO-M8P-2", "mixed/m8p_base_startup_20181104.bin"),
        ("u-blox ZED-F9T", "mixed/gpsd_f9t_ubx_rtcm.bin"),
        ("LEICA GR25", "rtcm3/swift_leica.rtcm3"),
        ("SEPT POLARX5", "rtcm3/swift_sept.rtcm3"),
        ("TRIMBLE ALLOY", "rtcm3/ntrip_plain.bin"),
        ("TRIMBLE BD970", "rtcm3/swift_trimble.rtcm3"),
        ("TRIMBLE NETR9", "rtcm3/swift_week_rollover_STR24.rtcm3"),
    ],
)
def test_bias_of_a_model_is_what_a_real_one_declares_as_a_base(model, log):
    message = next(frame.data for frame in frames(log) if frame.kind == 1230)
    declared_m = only(Station, decode(message))[-1].glonass_biases_m["R1C"]
    assert own_bias_m(Station(receiver=model), "R1C") == pytest.approx(declared_m, abs=0.021)


def test_declared_bias_outranks_the_model_and_an_unknown_model_has_none():
    station = Station(receiver="u-blox NEO-M8P", glonass_biases_m={"R1P": 1.5})
    assert [own_bias_m(station, signal) for signal in ("R1C", "R2C")] == [1.5, 84.94]
    assert own_bias_m(Station(receiver="MAKE A"), "R1C") is None
