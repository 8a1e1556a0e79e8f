"""What C/N0 tells of a signal's path.

A signal that is weak for its elevation, or weaker at one receiver than at the other, has probably
been diffracted or reflected (Brunner, Hartinger and Troyer, 1999).
"""

import math
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.compiled import kernel
from phasecal.gnss.signals import BAND_COUNT
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.differences import ROW_KEYS
from phasecal.rtk.observations.differencing import Paired

_HORIZON_LOSS_DB = 14.0  # of an antenna's gain, from the zenith
_POWER_SPREAD_DB = 3.0  # an unobstructed satellite is typically this far below the strongest
_LIKENESS_DB = 2.0  # two open antennas differ by this much
_LEVEL_RISE_S, _LEVEL_FALL_S = 10.0, 900.0
_FADING_MEMORY_S = 20.0  # under leaves a signal is no cleaner for being strong for a moment
_LEAST_DBHZ, _MOST_DBHZ = 10.0, 70.0  # others are placeholders, or in another unit


class Conditions(NamedTuple):
    """Besides its elevation, what each row's noise depends on."""

    weakness_db: Vector  # of the weaker receiver, against what its elevation predicts
    deficit_db: Vector  # of one receiver against the other, now or lately
    staleness_s: Vector  # of the base's data


class SignalStrength:
    """Follows each receiver's zenith C/N0 on each band, as the strongest signals show it."""

    def __init__(self) -> None:
        self._level_dbhz = np.full((2, BAND_COUNT), np.nan)
        self._deficit_db = np.zeros(ROW_KEYS)
        self._time_ns = 0

    def assess(self, paired: Paired) -> Conditions:
        differences, reception = paired.differences, paired.reception
        interval_s = abs(differences.time_ns - self._time_ns) / SECOND_NS
        self._time_ns = differences.time_ns
        weakness_db, deficit_db = _assess(
            (reception.rover_cn0_dbhz, reception.base_cn0_dbhz),
            differences.elevation_rad,
            differences.band,
            paired.layout.keys,
            self._level_dbhz,
            self._deficit_db,
            interval_s,
        )
        return Conditions(weakness_db, deficit_db, reception.staleness_s)


@kernel
def _assess(
    measured_dbhz: tuple[Vector, Vector],
    elevation_rad: Vector,
    band: Integers,
    keys: Integers,
    level_dbhz: Matrix,
    recent_db: Vector,
    interval_s: float,
) -> tuple[Vector, Vector]:
    rows, strongest = len(band), np.zeros((2, BAND_COUNT))
    cn0_dbhz = np.empty((2, rows))  # as at the zenith
    for side in range(2):
        for row in range(rows):
            cn0_dbhz[side, row] = measured_dbhz[side][row]
            if _LEAST_DBHZ < cn0_dbhz[side, row] < _MOST_DBHZ:
                cn0_dbhz[side, row] += _HORIZON_LOSS_DB * (1 - math.sin(elevation_rad[row]))
                strongest[side, band[row]] = max(strongest[side, band[row]], cn0_dbhz[side, row])
            else:
                cn0_dbhz[side, row] = np.nan
        for each in range(BAND_COUNT):
            gap_db = strongest[side, each] - level_dbhz[side, each]
            if strongest[side, each] > 0 and np.isnan(gap_db):
                level_dbhz[side, each] = strongest[side, each]
            elif strongest[side, each] > 0:
                memory_s = _LEVEL_RISE_S if gap_db > 0 else _LEVEL_FALL_S
                level_dbhz[side, each] -= gap_db * math.expm1(-interval_s / memory_s)
    weakness_db, deficit_db = np.zeros(rows), np.zeros(rows)
    for row in range(rows):
        rover_db = level_dbhz[0, band[row]] - cn0_dbhz[0, row] - _POWER_SPREAD_DB
        base_db = level_dbhz[1, band[row]] - cn0_dbhz[1, row] - _POWER_SPREAD_DB
        weaker_db, apart_db = np.fmax(rover_db, base_db), abs(rover_db - base_db)
        if not np.isnan(weaker_db):
            now_db = max((weaker_db if np.isnan(apart_db) else apart_db) - _LIKENESS_DB, 0.0)
            key = keys[row]
            recent_db[key] -= (now_db - recent_db[key]) * math.expm1(-interval_s / _FADING_MEMORY_S)
            weakness_db[row], deficit_db[row] = weaker_db, max(now_db, recent_db[key])
    return weakness_db, deficit_db
