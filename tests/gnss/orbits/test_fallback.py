import numpy as np
import pytest

from phasecal.formats.products.orbits import read_clocks, read_sp3
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.orbits.fallback import OrbitsWithSpareClocks
from phasecal.gnss.orbits.precise import PreciseOrbits, SatelliteSamples
from phasecal.gnss.time import from_iso
from tests.support import recording


@pytest.mark.parametrize(("lacking", "when"), [("satellites", "06:07"), ("time", "12:22")])
def test_orbit_files_clocks_fill_in_on_the_datum_of_the_clock_file(lacking, when, caplog):
    positions, coarse = read_sp3(recording("ppp/daejeon-1hz/igr21190.sp3.gz"))
    whole = read_clocks(recording("ppp/daejeon-1hz/igr21190.clk.gz"))
    noon_ns, time_ns = from_iso("2020-08-16T12:00"), from_iso(f"2020-08-16T{when}")
    if lacking == "satellites":
        part = {number: track for number, track in whole.items() if number > 10}
    else:
        part = {
            k: SatelliteSamples(*(c[t.time_ns <= noon_ns] for c in t)) for k, t in whole.items()
        }
    other_datum = {
        k: SatelliteSamples(track.time_ns, track.values + 1e-6) for k, track in coarse.items()
    }
    asked = np.arange(1, 11), time_ns, np.zeros(10)
    found_s = OrbitsWithSpareClocks(positions, part, other_datum, Antennas()).clocks(*asked)[0]
    assert found_s == pytest.approx(
        PreciseOrbits(positions, whole, Antennas()).clocks(*asked)[0], abs=1e-9
    )
    (warning,) = caplog.messages
    assert f"--clk lacks GPS at 2020-08-16T{when}" in warning
