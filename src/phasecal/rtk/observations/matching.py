"""Finding the signals that both receivers hold."""

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Vector
from phasecal.compiled import kernel
from phasecal.gnss.signals import (
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    POSITIONING_SYSTEMS,
    UNKNOWN_CHANNEL,
)

_SATELLITES = 100 * POSITIONING_SYSTEMS


@kernel
def match_rows(
    rover_satellite: NDArray[np.int16],
    rover_signal: NDArray[np.int16],
    rover_code_m: Vector,
    rover_channel: NDArray[np.int8],
    base_satellite: NDArray[np.int16],
    base_signal: NDArray[np.int16],
    base_code_m: Vector,
    base_channel: NDArray[np.int8],
    signals: Integers,
    known_channels: NDArray[np.int8],
    age_s: float,
) -> tuple[NDArray[np.int64], NDArray[np.int16], Vector]:
    """Return the common rows, and the satellites and times of transmission: rover's, then base's.

    A row holds rover row, base row, index of the satellite, band and channel.
    """
    of_rover = _index(rover_satellite, rover_signal, rover_code_m, signals[0])
    of_base = _index(base_satellite, base_signal, base_code_m, signals[1])
    rows, count = np.zeros((len(rover_signal), 5), np.int64), 0
    first_row, place, seen = np.zeros(_SATELLITES, np.int64), np.zeros(_SATELLITES, np.int64), 0
    for cell in range(len(of_rover)):
        r, b, band = of_rover[cell] - 1, of_base[cell] - 1, cell // 100
        if r < 0 or b < 0:
            continue
        satellite, channel = rover_satellite[r], 0
        if CHANNEL_STEP_HZ[band] > 0:
            channel = rover_channel[r] if rover_channel[r] != UNKNOWN_CHANNEL else base_channel[b]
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
        satellites[k] = satellites[seen + k] = rover_satellite[r]
        offset_s[k] = -rover_code_m[r] / LIGHT_SPEED_MPS
        offset_s[seen + k] = -base_code_m[b] / LIGHT_SPEED_MPS - age_s
    return rows[:count], satellites, offset_s


@kernel
def _index(
    satellite: NDArray[np.int16], signal: NDArray[np.int16], code_m: Vector, chosen: Integers
) -> NDArray[np.int16]:
    """Return row plus one for each band and satellite number; zero where there is none."""
    table = np.zeros(10 * _SATELLITES, np.int16)
    for row in range(len(signal)):
        band = signal[row] // 32
        fits = 0 <= satellite[row] < _SATELLITES and band // 10 == satellite[row] // 100
        if fits and signal[row] == chosen[band] and 1e6 < code_m[row] < 1e9:
            table[100 * band + satellite[row] % 100] = row + 1
    return table
