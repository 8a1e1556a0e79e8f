"""Small product files, rewritten as careless writers print them, must give the same values."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from phasecal.formats.products.antex import read_antex
from phasecal.formats.products.biases import read_biases
from phasecal.formats.products.earth import read_blq, read_erp
from phasecal.formats.products.orbits import read_clocks, read_sp3
from phasecal.formats.products.weather import read_met, read_zenith_delays

SAMPLES = Path(__file__).parents[3] / "fuzz" / "seeds"
READERS = {
    "sp3": read_sp3, "clk": read_clocks, "atx": read_antex, "bia": read_biases,
    "erp": read_erp, "blq": read_blq, "met": read_met, "tro": read_zenith_delays,
}  # fmt: skip


def read_changed(kind, folder, change):
    text = (SAMPLES / f"product.{kind}").read_text()
    assert change(text) != text
    (folder / kind).write_text(change(text))
    return READERS[kind](folder / kind)


def assert_unchanged(kind, folder, change):
    original = READERS[kind](SAMPLES / f"product.{kind}")
    assert pickle.dumps(read_changed(kind, folder, change)) == pickle.dumps(original)


@pytest.mark.parametrize("kind", READERS)
def test_decimal_commas_are_read_with_one_warning(kind, tmp_path, caplog):
    assert_unchanged(kind, tmp_path, lambda text: re.sub(r"(?<=[\d -])\.(?=\d)", ",", text))
    assert len(caplog.records) == 1


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("sp3", r"PG.*"),
        ("clk", r"AS .*"),
        ("bia", r" [OD]SB.*"),
        ("met", r" \d\d +\d+ +\d+ +\d+ .*"),
        ("atx", r".*(ANTENNA|FREQUENCY|UP|DZEN|DAZI)| +NOAZI.*"),
    ],
)
def test_single_spaces_stand_for_columns(kind, lines, tmp_path):
    def collapsed(text):
        return re.sub(f"(?m)^(?:{lines})$", lambda line: re.sub(" +", " ", line[0]), text)

    assert_unchanged(kind, tmp_path, collapsed)


def test_bad_clock_of_an_orbit_record_costs_only_that_clock(tmp_path):
    def overflowed(text):
        return re.sub(r"(?m)^(PG01.{42}).{14}", r"\1**************", text, count=1)

    positions, clocks = read_changed("sp3", tmp_path, overflowed)
    assert np.array_equal(positions[1].values, read_sp3(SAMPLES / "product.sp3")[0][1].values)
    assert np.isnan(clocks[1].values[:, 0]).tolist().count(True) == 1
