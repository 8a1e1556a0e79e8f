import gzip
import math

import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.formats.products import load_products
from phasecal.formats.products.antex import read_antex
from phasecal.formats.products.biases import read_biases
from phasecal.formats.products.earth import read_blq, read_erp
from phasecal.formats.products.orbits import read_clocks, read_sp3
from phasecal.formats.products.weather import read_gmf, read_gpt2, read_met, read_zenith_delays
from phasecal.gnss.signals import satellite_id, signal_id
from phasecal.gnss.time import SECOND_NS, from_calendar
from tests.support import recording

NANOSECOND_M = 0.299792458
FILES = {
    read_sp3: "ppp/daejeon-1hz/igr21190.sp3.gz",
    read_clocks: "ppp/daejeon-1hz/igr21190.clk.gz",
    read_antex: "ppp/daejeon-1hz/DERIVED.atx.gz",
    read_biases: "ppp/fujisawa/COD0MGXFIN_2026021_01D_OSB.BIA.gz",
    read_erp: "ppp/daejeon-1hz/igr21190.erp",
    read_blq: "ppp/OceanLoading.blq.gz",
    read_met: "rinex/abvi0010.15m",
    read_gpt2: "models/gpt2_5.grd",
    read_gmf: "models/gmf_coefficients.csv",
}
TROPOSPHERE = {
    "0.01": """%=TRO 0.01 XYZ 20:180:00000 IGS 20:177:00000 20:178:00000 P ESBC
+TROP/DESCRIPTION
 SOLUTION_FIELDS_1             TROTOT STDDEV TGNTOT STDDEV TGETOT STDDEV
-TROP/DESCRIPTION
+TROP/SOLUTION
*SITE ____EPOCH___ TROTOT STDDEV  TGNTOT STDDEV  TGETOT STDDEV
 ESBC 20:177:00000 2410.0    2.8  -0.186  0.376   0.788  0.464
 ESBC 20:177:00300 2412.0    2.0  -0.186  0.376   0.788  0.464
-TROP/SOLUTION
%=ENDTRO""",
    "2.00": """%=TRO 2.00 XYZ 2020:180:00000 IGS 2020:177:00000 2020:178:00000 P MIX
+TROP/DESCRIPTION
 TIME SYSTEM                   UTC
 TROPO PARAMETER NAMES            IWV TROTOT STDDEV
 TROPO PARAMETER UNITS              1      1  1e+03
-TROP/DESCRIPTION
+TROP/SOLUTION
 ESBC00DNK 2020:176:86382   18.2  2.410    2.8
 ESBC00DNK 2020:177:00282   18.2  2.412    2.0
-TROP/SOLUTION
%=ENDTRO""",
}


def plain(reader):
    data = recording(FILES[reader]).read_bytes()
    return gzip.decompress(data) if FILES[reader].endswith(".gz") else data


def written(tmp_path, data):
    path = tmp_path / "product"
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


def test_sp3_d_gives_more_than_99_satellites():
    positions, clocks = read_sp3(recording("ppp/fujisawa/COD0MGXFIN_2026021_05M_ORB.SP3.gz"))
    assert len(positions) > 99
    assert positions[1].time_ns[0] == from_calendar(2026, 1, 21)
    assert positions[1].values[0] == pytest.approx(
        [21915152.988, 14487881.217, 4147325.877], abs=1e-4
    )
    assert clocks[1].values[0, 0] == pytest.approx(341.887066e-6, rel=1e-12)


def test_sp3_flags_and_absent_values_break_a_track(tmp_path):
    record = "PG01  21915.152988  14487.881217   4147.325877    341.887066"
    records = [
        record,
        record.ljust(78) + "M",
        record[:46] + " 999999.999999",
        "PG01" + "      0.000000" * 4,
    ]
    text = "#cP2020\n%c G  cc UTC\n" + "".join(
        f"*  2020  6 25  0 {10 * k:2d}  0.00000000\n{line}\nPL51{record[4:]}\n"
        for k, line in enumerate(records)
    )
    positions, clocks = read_sp3(written(tmp_path, text))
    assert list(positions) == [1]
    assert positions[1].time_ns[0] == from_calendar(2020, 6, 25) + 18 * SECOND_NS
    assert np.isnan(positions[1].values[:, 0]).tolist() == [False, True, False, True]
    assert math.isnan(clocks[1].values[2, 0])


def test_clock_rinex_3_00_and_3_04_are_read():
    assert read_clocks(recording(FILES[read_clocks]))[1].values[0, 0] == 3.396212491164e-05
    r26 = read_clocks(recording("ppp/fujisawa/COD0MGXFIN_2026021_30S_CLK.CLK.gz"))[126]
    assert r26.time_ns[-1] == from_calendar(2026, 1, 21, 2, 5, 30)
    assert r26.values[-1, 0] == -0.867251043825e-03


@pytest.mark.parametrize(
    ("record", "clock_s"),
    [
        (b"AS G01  2020  6 25  1  0  0.000000  2    0.123456789012E-03  0.1E-10", 1.23456789012e-4),
        (b"AS G01  2020  6 25  1  0  0.000000  2     0.123456789012E-03 0.1E-10", 1.23456789012e-4),
        (b"AS G01  2020  6 25  1  0  0.000000  2 -0.12345678901234E-003", -1.2345678901234e-4),
        (b"AS G01  2020  6 25  1  0  0.000000  2    0.123456789012D-03", 1.23456789012e-4),
        (b"AS G01  2020  6 25  1  0  0.000000  2    0.123456789012E+03", None),
        (b"AS G01  2020 13 25  1  0  0.000000  2    0.123456789012E-03", None),
    ],
)
def test_an_odd_record_deep_in_a_long_clock_file(tmp_path, caplog, record, clock_s):
    header = plain(read_clocks).partition(b"END OF HEADER")
    lines = [
        b"AS G%02d  2020  6 25  0 %2d %9.6f  2   %19.12E"
        % (number, *divmod(s, 60), number * s * 1e-9)
        for s in range(3000)
        for number in (1, 2, 3, 4, 5)
    ]
    lines.insert(11_000, record)
    clocks = read_clocks(written(tmp_path, b"\n".join([header[0] + header[1], *lines, b""])))
    assert clocks[5].values[:, 0] == pytest.approx(5e-9 * np.arange(3000), rel=1e-12)
    assert clocks[1].values[3000:, 0].tolist() == ([clock_s] if clock_s else [])
    line_number = header[0].count(b"\n") + 11_002
    assert (f"line {line_number}: skipped" in caplog.text) == (clock_s is None)


