"""The measurements of multiple signal messages 4 to 7."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix
from phasecal.compiled import kernel
from phasecal.drivers.decoding import epoch_rows as field
from phasecal.drivers.decoding.bits import signed_or_nan, unsigned_at
from phasecal.drivers.decoding.epoch_rows import MAX_ROWS, lock_table_s, signal_table
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.signals import (
    BEIDOU,
    CARRIER_HZ,
    CHANNEL_STEP_HZ,
    GALILEO,
    GLONASS,
    GPS,
    LIGHT_SPEED_MPS,
    NAVIC,
    QZSS,
    SBAS,
    UNKNOWN_CHANNEL,
    band_of,
    satellite_of,
)

# The message number of MSM n is this plus n.
BASE_NUMBERS = {
    GPS: 1070, GLONASS: 1080, GALILEO: 1090, SBAS: 1100, QZSS: 1110, BEIDOU: 1120, NAVIC: 1130,
}  # fmt: skip

# By system and signal ID.
SIGNALS = np.array(
    [
        signal_table(letter, 33, codes)
        for letter, codes in {
            "G": "2:1C 3:1P 4:1W 8:2C 9:2P 10:2W 15:2S 16:2L 17:2X 22:5I 23:5Q 24:5X "
            "30:1S 31:1L 32:1X",
            "R": "2:1C 3:1P 8:2C 9:2P",
            "E": "2:1C 3:1A 4:1B 5:1X 6:1Z 8:6C 9:6A 10:6B 11:6X 12:6Z 14:7I 15:7Q 16:7X "
            "18:8I 19:8Q 20:8X 22:5I 23:5Q 24:5X",
            "C": "2:2I 3:2Q 4:2X 8:6I 9:6Q 10:6X 14:7I 15:7Q 16:7X 22:5D 23:5P 24:5X 25:7D "
            "30:1D 31:1P 32:1X",
            "J": "2:1C 9:6S 10:6L 11:6X 15:2S 16:2L 17:2X 22:5I 23:5Q 24:5X 30:1S 31:1L 32:1X",
            "S": "2:1C 22:5I 23:5Q 24:5X",
            "I": "8:9A 22:5A",
        }.items()
    ]
)


def _extended_lock_ms(indicator: int) -> int:
    doublings = max(indicator // 32 - 1, 0)
    return (indicator - 32 * doublings) << doublings


# DF402 of MSM4 and 5, and DF407 of MSM6 and 7.
LOCK_TIMES_S = np.array(
    [
        lock_table_s([0, *(16 << indicator for indicator in range(1, 16))], 1024),
        lock_table_s([_extended_lock_ms(indicator) for indicator in range(705)], 1024),
    ]
)

_MASKS_BIT = 97  # from the start of the frame
_CELL_MASK_BIT = _MASKS_BIT + 96
_LIGHT_MS_M = LIGHT_SPEED_MPS / 1000
_FIRST_SBAS = 20


@kernel
def read_msm(
    frame: bytes, system: int, level: int, channels: NDArray[np.int8], rows: Matrix, row: int
) -> int:
    """Add the cells to the table of an epoch from `row` on, and return the new number of rows."""
    available_bits = 8 * (len(frame) - 3)
    numbers = np.empty(96, np.int64)
    satellites, signals, cells = _read_masks(frame, available_bits, numbers)
    whole_ms_bit = _CELL_MASK_BIT + satellites * signals

    # Each field is sent for all satellites, or all cells, before the next field.
    has_rates, is_fine = level & 1, int(level >= 6)
    code_bits, phase_bits = 15 + 5 * is_fine, 22 + 2 * is_fine
    lock_bits, cn0_bits = 4 + 6 * is_fine, 6 + 4 * is_fine
    info_bit = whole_ms_bit + 8 * satellites
    part_ms_bit = info_bit + 4 * satellites * has_rates
    rough_rate_bit = part_ms_bit + 10 * satellites
    code_bit = rough_rate_bit + 14 * satellites * has_rates
    phase_bit = code_bit + code_bits * cells
    lock_bit = phase_bit + phase_bits * cells
    half_bit = lock_bit + lock_bits * cells
    cn0_bit = half_bit + cells
    rate_bit = cn0_bit + cn0_bits * cells
    if available_bits < rate_bit + 15 * cells * has_rates or row + cells > MAX_ROWS:
        return row

    cell = -1
    for index in range(satellites):
        satellite = satellite_of(system, numbers[index]) + (
            _FIRST_SBAS - 1 if system == SBAS else 0
        )
        whole_ms = unsigned_at(frame, whole_ms_bit + 8 * index, 8)
        part_ms = unsigned_at(frame, part_ms_bit + 10 * index, 10) / 1024
        rough_ms = math.nan if whole_ms == 255 or whole_ms == 0 else whole_ms + part_ms
        rough_rate_mps = math.nan
        if has_rates:
            rough_rate_mps = signed_or_nan(unsigned_at(frame, rough_rate_bit + 14 * index, 14), 14)
            info = unsigned_at(frame, info_bit + 4 * index, 4)
            if system == GLONASS and info <= 13:
                channels[satellite] = info - 7
        channel = channels[satellite]

        for column in range(signals):
            bit = _CELL_MASK_BIT + index * signals + column
            if not frame[bit >> 3] >> (7 - (bit & 7)) & 1:
                continue
            cell += 1
            signal = SIGNALS[system, numbers[satellites + column]]
            if signal == 0:
                continue
            hz = CARRIER_HZ[band_of(signal)]
            if system == GLONASS:
                step_hz = CHANNEL_STEP_HZ[band_of(signal)]
                hz += math.nan if channel == UNKNOWN_CHANNEL else channel * step_hz
            code = unsigned_at(frame, code_bit + code_bits * cell, code_bits)
            code_ms = signed_or_nan(code, code_bits) * (2.0**-29 if is_fine else 2.0**-24)
            phase = unsigned_at(frame, phase_bit + phase_bits * cell, phase_bits)
            phase_ms = signed_or_nan(phase, phase_bits) * (2.0**-31 if is_fine else 2.0**-29)
            lock = unsigned_at(frame, lock_bit + lock_bits * cell, lock_bits)
            cn0 = unsigned_at(frame, cn0_bit + cn0_bits * cell, cn0_bits)
            rate_mps = rough_rate_mps
            if has_rates:
                rate_mps += signed_or_nan(unsigned_at(frame, rate_bit + 15 * cell, 15), 15) * 1e-4

            rows[field.SATELLITE, row] = satellite
            rows[field.SIGNAL, row] = signal
            rows[field.CODE_M, row] = (rough_ms + code_ms) * _LIGHT_MS_M
            rows[field.PHASE_CYCLES, row] = (rough_ms + phase_ms) * hz / 1000
            rows[field.DOPPLER_HZ, row] = -rate_mps * hz / LIGHT_SPEED_MPS
            rows[field.CN0_DBHZ, row] = cn0 / (16 if is_fine else 1) if cn0 else math.nan
            rows[field.FLAGS, row] = HALF_CYCLE_UNKNOWN * unsigned_at(frame, half_bit + cell, 1)
            rows[field.CHANNEL, row] = channel
            rows[field.LOCK_MIN_S, row] = LOCK_TIMES_S[is_fine, lock, 0]
            rows[field.LOCK_MAX_S, row] = LOCK_TIMES_S[is_fine, lock, 1]
            rows[field.SLIP_MARK, row] = 0
            rows[field.RANK, row] = level
            row += 1
    return row


@kernel
def _read_masks(
    frame: bytes, available_bits: int, numbers: NDArray[np.int64]
) -> tuple[int, int, int]:
    """List the satellites and then the signals in `numbers`, and count them and the cells."""
    if available_bits < _CELL_MASK_BIT:
        return 0, 0, 0
    satellites = marked = cells = 0
    for bit in range(96):
        if frame[(_MASKS_BIT + bit) >> 3] >> (7 - ((_MASKS_BIT + bit) & 7)) & 1:
            numbers[marked] = bit % 64 + 1
            marked += 1
            satellites += bit < 64
    signals = marked - satellites
    for bit in range(_CELL_MASK_BIT, min(_CELL_MASK_BIT + satellites * signals, available_bits)):
        cells += frame[bit >> 3] >> (7 - (bit & 7)) & 1
    return satellites, signals, cells
