"""The recordings with precise products, and ways to alter them. The benchmarks use them too."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from phasecal.formats.products import load_products
from phasecal.formats.rinex import read_observations
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import LIGHT_SPEED_MPS, frequency_hz, select_bands, system_of
from phasecal.gnss.vectors import unit
from phasecal.ppp.options import PppOptions
from phasecal.ppp.processor import Processor
from tests.support import recording


@dataclass(frozen=True, eq=False)
class Recording:
    observations: str
    files: dict  # a pattern for each product option
    truth_m: tuple

    def paths(self, pattern):
        return sorted(recording("ppp").glob(pattern))

    @property
    def arguments(self):
        """The source and the products, as the command line takes them."""
        options = [
            (f"--{name}", path) for name, each in self.files.items() for path in self.paths(each)
        ]
        return [recording("ppp") / self.observations, *(word for pair in options for word in pair)]

    @property
    def products(self):
        return _products(self)

    def records(self, signals=None, start=0, stop=None):
        """Return the station and a slice of the epochs."""
        station, *rest = _records(tuple(self.paths(self.observations)))
        bands = select_bands(signals)
        epochs = [record for record in rest if isinstance(record, Epoch)][start:stop]
        return [station, *(epoch.take(bands[epoch.band]) for epoch in epochs)]

    def solve(self, records, state=None, products=None, **options):
        processor = Processor(products or self.products, PppOptions(**options), state=state)
        return list(processor.run(records))

    def errors_m(self, results):
        """Return east, north and up errors, NaN where there is no solution."""
        xyz_m = [[np.nan] * 3 if r.solution.xyz_m is None else r.solution.xyz_m for r in results]
        return (np.array(xyz_m) - self.truth_m) @ enu_axes(np.array(self.truth_m)).T

    def moved(self, epoch, shift_enu_m):
        """Return an epoch as an antenna that far from the marker would have measured it."""
        truth_m = np.array(self.truth_m)
        states = self.products.orbits.states(
            epoch.satellite, epoch.time_ns, np.full(len(epoch), -0.075)
        )
        toward = unit(states.position_m - truth_m)
        toward = toward @ enu_axes(truth_m).T
        thinner_air_m = 0.000273 * shift_enu_m[2] / np.hypot(toward[:, 2], 0.04)
        return lengthened(epoch, *[-toward @ shift_enu_m - thinner_air_m] * 2)


@cache
def _products(chosen):
    return load_products(**{name: chosen.paths(each) for name, each in chosen.files.items()})


@cache
def _records(paths):
    return [record for path in paths for record in read_observations(path)]


def lengthened(epoch, code_m, phase_m):
    cycles = phase_m * frequency_hz(epoch.band, epoch.channel) / LIGHT_SPEED_MPS
    return replace(epoch, code_m=epoch.code_m + code_m, phase_cycles=epoch.phase_cycles + cycles)


def with_noise(records, system, phase_m, code_m, seed=0):
    """Add white noise to every signal of one system."""
    random, (station, *epochs) = np.random.default_rng(seed), records
    noise = (random.normal(size=(2, len(e))) * (system_of(e.satellite) == system) for e in epochs)
    return [
        station,
        *(lengthened(e, code_m * a, phase_m * b) for e, (a, b) in zip(epochs, noise, strict=True)),
    ]


def rms(errors_m):
    return np.sqrt(np.nanmean(np.square(errors_m), axis=0))


def epochs_to_converge(errors_m, limit_m=0.05):
    """Xu's rule: the first of 21 epochs in a row that are within the limit on every axis."""
    within = (np.abs(errors_m) < limit_m).all(axis=1)
    runs = np.lib.stride_tricks.sliding_window_view(within, 21).all(axis=1)
    return int(runs.argmax()) if runs.any() else len(errors_m)


ESBJERG = Recording(
    "esbjerg/*MO.crx.gz",
    {"sp3": "esbjerg/GRG*SP3.gz", "clk": "esbjerg/*CLK.gz", "antex": "esbjerg/*.atx.gz"},
    (3582104.7657, 532590.1785, 5232755.1390),
)
ESBJERG_CODE = replace(ESBJERG, files={"sp3": "esbjerg/COD*SP3.gz", "antex": "esbjerg/*.atx.gz"})
FUJISAWA = Recording(
    "fujisawa/*.26o.gz",
    {
        "sp3": "fujisawa/*SP3.gz",
        "clk": "fujisawa/*CLK.gz",
        "antex": "fujisawa/*.atx.gz",
        "bias": "fujisawa/*BIA.gz",
    },
    (-3959400.6250, 3385704.4955, 3667523.1316),
)
DAEJEON = Recording(
    "daejeon-1hz/*.20o.gz",
    {
        "sp3": "daejeon-1hz/*.sp3.gz",
        "clk": "daejeon-1hz/*.clk.gz",
        "antex": "daejeon-1hz/*.atx.gz",
        "erp": "daejeon-1hz/*.erp",
        "blq": "OceanLoading.blq.gz",
    },
    (-3120042.4390, 4084614.6665, 3764026.7752),
)