def test_a_clock_cut_inside_its_number_is_dropped_with_a_warning(tmp_path, caplog):
    data = plain(read_clocks)
    start = data.index(b"AS G01  2020 08 16 00 10")
    clocks = read_clocks(written(tmp_path, data[: start + 56]))
    assert len(clocks[1].time_ns) == 2
    assert "cut off" in caplog.text


def test_windows_line_ends_a_mark_and_padding_change_nothing(tmp_path):
    data = b"\xef\xbb\xbf" + plain(read_sp3).replace(b"\n", b"   \r\n")
    clean, edited = read_sp3(recording(FILES[read_sp3]))[0], read_sp3(written(tmp_path, data))[0]
    assert all(np.array_equal(clean[k].values, edited[k].values) for k in clean)


def test_absolute_code_biases_are_given_in_metres_on_their_own_day():
    biases = load_products(bias=[recording(FILES[read_biases])]).biases
    signals = np.array([signal_id("G1C"), signal_id("G2W"), signal_id("G5Q"), signal_id("G1C")])
    times_ns = np.array([from_calendar(2026, 1, day, 12) for day in (21, 21, 21, 23)])
    expected_m = NANOSECOND_M * np.array([7.3995, 13.2587, np.nan, np.nan])
    assert biases.bias_m(satellite_id("G03"), signals, times_ns) == pytest.approx(
        expected_m, nan_ok=True
    )


def test_differential_biases_give_the_absolute_ones_that_code_publishes(tmp_path):
    absolute_ns = {"C1C": 7.3995, "C1W": 8.0505, "C2W": 13.2587, "C2L": 14.0067}
    lines = [
        f" DSB  G069 G03           {first}  {second}  2026:021:00000 2026:022:00000 ns   "
        f"{absolute_ns[first] - absolute_ns[second]:21.4f}\n"
        for first, second in (("C2W", "C2L"), ("C1C", "C2W"), ("C1C", "C1W"))
    ]
    found = read_biases(written(tmp_path, "%=BIA 1.00\n" + "".join(lines)))
    expected_m = {signal_id("G" + code[1:]): ns * NANOSECOND_M for code, ns in absolute_ns.items()}
    assert {bias.signal: bias.bias_m for bias in found} == pytest.approx(expected_m, abs=1e-4)


def test_pole_and_loading_are_read_in_their_units():
    pole = read_erp(recording(FILES[read_erp]))
    assert pole == {from_calendar(2020, 8, 16, 12): pytest.approx((0.216484, 0.377472))}
    station = read_blq(recording(FILES[read_blq]))["ABPO"]
    assert (station.amplitude_m[1, 0], station.lag_deg[2, 10]) == (0.00694, 179.0)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("abvi0010.15m", (1018.6, 25.6, 78.9)),
        ("func3060.19m", (1023.0, 22.8, 84.3)),
        ("POTS00DEU_R_20232540000_01D_05M_MM.rnx.gz", (1005.8, 19.8, 68.6)),
    ],
)
def test_met_files_are_read_whatever_their_column_order(name, first, caplog):
    met = read_met(recording(f"rinex/{name}"))
    sensors = met.pressure_hpa, met.temperature_c, met.humidity_percent
    assert tuple(sensor.values[0] for sensor in sensors) == first
    assert not caplog.messages


@pytest.mark.parametrize("version", TROPOSPHERE)
def test_both_versions_of_sinex_troposphere_give_metres_in_gps_time(tmp_path, version):
    (delays,) = read_zenith_delays(written(tmp_path, TROPOSPHERE[version])).values()
    between = from_calendar(2020, 6, 25, 0, 2, 30), 300 * SECOND_NS
    assert (delays.total_m.at(*between), delays.sigma_m.at(*between)) == pytest.approx(
        (2.411, 0.0024)
    )


@pytest.mark.parametrize("reader", [*FILES, read_zenith_delays])
def test_an_empty_file_and_one_of_another_kind_are_refused_by_name(tmp_path, reader):
    for path in (written(tmp_path, b""), recording("rinex/AJAC3550.21O")):
        with pytest.raises(InputError, match=path.name):
            reader(path)


@pytest.mark.parametrize("reader", [*FILES, read_zenith_delays])
def test_damage_is_skipped_or_refused_and_raises_no_other_error(tmp_path, reader, caplog):
    data = plain(reader)[:20_000] if reader in FILES else TROPOSPHERE["2.00"].encode()
    random, refusals = np.random.default_rng(0), 0
    for _ in range(40):
        damaged = bytearray(data)
        for place in random.integers(len(data), size=len(data) // 300 + 1):
            damaged[place : place + 3] = random.choice([b"nan", b"\n", b"9e9", b"   ", b"\xff-"])
        try:
            reader(written(tmp_path, bytes(damaged)))
        except InputError:
            refusals += 1
    assert refusals or "skipped" in caplog.text
