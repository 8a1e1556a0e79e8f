"""The records that every file, port and simulator yields."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from phasecal.arrays import Bytes, Integers, Mask, Triple, Vector
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.signals import UNKNOWN_CHANNEL, band_of

# Bits of Epoch.flags, placed as in the RINEX loss-of-lock indicator.
LOST_LOCK = 1  # since this signal's previous phase
HALF_CYCLE_UNKNOWN = 2
INCONSISTENT = 4  # not of RINEX: the screening of its source has found the signal unusable


@dataclass(frozen=True, slots=True, eq=False)
class Epoch:
    """What one receiver measured at one instant: columns with one row for each signal.

    Rows come in any order. NaN marks an absent value. Signs are those of RINEX. Columns are
    contiguous, writable and of exactly these types, so that each kernel compiles once.
    """

    time_ns: int  # the receiver's own tag, in GPS time
    satellite: NDArray[np.int16]
    signal: NDArray[np.int16]
    code_m: Vector
    phase_cycles: Vector
    doppler_hz: Vector
    cn0_dbhz: Vector
    flags: Bytes
    channel: NDArray[np.int8]  # of a GLONASS row, or UNKNOWN_CHANNEL; other systems ignore it

    @classmethod
    def from_columns(
        cls,
        time_ns: int,
        satellite: ArrayLike,
        signal: ArrayLike,
        code_m: ArrayLike,
        phase_cycles: ArrayLike,
        doppler_hz: ArrayLike = np.nan,
        cn0_dbhz: ArrayLike = np.nan,
        flags: ArrayLike = 0,
        channel: ArrayLike = UNKNOWN_CHANNEL,
    ) -> Self:
        """Build an epoch from any sequences; a scalar fills its column."""
        rows = np.size(satellite)
        return cls(
            int(time_ns),
            np.full(rows, satellite, np.int16),
            np.full(rows, signal, np.int16),
            np.full(rows, code_m, np.float64),
            np.full(rows, phase_cycles, np.float64),
            np.full(rows, doppler_hz, np.float64),
            np.full(rows, cn0_dbhz, np.float64),
            np.full(rows, flags, np.uint8),
            np.full(rows, channel, np.int8),
        )

    def __len__(self) -> int:
        return len(self.satellite)

    @property
    def band(self) -> NDArray[np.int16]:
        return band_of(self.signal)  # type: ignore[return-value]  # it keeps the type

    def take(self, rows: Mask | Integers) -> Self:
        """Return a copy with only these rows."""
        return type(self)(
            self.time_ns,
            self.satellite[rows],
            self.signal[rows],
            self.code_m[rows],
            self.phase_cycles[rows],
            self.doppler_hz[rows],
            self.cn0_dbhz[rows],
            self.flags[rows],
            self.channel[rows],
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Station:
    """All that a source has declared about itself so far. It is sent again when it changes."""

    marker: str = ""
    station_id: int | None = None  # of an RTCM stream
    receiver: str = ""
    serial: str = ""
    firmware: str = ""
    antenna: str = ""  # the 20 columns of ANTEX, radome included
    antenna_serial: str = ""
    marker_xyz_m: Triple | None = None
    antenna_offset_enu_m: Triple = (0.0, 0.0, 0.0)  # from the marker to the reference point
    # By signal name, such as R1C, as RTCM 1230 and GLONASS COD/PHS/BIS state them.
    glonass_biases_m: Mapping[str, float] = field(default_factory=dict)
    glonass_biases_aligned: bool | None = None  # the indicator of RTCM 1230
    # Receiver settings that can move its biases, such as smoothing or multipath mitigation.
    settings: Mapping[str, str] = field(default_factory=dict)

    @property
    def has_biases_removed(self) -> bool:
        return BIASES_REMOVED.items() <= self.settings.items()


# An entry of Station.settings: the phases have had a calibration taken out of them.
BIASES_REMOVED = {"phase_biases": "removed"}


@dataclass(frozen=True, slots=True)
class EventMark:
    """An instant at which a camera or another instrument signalled the receiver."""

    time_ns: int  # GPS time, free of the receiver's clock offset
    lever_arm_enu_m: Triple | None = None  # from the antenna to the camera, where that is known


Record: TypeAlias = Epoch | Ephemeris | Klobuchar | Station | EventMark
