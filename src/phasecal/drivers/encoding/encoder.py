"""What the encoders of all wire formats share."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, NamedTuple

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    band_of,
    frequency_hz,
    signal_name,
)
from phasecal.gnss.time import MILLISECOND_NS, SECOND_NS, WEEK_NS

logger = logging.getLogger(__name__)

_PHASE_REACH_M = 900.0  # how far from the code MSM and MeasEpoch can hold a phase, with a margin


class Message(NamedTuple):
    name: str  # by which a receiver's commands turn it on
    data: bytes


class Encoder(ABC):
    """Writes one wire format. An ephemeris that the format cannot hold raises OverflowError."""

    repeats_navigation: ClassVar[bool] = True  # False sends each ephemeris only when it is new

    def clock(self, time_ns: int) -> list[Message]:
        """Return the messages that tell the week to a reader of those that follow."""
        return []

    def ionosphere(self, klobuchar: Klobuchar, satellite: int, time_ns: int) -> list[Message]:
        return []

    @abstractmethod
    def station(self, station: Station, time_ns: int) -> list[Message]: ...

    @abstractmethod
    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]: ...

    @abstractmethod
    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]: ...


class Repertoire:
    """The signals and satellites that a format can name.

    A receiver of that make would track another code of the same band, so a signal that it lacks
    is sent under the name of the band's first signal.
    """

    def __init__(self, name: str, signals: Iterable[int], satellites: Iterable[int]) -> None:
        self._name = name
        self._sent_as = np.zeros(BAND_COUNT * 32, np.int16)
        known = list(signals)
        for signal in reversed(known):
            self._sent_as[signal & ~31 : (signal | 31) + 1] = signal
        self._sent_as[known] = known
        self._has_satellite = np.zeros(SATELLITE_COUNT, np.bool_)
        self._has_satellite[list(satellites)] = True
        self._reported: set[int] = set()

    def select(self, epoch: Epoch, lock_s: Vector) -> tuple[Epoch, Vector]:
        """Return the rows that can be sent, sorted by satellite and signal, with lock times."""
        signal = self._sent_as[epoch.signal]
        self._report(epoch.signal[signal == 0].tolist())
        has_code = (epoch.code_m > 1e6) & (epoch.code_m < 6e7)
        rows = np.flatnonzero((signal > 0) & self._has_satellite[epoch.satellite] & has_code)
        rows = rows[np.argsort(signal[rows] != epoch.signal[rows], kind="stable")]
        keys = epoch.satellite[rows].astype(np.int64) << 16 | signal[rows]
        rows = rows[np.unique(keys, return_index=True)[1]]
        return replace(epoch, signal=signal).take(rows), lock_s[rows]

    def _report(self, signals: list[int]) -> None:
        for band in sorted({band_of(signal) for signal in signals} - self._reported):
            self._reported.add(band)
            logger.info("%s has no band %s; it is left out", self._name, signal_name(band << 5))


class PhaseOffsets:
    """Keeps each phase near its code by whole cycles, as a receiver does when it gains lock."""

    def __init__(self) -> None:
        self._moved: dict[int, tuple[float, int]] = {}  # cycles, and since when

    def apply(self, epoch: Epoch, lock_s: Vector) -> tuple[Epoch, Vector]:
        cycles_per_m = frequency_hz(epoch.band, epoch.channel) / LIGHT_SPEED_MPS
        apart_cycles = epoch.phase_cycles - epoch.code_m * cycles_per_m
        reach_cycles = _PHASE_REACH_M * cycles_per_m
        if not self._moved and not (np.abs(apart_cycles) > reach_cycles).any():
            return epoch, lock_s
        keys = signal_keys(epoch)
        offset_cycles = np.array([self._moved.get(key, (0.0, 0))[0] for key in keys])
        for row in np.flatnonzero(np.abs(apart_cycles - offset_cycles) > reach_cycles):
            offset_cycles[row] = np.rint(apart_cycles[row])
            self._moved[keys[row]] = offset_cycles[row], epoch.time_ns
        since_ns = np.array([self._moved.get(key, (0.0, 0))[1] for key in keys], np.int64)
        lock_s = np.clip((epoch.time_ns - since_ns) / SECOND_NS, 0, lock_s)
        return replace(epoch, phase_cycles=epoch.phase_cycles - offset_cycles), lock_s


def on_whole_millisecond(epoch: Epoch) -> Epoch:
    """Move tag, codes and phases together, as a step of the receiver's clock would."""
    step_ns = round(epoch.time_ns % MILLISECOND_NS / MILLISECOND_NS) * MILLISECOND_NS
    step_ns -= epoch.time_ns % MILLISECOND_NS
    if not step_ns:
        return epoch
    step_s = step_ns / SECOND_NS
    return replace(
        epoch,
        time_ns=epoch.time_ns + step_ns,
        code_m=epoch.code_m + step_s * LIGHT_SPEED_MPS,
        phase_cycles=epoch.phase_cycles + step_s * frequency_hz(epoch.band, epoch.channel),
    )


def signal_keys(epoch: Epoch) -> list[int]:
    """Return for each row one number that names its satellite and signal."""
    keys: list[int] = (epoch.satellite.astype(np.int64) << 16 | epoch.signal).tolist()
    return keys


def first_rows(epoch: Epoch) -> tuple[Integers, Integers]:
    """Of an epoch sorted by satellite: each satellite's first row, and each row's satellite."""
    is_first = np.diff(epoch.satellite, prepend=-1) > 0
    return np.flatnonzero(is_first), np.cumsum(is_first) - 1


def week_and_ms(time_ns: int) -> tuple[int, int]:
    week, of_week_ns = divmod(time_ns, WEEK_NS)
    return week, of_week_ns // MILLISECOND_NS


def counts(values: Vector, step: float, bits: int) -> Integers:
    """Return signed multiples of a step. The lowest count marks a value absent or out of range."""
    scaled, limit = np.rint(values / step), 1 << bits - 1
    return np.where(np.abs(scaled) < limit, scaled, -limit).astype(np.int64)


def ascii_text(text: str) -> bytes:
    return text.encode("ascii", "replace")
