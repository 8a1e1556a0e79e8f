"""The measurements of the MeasEpoch block."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix
from phasecal.compiled import kernel
from phasecal.drivers.decoding import epoch_rows as field
from phasecal.drivers.decoding.bits import signed_or_nan
from phasecal.drivers.decoding.epoch_rows import MAX_ROWS
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN
from phasecal.gnss.signals import (
    CARRIER_HZ,
    CHANNEL_STEP_HZ,
    GLONASS,
    LIGHT_SPEED_MPS,
    UNKNOWN_CHANNEL,
    band_of,
    satellite_id,
    signal_id,
    system_of,
    system_of_band,
)

_SIGNAL_NAMES = {
    0: "G1C", 1: "G1W", 2: "G2W", 3: "G2L", 4: "G5Q", 5: "G1L", 6: "J1C", 7: "J2L",
    8: "R1C", 9: "R1P", 10: "R2P", 11: "R2C", 12: "R3Q", 13: "C1P", 14: "C5P", 15: "I5A",
    17: "E1C", 19: "E6C", 20: "E5Q", 21: "E7Q", 22: "E8Q", 24: "S1C", 25: "S5I", 26: "J5Q",
    27: "J6L", 28: "C2I", 29: "C7I", 30: "C6I", 32: "J1L", 33: "J1Z", 34: "C7D", 37: "I1P",
    38: "J1E", 39: "J5P",
}  # fmt: skip
# The first and last SVID of each run, and the satellite of the first.
_SVID_RUNS = (
    (1, 37, "G01"), (38, 61, "R01"), (63, 68, "R25"), (71, 106, "E01"), (120, 140, "S20"),
    (141, 180, "C01"), (181, 190, "J01"), (191, 197, "I01"), (198, 215, "S41"), (216, 222, "I08"),
    (223, 245, "C41"),
)  # fmt: skip

SIGNALS = np.zeros(64, np.int64)
SIGNALS[list(_SIGNAL_NAMES)] = [signal_id(name) for name in _SIGNAL_NAMES.values()]
SATELLITES = np.zeros(256, np.int64)
for _first, _last, _name in _SVID_RUNS:
    SATELLITES[_first : _last + 1] = satellite_id(_name) + np.arange(_last + 1 - _first)

HEADER_BYTES = 20
_FIRST_BYTES, _FURTHER_BYTES = 20, 12  # of the sub-blocks; later revisions may append fields
_E6_NUMBER, _E6B, _E6B_USED = 19, signal_id("E6B"), 0x40


@kernel
def read_meas_epoch(block: bytes, channels: NDArray[np.int8], rows: Matrix) -> int:
    """Fill the table of an epoch from the main antenna, and return the number of rows."""
    if len(block) < HEADER_BYTES or block[15] < _FIRST_BYTES or block[16] < _FURTHER_BYTES:
        return 0
    first_bytes, further_bytes = block[15], block[16]
    row, start = 0, HEADER_BYTES
    for _ in range(block[14]):
        if start + first_bytes > len(block):
            break
        further = block[start + 19]
        end = start + first_bytes + further * further_bytes
        if end > len(block) or row + 1 + further > MAX_ROWS:
            break
        satellite, channel = SATELLITES[block[start + 2]], UNKNOWN_CHANNEL
        if 8 <= block[start + 1] & 31 <= 11 and 1 <= block[start + 18] >> 3 <= 21:
            channel = (block[start + 18] >> 3) - 8
            if system_of(satellite) == GLONASS:
                channels[satellite] = channel
        millimetres = (block[start + 3] & 15) << 32 | _little(block, start + 4, 4)
        first_code_m = millimetres / 1000 if millimetres else math.nan
        first_doppler_hz = signed_or_nan(_little(block, start + 8, 4), 32) * 1e-4
        first_hz = math.nan

        for index in range(1 + further):
            if index == 0:
                kind, info, cn0 = block[start + 1], block[start + 18], block[start + 15]
                carrier = _little(block, start + 12, 3)
                lock_s, no_lock = _little(block, start + 16, 2), 65_535
                code_m, doppler_offset_hz = first_code_m, 0.0
            else:
                at = start + first_bytes + (index - 1) * further_bytes
                kind, info, cn0 = block[at], block[at + 5], block[at + 2]
                carrier = block[at + 4] << 16 | _little(block, at + 8, 2)
                lock_s, no_lock = _little(block, at + 1, 1), 255
                offset = (block[at + 3] & 7) << 16 | _little(block, at + 6, 2)
                code_m = first_code_m + signed_or_nan(offset, 19) / 1000
                offset = (block[at + 3] >> 3) << 16 | _little(block, at + 10, 2)
                doppler_offset_hz = signed_or_nan(offset, 21) * 1e-4
            number = 32 + (info >> 3) if kind & 31 == 31 else kind & 31
            signal = _E6B if number == _E6_NUMBER and block[17] & _E6B_USED else SIGNALS[number]
            hz = CARRIER_HZ[band_of(signal)]
            if CHANNEL_STEP_HZ[band_of(signal)]:
                step_hz = CHANNEL_STEP_HZ[band_of(signal)]
                hz += math.nan if channel == UNKNOWN_CHANNEL else channel * step_hz
            if index == 0:
                first_hz = hz
            if (
                kind >> 5
                or signal == 0
                or satellite == 0
                or system_of_band(band_of(signal)) != system_of(satellite)
            ):
                continue
            phase_cycles = code_m * hz / LIGHT_SPEED_MPS + signed_or_nan(carrier, 24) / 1000

            rows[field.SATELLITE, row] = satellite
            rows[field.SIGNAL, row] = signal
            rows[field.CODE_M, row] = code_m
            rows[field.PHASE_CYCLES, row] = math.nan if lock_s == no_lock else phase_cycles
            rows[field.DOPPLER_HZ, row] = first_doppler_hz * hz / first_hz + doppler_offset_hz
            cn0_floor_dbhz = 0 if number == 1 or number == 2 else 10
            rows[field.CN0_DBHZ, row] = math.nan if cn0 == 255 else cn0 / 4 + cn0_floor_dbhz
            rows[field.FLAGS, row] = HALF_CYCLE_UNKNOWN if info & 4 else 0
            rows[field.CHANNEL, row] = channel
            rows[field.LOCK_MIN_S, row] = lock_s
            rows[field.LOCK_MAX_S, row] = lock_s + 1 if lock_s < no_lock - 1 else math.inf
            rows[field.SLIP_MARK, row] = 0
            rows[field.RANK, row] = 0
            row += 1
        start = end
    return row


@kernel
def _little(block: bytes, start: int, size: int) -> int:
    value = 0
    for index in range(start + size - 1, start - 1, -1):
        value = value << 8 | block[index]
    return value
