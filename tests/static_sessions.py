"""Static sessions: recorded ones, and ones made from the defining equation of the differences."""

import tomllib
from dataclasses import dataclass, replace
from functools import cache
from typing import get_args

import numpy as np

from phasecal.baseline.adjustment import adjust
from phasecal.baseline.estimators import Method
from phasecal.baseline.noise.components import ModelName
from phasecal.baseline.session import stack_session
from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.frames import enu_axes
from phasecal.gnss.orbits.navigation import Navigation
from phasecal.gnss.sight import look
from phasecal.gnss.signals import (
    GLONASS,
    LIGHT_SPEED_MPS,
    band_id,
    frequency_hz,
    is_beidou_geo,
)
from phasecal.gnss.time import SECOND_NS, WEEK_NS, from_iso, to_iso
from phasecal.rtk.observations.differences import SingleDifferences
from phasecal.rtk.weighting.noise_model import CurveNoise, NoiseCurve
from phasecal.rtk.weighting.signal_strength import Conditions
from phasecal.rtk.weighting.weights import Weights
from phasecal.simulator.generator import Simulation
from phasecal.simulator.scenario import Scenario
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.noise import measure_noise
from phasecal.workflows.running.pair_run import PairRun
from phasecal.workflows.running.static_run import read_static_run
from tests.support import recording

START_NS = from_iso("2024-05-08T00:00:00")
# What Hu (2021, Table 2) measured on a zero baseline for GPS L1; other bands get the same.
ZERO_BASELINE_NOISE = CurveNoise(
    [
        NoiseCurve(band="G1", observable="phase", a1_m=0.001184, a2=0.123),
        NoiseCurve(band="G1", observable="code", a1_m=0.101, a2=0.187),
    ]
)
NO_GLONASS_BIAS = [Bias(kind="ifb_rate", band="R1", value=0.0, sigma=0.0, state="converged")]


@dataclass(frozen=True)
class Sky:
    """Epochs without any error, clock or ambiguity, and where their antenna truly is."""

    epochs: list
    xyz_m: np.ndarray


