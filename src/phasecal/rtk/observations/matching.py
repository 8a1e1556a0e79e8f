"""Finding the signals that both receivers hold."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.gnss.signals import (
    BAND_COUNT,
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    UNKNOWN_CHANNEL,
    band_of,
    system_of,
    system_of_band,
)
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differences import KEYS_PER_BAND, ROW_KEYS, row_keys


class ReceiverRows(NamedTuple):
    """An epoch as kernels take it."""

    satellite: NDArray[np.int16]
    signal: NDArray[np.int16]
    code_m: Vector
    phase_cycles: Vector
    doppler_hz: Vector
    cn0_dbhz: Vector
    flags: Bytes
    channel: NDArray[np.int8]
    arc: NDArray[np.int64]
    lag_s: Vector  # by which each row is older than its tag
    age_s: float  # the rover's tag minus this one


def receiver_rows(tracked: TrackedEpoch, age_s: float) -> ReceiverRows:
    epoch = tracked.epoch
    return ReceiverRows(
        epoch.satellite,
        epoch.signal,
        epoch.code_m,
        epoch.phase_cycles,
        epoch.doppler_hz,
        epoch.cn0_dbhz,
        epoch.flags,
        epoch.channel,
        tracked.arc,
        tracked.lag_s,
        age_s,
    )


# The columns of the labels, and of the measurements.
SATELLITE, BAND, CHANNEL, ARC, ROVER_SIGNAL, BASE_SIGNAL, FLAGS, STATE = range(8)
ROVER_CN0, BASE_CN0, AGE, CODE_APART, PHASE_APART, ROVER_CODE, ROVER_DOPPLER = range(7)


@kernel
def match_rows(
    rover: ReceiverRows,
    base: ReceiverRows,
    signals: Integers,
    known_channels: NDArray[np.int8],
    max_age_s: float,
) -> tuple[NDArray[np.int64], Matrix, NDArray[np.int16], Vector]:
    """Return labels and measurements of the common signals, in the order of `row_keys`.

    Then come the satellites and times of transmission, the rover's and then the base's. A row's
    STATE is its place in each half of those.
    """
    of_rover, of_base = _index(rover, signals[0]), _index(base, signals[1])
    rows, count, seen = len(rover.signal), 0, 0
    labels, measured = np.empty((rows, 8), np.int64), np.empty((rows, 7))
    satellites, offset_s = np.empty(2 * rows, np.int16), np.empty(2 * rows)
    for band in range(BAND_COUNT):
        first_key = KEYS_PER_BAND * band
        for key in range(first_key, first_key + KEYS_PER_BAND * (signals[0, band] >= 0)):
            r, b = of_rover[key] - 1, of_base[key] - 1
            age_s = base.lag_s[b] + base.age_s if r >= 0 and b >= 0 else np.inf
            if abs(age_s) > max_age_s:
                continue
            satellite, channel, state = rover.satellite[r], 0, 0
            if CHANNEL_STEP_HZ[band] > 0:
                channel = (
                    rover.channel[r] if rover.channel[r] != UNKNOWN_CHANNEL else base.channel[b]
                )
                channel = channel if channel != UNKNOWN_CHANNEL else known_channels[satellite]
                if not -7 <= channel <= 13:
                    continue
            while state < seen and satellites[state] != satellite:
                state += 1
            if state == seen:
                satellites[seen], offset_s[seen] = satellite, -rover.code_m[r] / LIGHT_SPEED_MPS
                offset_s[rows + seen], seen = -base.code_m[b] / LIGHT_SPEED_MPS - age_s, seen + 1
            labels[count, SATELLITE], labels[count, BAND] = satellite, band
            labels[count, CHANNEL], labels[count, ARC] = channel, rover.arc[r] + base.arc[b]
            labels[count, ROVER_SIGNAL] = rover.signal[r]
            labels[count, BASE_SIGNAL] = base.signal[b]
            labels[count, FLAGS], labels[count, STATE] = rover.flags[r] | base.flags[b], state
            measured[count, ROVER_CN0] = rover.cn0_dbhz[r]
            measured[count, BASE_CN0] = base.cn0_dbhz[b]
            measured[count, CODE_APART] = rover.code_m[r] - base.code_m[b]
            measured[count, PHASE_APART] = rover.phase_cycles[r] - base.phase_cycles[b]
            measured[count, AGE], measured[count, ROVER_CODE] = age_s, rover.code_m[r]
            measured[count, ROVER_DOPPLER], count = rover.doppler_hz[r], count + 1
    for k in range(seen):
        satellites[seen + k], offset_s[seen + k] = satellites[k], offset_s[rows + k]
    return labels[:count], measured, satellites[: 2 * seen], offset_s[: 2 * seen]


@kernel
def _index(rows: ReceiverRows, chosen: Integers) -> NDArray[np.int16]:
    """Return row plus one for each row key; zero where there is none."""
    table = np.zeros(ROW_KEYS, np.int16)
    for row in range(len(rows.signal)):
        system, band = system_of(rows.satellite[row]), band_of(rows.signal[row])
        fits = 0 <= system < POSITIONING_SYSTEMS and system_of_band(band) == system
        if fits and rows.signal[row] == chosen[band] and 1e6 < rows.code_m[row] < 1e9:
            table[row_keys(band, rows.satellite[row])] = row + 1
    return table
