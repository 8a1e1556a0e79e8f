"""Precise products and model tables, read from the files that the user names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from phasecal.formats.products.antex import read_antex
from phasecal.formats.products.biases import read_biases
from phasecal.formats.products.earth import read_blq, read_erp
from phasecal.formats.products.orbits import read_clocks, read_sp3
from phasecal.formats.products.weather import read_gmf, read_gpt2, read_met, read_zenith_delays
from phasecal.gnss.corrections.antennas import Antennas
from phasecal.gnss.corrections.satellite_biases import SatelliteBiases
from phasecal.gnss.corrections.tides import OceanLoading, PolarMotion
from phasecal.gnss.corrections.troposphere import Gmf, Gpt2, MeasuredWeather, ZenithDelays
from phasecal.gnss.orbits.fallback import OrbitsWithSpareClocks
from phasecal.gnss.orbits.precise import PreciseOrbits, merge_tracks

Paths: TypeAlias = Sequence[Path | str]


@dataclass(frozen=True, slots=True, kw_only=True)
class Products:
    """What was given. The rest is None or empty."""

    orbits: PreciseOrbits | None = None
    antennas: Antennas = field(default_factory=Antennas)
    biases: SatelliteBiases = field(default_factory=SatelliteBiases)
    pole: PolarMotion | None = None
    ocean_loading: Mapping[str, OceanLoading] = field(default_factory=dict)  # by station
    weather: Sequence[MeasuredWeather] = ()
    zenith_delays: Sequence[Mapping[str, ZenithDelays]] = ()  # by file and station
    gpt2: Gpt2 | None = None
    gmf: Gmf | None = None


def load_products(
    sp3: Paths = (),
    clk: Paths = (),
    antex: Paths = (),
    *,
    bias: Paths = (),
    erp: Paths = (),
    blq: Paths = (),
    met: Paths = (),
    tro: Paths = (),
    gpt2: Path | str | None = None,
    gmf: Path | str | None = None,
) -> Products:
    """Read product files. The clocks of the SP3 files serve where clock files have none."""
    antennas = Antennas(antenna for path in antex for antenna in read_antex(path))
    return Products(
        orbits=_load_orbits(sp3, clk, antennas) if sp3 else None,
        antennas=antennas,
        biases=SatelliteBiases(entry for path in bias for entry in read_biases(path)),
        pole=_load_pole(erp) if erp else None,
        ocean_loading={name: entry for path in blq for name, entry in read_blq(path).items()},
        weather=[read_met(path) for path in met],
        zenith_delays=[read_zenith_delays(path) for path in tro],
        gpt2=None if gpt2 is None else read_gpt2(gpt2),
        gmf=None if gmf is None else read_gmf(gmf),
    )


def _load_orbits(sp3: Paths, clk: Paths, antennas: Antennas) -> PreciseOrbits:
    positions, clocks = zip(*map(read_sp3, sp3), strict=True)
    if not clk:
        return PreciseOrbits(merge_tracks(positions), merge_tracks(clocks), antennas)
    finer = merge_tracks(map(read_clocks, clk))
    return OrbitsWithSpareClocks(merge_tracks(positions), finer, merge_tracks(clocks), antennas)


def _load_pole(erp: Paths) -> PolarMotion:
    pole = {time_ns: xy for path in erp for time_ns, xy in read_erp(path).items()}
    times_ns = sorted(pole)
    return PolarMotion(np.array(times_ns), *np.array([pole[time_ns] for time_ns in times_ns]).T)
