"""Finding the signals that both receivers hold."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Bytes, Integers, Vector
from phasecal.compiled import kernel
from phasecal.gnss.signals import (
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    SATELLITE_COUNT,
    UNKNOWN_CHANNEL,
    band_of,
    system_of,
    system_of_band,
)
from phasecal.rtk.observations.arcs import TrackedEpoch
from phasecal.rtk.observations.differences import ROW_KEYS, row_keys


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


@kernel
def match_rows(
    rover: ReceiverRows,
    base: ReceiverRows,
    signals: Integers,
    known_channels: NDArray[np.int8],
    max_age_s: float,
) -> tuple[NDArray[np.int64], NDArray[np.int16], Vector]:
    """Return the common rows, and the satellites and times of transmission: rover's, then base's.

    A row holds rover row, base row, index of the satellite, band and channel.
    """
    of_rover = _index(rover.satellite, rover.signal, rover.code_m, signals[0])
    of_base = _index(base.satellite, base.signal, base.code_m, signals[1])
    rows, count = np.zeros((len(rover.signal), 5), np.int64), 0
    first_row, place = np.zeros(SATELLITE_COUNT, np.int64), np.zeros(SATELLITE_COUNT, np.int64)
    seen = 0
    for key in range(ROW_KEYS):
        if of_rover[key] == 0:
            continue
        r, b = of_rover[key] - 1, of_base[key] - 1
        if b < 0 or abs(base.lag_s[b] + base.age_s) > max_age_s:
            continue
        satellite, band, channel = rover.satellite[r], band_of(rover.signal[r]), 0
        if CHANNEL_STEP_HZ[band] > 0:
            channel = rover.channel[r] if rover.channel[r] != UNKNOWN_CHANNEL else base.channel[b]
            channel = channel if channel != UNKNOWN_CHANNEL else known_channels[satellite]
            if not -7 <= channel <= 13:
                continue
        if place[satellite] == 0:
            first_row[seen], seen = count, seen + 1
            place[satellite] = seen
        rows[count, 0], rows[count, 1], rows[count, 2] = r, b, place[satellite] - 1
        rows[count, 3], rows[count, 4], count = band, channel, count + 1
    satellites, offset_s = np.empty(2 * seen, np.int16), np.empty(2 * seen)
    for k in range(seen):
        r, b = rows[first_row[k], 0], rows[first_row[k], 1]
        satellites[k] = satellites[seen + k] = rover.satellite[r]
        offset_s[k] = -rover.code_m[r] / LIGHT_SPEED_MPS
        offset_s[seen + k] = -base.code_m[b] / LIGHT_SPEED_MPS - (base.lag_s[b] + base.age_s)
    return rows[:count], satellites, offset_s


@kernel
def _index(
    satellite: NDArray[np.int16], signal: NDArray[np.int16], code_m: Vector, chosen: Integers
) -> NDArray[np.int16]:
    """Return row plus one for each row key; zero where there is none."""
    table = np.zeros(ROW_KEYS, np.int16)
    for row in range(len(signal)):
        system, band = system_of(satellite[row]), band_of(signal[row])
        fits = 0 <= system < POSITIONING_SYSTEMS and system_of_band(band) == system
        if fits and signal[row] == chosen[band] and 1e6 < code_m[row] < 1e9:
            table[row_keys(band, satellite[row])] = row + 1
    return table
