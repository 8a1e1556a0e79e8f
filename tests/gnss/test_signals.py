import numpy as np
import pytest

from phasecal.errors import InputError
from phasecal.gnss.signals import band_name, select_bands


@pytest.mark.parametrize(
    ("text", "bands"),
    [
        ("GPS,L1", "G1"),
        ("gps + glonass L1/L2", "G1 G2 R1 R2"),
        ("L5", "G5 E5 C5 J5 S5 I5"),
        ("G1,E1,L5", "G1 G5 E1 E5"),
        ("GPS,E5b,B1I", "G1 G2 G5 E7 C2"),
        ("G1,J", "G1 J1 J2 J5 J6"),
    ],
)
def test_signals_as_people_name_them(text, bands):
    assert " ".join(map(band_name, np.flatnonzero(select_bands(text)))) == bands


@pytest.mark.parametrize("text", ["", "GPS,L9", "GLONASS,L5"])
def test_a_list_that_names_nothing_is_refused(text):
    with pytest.raises(InputError, match="--signals"):
        select_bands(text)