@cache
def sky(bands="G1,R1,C2", count=120, interval_s=90.0, start_h=0.0, mask_deg=10.0):
    start_ns = START_NS + round(start_h * 3600) * SECOND_NS
    simulation = Simulation(
        Scenario().changed(start=to_iso(start_ns), epochs=count, interval_s=interval_s)
    )
    navigation = Navigation(simulation.navigation_records)
    xyz_m = np.array(simulation.truth.base_xyz_m)
    known = sorted({ephemeris.satellite for ephemeris in navigation.ephemerides()})
    wanted = sorted(map(band_id, bands.split(",")))
    band, satellite = np.array(
        [
            (band, satellite)
            for band in wanted
            for satellite in known
            if satellite // 100 == band // 10
        ],
        dtype=np.int16,
    ).T
    channel = np.where(satellite // 100 == GLONASS, navigation.channels[satellite], 0)
    epochs = []
    for time_ns in start_ns + np.arange(count) * round(interval_s * SECOND_NS):
        states = navigation.states(satellite.copy(), int(time_ns), np.zeros(len(satellite)))
        sight = look(states, xyz_m, int(time_ns))
        up = sight.elevation_rad > np.radians(mask_deg)
        zeros = np.zeros(np.count_nonzero(up))
        epochs.append(
            SingleDifferences(
                time_ns=int(time_ns),
                age_s=0.0,
                rover_xyz_m=xyz_m,
                satellite=satellite[up],
                band=band[up],
                rover_signal=band[up] * 32 + 3,
                base_signal=band[up] * 32 + 3,
                channel=channel[up],
                wavelength_m=LIGHT_SPEED_MPS / frequency_hz(band[up], channel[up]),
                code_m=zeros,
                phase_m=zeros,
                direction=sight.direction[up],
                elevation_rad=sight.elevation_rad[up],
                azimuth_rad=sight.azimuth_rad[up],
                cn0_dbhz=zeros + 45,
                flags=zeros.astype(np.uint8),
            )
        )
    return Sky(epochs, xyz_m)


def observe(sky, seed, noise=ZERO_BASELINE_NOISE, memory=0.0, extra_cycles=None):
    """Return epochs with clocks, ambiguities and noise, computed for a point 3 cm off.

    `memory` is the correlation of the noise from one epoch to the next. `extra_cycles` gives
    for an epoch what is added to each of its phases.
    """
    rng = np.random.default_rng(seed)
    ambiguity, errors = rng.integers(-(10**6), 10**6, (700, 10)), rng.normal(size=(2, 700, 10))
    offset_m, epochs = np.array([0.02, -0.01, 0.02]), []
    for epoch in sky.epochs:
        row = epoch.satellite, epoch.band % 10
        fresh = rng.normal(size=(2, len(epoch.band)))
        errors[:, *row] = memory * errors[:, *row] + np.sqrt(1 - memory**2) * fresh
        code_m, phase_m = errors[:, *row] * np.sqrt(noise.variances_m2(epoch))
        common_m = epoch.direction @ offset_m + rng.uniform(-3e5, 3e5)
        cycles = ambiguity[row] + (extra_cycles(epoch) if extra_cycles else 0)
        epochs.append(
            replace(
                epoch,
                rover_xyz_m=sky.xyz_m + offset_m,
                code_m=common_m + code_m,
                phase_m=common_m + phase_m + epoch.wavelength_m * cycles,
            )
        )
    return epochs


def session_of(sky, epochs, length_m=0.0):
    base_xyz_m = sky.xyz_m + length_m * enu_axes(sky.xyz_m)[0]
    weights = Weights(CurveNoise())
    variances = {
        epoch.time_ns: weights.variances(
            epoch, Conditions(*np.zeros((3, len(epoch.band)))), base_xyz_m
        )
        for epoch in epochs
    }
    return stack_session(epochs, variances, base_xyz_m)


def adjusted(sky, epochs, biases=NO_GLONASS_BIAS, length_m=0.0, hint_m=None, **method):
    """Return the adjustment, and its error in metres."""
    result = adjust(session_of(sky, epochs, length_m), biases, Method(**method), hint_m)
    return result, float(np.linalg.norm(result.xyz_m - sky.xyz_m))


def yu_errors(sky):
    """Return Yu's eq. 24 as `extra_cycles`, and the three satellites that it strikes.

    His G12 and G22 become the second and third highest GPS satellites, as the highest is the
    reference, and his C02 the highest geostationary one.
    """
    gps = [satellite for satellite in highest_satellites(sky) if satellite < 100][1:3]
    geostationary = next(filter(is_beidou_geo, highest_satellites(sky)))

    def extra_cycles(epoch):
        hours = epoch.time_ns % WEEK_NS / SECOND_NS / 3600
        fast, slow = 0.05 * np.sin(2 * np.pi * hours / np.array([1.5, 2.5]))
        struck = [epoch.satellite == satellite for satellite in (*gps, geostationary)]
        return np.select(struck, [fast, slow, slow + 0.1])

    return extra_cycles, (*gps, geostationary)


def highest_satellites(sky):
    merit = np.zeros(700)
    for epoch in sky.epochs:
        merit[epoch.satellite] += np.sin(epoch.elevation_rad) ** 2
    return np.argsort(-merit)


def static_case(name):
    """Return the folder and the entry of a pair of baselines/ or hard/."""
    for group in ("baselines", "hard"):
        if entry := tomllib.loads(recording(f"{group}/cases.toml").read_text()).get(name):
            return recording(f"{group}/{entry.get('folder', name)}"), entry
    raise KeyError(name)


def pair_run(name, sources=None, **engine_options):
    """Return a run over one of the recorded pairs. `sources` are fields of PairJob."""
    folder, entry = static_case(name)
    job = PairJob(
        folder / entry["rover"],
        folder / entry["base"],
        nav=[folder / file for file in entry["nav"]],
        antex=[folder / entry["antex"]] if "antex" in entry else None,
        date="2026-06-26" if name == "sichuan" else None,
        base_xyz=entry["base_xyz"],
        **(sources or {}),
    )
    return PairRun(job, use_store=False, **engine_options)


def antenna_truth_m(name, run):
    """Return the reference position of the rover's antenna.

    Santo Domingo's is RTKLIB's, whose troposphere is dry and ends at the ellipsoid, 18 m above this
    rover. Putting those 5.8 mm of zenith delay into the phases raises an adjustment by 19 mm.
    """
    marker_m = np.array(static_case(name)[1]["rover_xyz"])
    marker_m -= 0.019 * (name == "santo-domingo") * enu_axes(marker_m)[2]
    return 2 * marker_m - run.marker_xyz_m(marker_m)


def error_enu_m(name, run, adjustment):
    return enu_axes(adjustment.xyz_m) @ (adjustment.xyz_m - antenna_truth_m(name, run))


@cache
def recorded(name, **sources):
    with pair_run(name, sources, mode="static") as run:
        return read_static_run(run)


def first_half_noise(run):
    """Return the noise models that the first half of a run gives, by name."""
    signals = measure_noise(replace(run, epochs=run.epochs[: len(run.epochs) // 2]))
    return {
        model: CurveNoise(signal.curve(model) for signal in signals)
        for model in get_args(ModelName)
    }
