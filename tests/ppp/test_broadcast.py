"""Real data with precise clocks that lack some satellites or some hours."""

from dataclasses import replace

import numpy as np
import pytest

from phasecal.formats.products.orbits import read_clocks, read_sp3
from phasecal.gnss.orbits.precise import PreciseOrbits, SatelliteSamples
from phasecal.ppp.options import PppOptions
from phasecal.ppp.processor import Processor
from phasecal.ppp.velocity import displacements
from phasecal.sources.opening import load_navigation
from tests.ppp.sets import ESBJERG, rms


@pytest.fixture(scope="module")
def solve():
    records = ESBJERG.records("G,E,C", 360, 520)
    orbits, _ = read_sp3(ESBJERG.paths(ESBJERG.files["sp3"])[-1])
    clocks = read_clocks(*ESBJERG.paths(ESBJERG.files["clk"]))
    broadcast = load_navigation(ESBJERG.paths("esbjerg/*MN.rnx.gz"))

    def solve(satellites=clocks, epochs=160, navigation=broadcast):
        kept = {}
        for satellite in clocks.keys() & satellites:
            time_ns, clock_s = clocks[satellite]
            rows = time_ns <= records[epochs].time_ns
            kept[satellite] = SatelliteSamples(time_ns[rows], clock_s[rows] + 1e-7)  # a datum
        products = ESBJERG.products
        products = replace(products, orbits=PreciseOrbits(orbits, kept, products.antennas))
        processor = Processor(products, PppOptions(mode="kinematic"), navigation)
        results = list(processor.run(records))
        processor.check_result()
        return processor, results

    return solve


@pytest.mark.parametrize(
    ("lacking", "limit_m"),
    [({"satellites": range(0, 700, 2)}, 0.08), ({"epochs": 80}, 0.3), ({"satellites": ()}, 0.6)],
)
def test_broadcast_ephemerides_fill_in_with_honest_sigmas(solve, lacking, limit_m, caplog):
    processor, results = solve(**lacking)
    errors_m = np.linalg.norm(ESBJERG.errors_m(results), axis=1)
    sigmas_m = np.sqrt([each.solution.covariance_m2.trace() for each in results])
    assert rms(errors_m[100:]) < limit_m
    assert (errors_m < 2.5 * sigmas_m).all()
    assert processor.counts["outliers"] == 0
    assert min(each.solution.satellites for each in results) > 20
    assert rms([step.displacement_m for step in displacements(results)]).max() < 0.01
    assert "using the broadcast ephemerides" in caplog.text


def test_without_ephemerides_the_account_names_what_the_products_lack(solve, caplog):
    solve(epochs=80, navigation=None)
    assert "BeiDou: unused, because there is no orbit or clock in --sp3" in caplog.text
    assert "between 2020-06-25T03:40:30 and 2020-06-25T04:19:30" in caplog.text
    assert "79 of 160 epochs have no solution" in caplog.text
