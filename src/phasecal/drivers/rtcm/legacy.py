"""The measurements of messages 1002 and 1004 (GPS, SBAS) and 1010 and 1012 (GLONASS)."""

import math

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Matrix
from phasecal.compiled import kernel
from phasecal.drivers.decoding import epoch_rows as field
from phasecal.drivers.decoding.bits import signed_or_nan, unsigned_at
from phasecal.drivers.decoding.epoch_rows import MAX_ROWS, lock_table_s, signal_table
from phasecal.gnss.signals import (
    CARRIER_HZ,
    CHANNEL_STEP_HZ,
    GLONASS,
    GPS,
    LIGHT_SPEED_MPS,
    SBAS,
    UNKNOWN_CHANNEL,
    band_of,
    satellite_of,
)

# By message number: the system and the number of bands.
MESSAGES = {1002: (GPS, 1), 1004: (GPS, 2), 1010: (GLONASS, 1), 1012: (GLONASS, 2)}

# By system, then 4 * band + code indicator.
SIGNALS = np.array(
    [
        signal_table("G", 8, "0:1C 1:1P 4:2X 5:2P 6:2D 7:2W"),
        signal_table("R", 8, "0:1C 1:1P 4:2C 5:2P"),
    ]
)
_SBAS_SIGNAL = signal_table("S", 1, "0:1C")[0]


def _lock_s(indicator: int) -> int:
    """DF013: the step doubles every 24 indicators."""
    doublings, steps = divmod(indicator, 24)
    return 937 if indicator == 127 else ((24 + steps) << doublings) - 24


LOCK_TIMES_S = np.array(lock_table_s([1000 * _lock_s(indicator) for indicator in range(128)], 128))
_ROLLOVER_CYCLES = 1500.0


@kernel
def read_legacy(
    frame: bytes,
    system: int,
    bands: int,
    channels: NDArray[np.int8],
    divergence_cycles: Matrix,
    rows: Matrix,
    row: int,
) -> int:
    """Add the signals to the table of an epoch from `row` on, and return the new number of rows.

    `divergence_cycles` keeps phase minus code by satellite and band, to undo its rollovers.
    """
    glonass = int(system == GLONASS)
    available_bits, bit = 8 * (len(frame) - 3), 88 - 3 * glonass
    if available_bits < bit:
        return row
    count = unsigned_at(frame, bit - 9, 5)
    first_band_bits = 74 + 5 * glonass
    satellite_bits = first_band_bits + 51 * (bands - 1)
    if available_bits < bit + count * satellite_bits or row + count * bands > MAX_ROWS:
        return row

    for start in range(bit, bit + count * satellite_bits, satellite_bits):
        number = unsigned_at(frame, start, 6)
        is_sbas = number >= 40
        if number == 0 or (is_sbas and glonass):
            continue
        satellite = satellite_of(SBAS, number - 20) if is_sbas else satellite_of(system, number)
        channel = UNKNOWN_CHANNEL
        if glonass:
            channel = unsigned_at(frame, start + 7, 5) - 7
            if channel > 13:
                continue
            channels[satellite] = channel
        phase_bit = start + 31 + 6 * glonass
        remainder = unsigned_at(frame, start + 7 + 5 * glonass, 24 + glonass)
        wholes = unsigned_at(frame, phase_bit + 27, 8 - glonass)
        first_code_m = remainder * 0.02 + wholes * (1 + glonass) * LIGHT_SPEED_MPS / 1000
        if first_code_m == 0:
            continue

        for band in range(1 if is_sbas else bands):
            if band == 0:
                indicator, code_m = unsigned_at(frame, start + 6, 1), first_code_m
                cn0_bit = start + first_band_bits - 8
            else:
                bit = start + first_band_bits
                indicator = unsigned_at(frame, bit, 2)
                code_m = first_code_m + signed_or_nan(unsigned_at(frame, bit + 2, 14), 14) * 0.02
                phase_bit, cn0_bit = bit + 16, bit + 43
            signal = _SBAS_SIGNAL if is_sbas else SIGNALS[glonass, 4 * band + indicator]
            if signal == 0:
                continue
            hz = CARRIER_HZ[band_of(signal)] + CHANNEL_STEP_HZ[band_of(signal)] * channel
            cycles = signed_or_nan(unsigned_at(frame, phase_bit, 20), 20) * 0.0005
            cycles *= hz / LIGHT_SPEED_MPS
            if not math.isnan(cycles):
                drift_cycles = divergence_cycles[satellite, band] - cycles
                if not math.isnan(drift_cycles):
                    cycles += _ROLLOVER_CYCLES * math.floor(drift_cycles / _ROLLOVER_CYCLES + 0.5)
                divergence_cycles[satellite, band] = cycles
            lock, cn0 = unsigned_at(frame, phase_bit + 20, 7), unsigned_at(frame, cn0_bit, 8)

            rows[field.SATELLITE, row] = satellite
            rows[field.SIGNAL, row] = signal
            rows[field.CODE_M, row] = code_m
            rows[field.PHASE_CYCLES, row] = first_code_m * hz / LIGHT_SPEED_MPS + cycles
            rows[field.DOPPLER_HZ, row] = math.nan
            rows[field.CN0_DBHZ, row] = cn0 / 4 if cn0 else math.nan
            rows[field.FLAGS, row] = 0
            rows[field.CHANNEL, row] = channel
            rows[field.LOCK_MIN_S, row] = LOCK_TIMES_S[lock, 0]
            rows[field.LOCK_MAX_S, row] = LOCK_TIMES_S[lock, 1]
            rows[field.SLIP_MARK, row] = 1  # the MSM phase of this signal has another ambiguity
            rows[field.RANK, row] = bands
            row += 1
    return row
