import pytest
from pyrtcm import RTCMReader

from phasecal.biascal.records.calibration_file import save_calibration
from phasecal.biascal.records.own_bias import own_bias_m
from phasecal.gnss.records import Station
from tests.calibrations import calibration, rate
from tests.drivers.streams import decode, frames, only
from tests.simulated_pairs import invoke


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


@pytest.mark.parametrize(
    ("model", "options", "sent_m"),
    [("u-blox NEO-M8P-2", [], -71.94), ("A", ["--rover-bias", 84.94], -71.94), ("A", [], -156.88)],
)
def test_export_allows_for_the_rovers_bias_or_warns(tmp_path, caplog, model, options, sent_m):
    # Galway's pair, an M8P against a Leica that declares -71.94 m, measures -54.2 mm/channel.
    pair, message = tmp_path / "pair.json", tmp_path / "1230.rtcm3"
    save_calibration(calibration(rate(-0.0542), rover=Station(receiver=model)), pair)
    invoke("export", pair, "--to", "rtcm1230", "-o", message, *options)
    assert RTCMReader.parse(message.read_bytes()).DF423 - sent_m == pytest.approx(0, abs=2.848)
    assert ("--rover-bias" in caplog.text) == (sent_m < -100)
