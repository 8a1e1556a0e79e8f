"""Compiling the engine's kernels ahead of time, so that no live epoch waits for the compiler."""

import dataclasses
import itertools

import numpy as np

from phasecal.estimation.grouping import group_medians, median
from phasecal.gnss.ephemeris import KeplerEphemeris
from phasecal.gnss.frames import from_geodetic
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.sight import look
from phasecal.gnss.signals import CARRIER_HZ, LIGHT_SPEED_MPS, satellite_id, signal_id
from phasecal.gnss.time import SECOND_NS, WEEK_NS
from phasecal.rtk.engine import Engine
from phasecal.rtk.options import EngineOptions

_TIME_NS = 2000 * WEEK_NS


def warm_up() -> None:
    """Solve a zero baseline under a made-up sky, which calls every kernel of the engine."""
    floats = [field.name for field in dataclasses.fields(KeplerEphemeris) if field.type is float]
    circle = dict.fromkeys(floats, 0.0) | {"sqrt_a": 5153.6, "i0": 0.96}
    angles = itertools.product((-0.5, 0.1, 0.6), repeat=2)
    satellite = np.array([*range(1, 7), *map(satellite_id, ("E01", "E02", "E03"))], np.int16)
    navigation = Navigation(
        KeplerEphemeris(
            satellite=number,
            toe_ns=_TIME_NS,
            toc_ns=_TIME_NS,
            **circle | {"omega0": node, "m0": anomaly},  # type: ignore[arg-type]
        )
        for number, (node, anomaly) in zip(satellite.tolist(), angles, strict=True)
    )
    signal, xyz_m = (
        np.repeat([signal_id("G1C"), signal_id("E1C")], [6, 3]),
        from_geodetic(0.0, 0.0, 0.0),
    )
    engine = Engine(EngineOptions(base_xyz_m=(xyz_m[0], xyz_m[1], xyz_m[2])), navigation)
    for after_s, flags in ((0, 0), (1, 0), (30, LOST_LOCK)):
        time_ns = _TIME_NS + after_s * SECOND_NS
        states = navigation.states(satellite, time_ns, np.full(len(satellite), -0.07))
        range_m = look(states, xyz_m, time_ns).range_m
        cycles = range_m * CARRIER_HZ[1] / LIGHT_SPEED_MPS
        epoch = Epoch.from_columns(time_ns, satellite, signal, range_m, cycles, flags=flags)
        engine.step(epoch, epoch)
    median(range_m)  # only a base that loses messages needs it,
    group_medians(range_m, np.zeros(len(range_m), np.int64), 1)  # and this only a distant rover
