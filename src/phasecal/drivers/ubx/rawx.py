"""The measurements of UBX-RXM-RAWX."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix
from phasecal.compiled import kernel
from phasecal.drivers.decoding import epoch_rows as field
from phasecal.drivers.decoding.epoch_rows import signal_table
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, LOST_LOCK
from phasecal.gnss.signals import (
    BEIDOU,
    GLONASS,
    QZSS,
    SBAS,
    UNKNOWN_CHANNEL,
    band_of,
    satellite_of,
    system_of_band,
)

MEASUREMENT = np.dtype(
    [
        ("code_m", "<f8"),
        ("phase_cycles", "<f8"),
        ("doppler_hz", "<f4"),
        ("gnss_id", "u1"),
        ("sv_id", "u1"),
        ("sig_id", "u1"),
        ("freq_id", "u1"),
        ("lock_ms", "<u2"),
        ("cn0_dbhz", "u1"),
        ("code_sigma", "u1"),
        ("phase_sigma", "u1"),
        ("doppler_sigma", "u1"),
        ("status", "u1"),
        ("reserved", "u1"),
    ]
)

# By gnssId and sigId.
SIGNALS = np.array(
    [
        signal_table("G", 16, "0:1C 3:2L 4:2S 6:5I 7:5Q"),
        signal_table("S", 16, "0:1C"),
        signal_table("E", 16, "0:1C 1:1B 3:5I 4:5Q 5:7I 6:7Q 8:6B 9:6C 10:6A"),
        signal_table("C", 16, "0:2I 1:2I 2:7I 3:7I 4:6I 5:1P 6:1D 7:5P 8:5D 10:6I"),
        [0] * 16,  # IMES
        signal_table("J", 16, "0:1C 1:1Z 4:2S 5:2L 8:5I 9:5Q 12:1E"),
        signal_table("R", 16, "0:1C 2:2C"),
        signal_table("I", 16, "0:5A"),
    ]
)

_CODE_VALID, _PHASE_VALID, _HALF_CYCLE_VALID, _HALF_CYCLE_SUBTRACTED = 1, 2, 4, 8
_SATURATED_LOCK_MS = 64_500
_LOCK_TOLERANCE_S = 0.05
_INVALID_PHASE_SIGMA = 15


@kernel
def read_measurements(
    measurements: NDArray[np.void], has_signal_ids: bool, channels: NDArray[np.int8], rows: Matrix
) -> int:
    """Fill the table of an epoch, note GLONASS channels, and return the number of rows."""
    row = 0
    for index in range(len(measurements)):
        one = measurements[index]
        gnss_id, sig_id = one["gnss_id"], one["sig_id"] if has_signal_ids else 0
        signal = SIGNALS[gnss_id, sig_id] if gnss_id < 8 and sig_id < 16 else 0
        system, number = system_of_band(band_of(signal)), int(one["sv_id"])
        if system == SBAS:
            number -= 100
        elif system == QZSS and number > 192:
            number -= 192
        if signal == 0 or not 0 < number < 64:
            continue
        satellite, channel = satellite_of(system, number), UNKNOWN_CHANNEL
        if system == GLONASS and one["freq_id"] <= 20:
            channel = channels[satellite] = int(one["freq_id"]) - 7

        status, lock_ms, phase_cycles = one["status"], one["lock_ms"], one["phase_cycles"]
        is_usable = status & _PHASE_VALID and one["phase_sigma"] & 15 != _INVALID_PHASE_SIGMA
        if not is_usable or phase_cycles == 0 or phase_cycles == -0.5:
            phase_cycles = math.nan
        if system == BEIDOU and not 5 < number < 59:
            phase_cycles += 0.5  # as RTKLIB does, to match other makes on the D2 signal
        flags = (0 if lock_ms else LOST_LOCK) | (
            0 if status & _HALF_CYCLE_VALID else HALF_CYCLE_UNKNOWN
        )

        rows[field.SATELLITE, row] = satellite
        rows[field.SIGNAL, row] = signal
        has_code = status & _CODE_VALID and one["code_m"] != 0
        rows[field.CODE_M, row] = one["code_m"] if has_code else math.nan
        rows[field.PHASE_CYCLES, row] = phase_cycles
        rows[field.DOPPLER_HZ, row] = one["doppler_hz"]
        rows[field.CN0_DBHZ, row] = one["cn0_dbhz"]
        rows[field.FLAGS, row] = flags
        rows[field.CHANNEL, row] = channel
        rows[field.LOCK_MIN_S, row] = lock_ms * 1e-3
        is_counting = lock_ms < _SATURATED_LOCK_MS
        rows[field.LOCK_MAX_S, row] = (
            lock_ms * 1e-3 + _LOCK_TOLERANCE_S if is_counting else math.inf
        )
        rows[field.SLIP_MARK, row] = status & _HALF_CYCLE_SUBTRACTED
        rows[field.RANK, row] = 0
        row += 1
    return row
