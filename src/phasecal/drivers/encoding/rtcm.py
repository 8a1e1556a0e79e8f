"""RTCM 3: MSM4 or MSM7, and the ephemeris messages."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.drivers.encoding.encoder import (
    Encoder,
    Message,
    PhaseOffsets,
    Repertoire,
    counts,
    first_rows,
    on_whole_millisecond,
    week_and_ms,
)
from phasecal.drivers.encoding.parameters import (
    glonass_values,
    kepler_values,
    moscow_time_ns,
    to_bits,
)
from phasecal.drivers.encoding.rtcm_station import (
    base_messages,
    frame,
    receiver_message,
    station_number,
)
from phasecal.drivers.rtcm.ephemerides import MESSAGES
from phasecal.drivers.rtcm.msm import BASE_NUMBERS, LOCK_TIMES_S, SIGNALS
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    LIGHT_SPEED_MPS,
    QZSS,
    SATELLITE_COUNT,
    SBAS,
    band_of,
    frequency_hz,
    number_of,
    system_of,
    system_of_band,
)
from phasecal.gnss.time import BEIDOU_LAG_NS

Column: TypeAlias = tuple[Integers, int]  # values, and the width of each in bits

_LIGHT_MS_M = LIGHT_SPEED_MPS / 1000
_MAX_CELLS = 64
_SIGNAL_IDS = np.zeros(BAND_COUNT * 32, np.int64)
_SIGNAL_IDS[SIGNALS] = np.arange(SIGNALS.shape[1])
_SATELLITES = np.arange(SATELLITE_COUNT)
_SATELLITE_IDS = number_of(_SATELLITES) - 19 * (system_of(_SATELLITES) == SBAS)
_LOCK_STEPS_S = {4: LOCK_TIMES_S[0, :16, 0], 7: LOCK_TIMES_S[1, :705, 0]}
_EPHEMERIS_NUMBERS = {GPS: 1019, GLONASS: 1020, GALILEO: 1046, BEIDOU: 1042, QZSS: 1044}
_GLONASS_MESSAGE_BYTES = 45


class RtcmEncoder(Encoder):
    def __init__(self, msm: Literal[4, 7] = 7) -> None:
        self._msm = msm
        satellites = np.flatnonzero((_SATELLITE_IDS > 0) & (_SATELLITE_IDS <= 64)).tolist()
        self._repertoire = Repertoire("RTCM 3", SIGNALS[SIGNALS > 0].tolist(), satellites)
        self._offsets = PhaseOffsets()
        self._station_number = 0

    def station(self, station: Station, time_ns: int) -> list[Message]:
        self._station_number = station_number(station)
        return [*base_messages(station), receiver_message(station)]

    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        number = _EPHEMERIS_NUMBERS[system_of(ephemeris.satellite)]
        if isinstance(ephemeris, GlonassEphemeris):
            values = glonass_values(ephemeris, time_ns)
        else:
            values = kepler_values(ephemeris)
            number = 1045 if ephemeris.message == "FNAV" else number
        layout = MESSAGES[number][1]
        size = _GLONASS_MESSAGE_BYTES if number == 1020 else -(-layout.bits // 8)
        bits = number << 8 * size - 12 | to_bits(layout, values) << 8 * size - layout.bits
        return [Message("ephemeris", frame(bits.to_bytes(size)))]

    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]:
        epoch, lock_s = self._repertoire.select(epoch, lock_s)
        if not len(epoch):
            return []
        epoch, lock_s = self._offsets.apply(on_whole_millisecond(epoch), lock_s)
        order = np.lexsort((_SIGNAL_IDS[epoch.signal], epoch.satellite))
        epoch, lock_s = epoch.take(order), lock_s[order]
        first, owner = first_rows(epoch)
        by_satellite, by_cell = _columns(epoch, lock_s, first, owner, self._msm)
        bounds = [*first.tolist(), len(epoch)]
        messages = []
        for start, end in pairwise(_message_bounds(epoch, first)):
            rows = slice(bounds[start], bounds[end])
            columns = [
                *self._header(epoch, rows, owner[rows] - start, more_follow=end < len(first)),
                *((values[start:end], bits) for values, bits in by_satellite),
                *((values[rows], bits) for values, bits in by_cell),
            ]
            messages.append(Message("MSM", frame(_packed(columns))))
        return messages

    def _header(
        self, epoch: Epoch, rows: slice, owner: Integers, more_follow: bool
    ) -> list[Column]:
        system = system_of(int(epoch.satellite[rows.start]))
        satellite_mask, signal_mask = np.zeros(64, np.int64), np.zeros(32, np.int64)
        signal_places = _SIGNAL_IDS[epoch.signal[rows]] - 1
        satellite_mask[_SATELLITE_IDS[epoch.satellite[rows]] - 1] = signal_mask[signal_places] = 1
        signal_ranks = np.cumsum(signal_mask)
        cell_mask = np.zeros((owner[-1] + 1, signal_ranks[-1]), np.int64)
        cell_mask[owner, signal_ranks[signal_places] - 1] = 1
        start = (BASE_NUMBERS[system] + self._msm) << 12 | self._station_number
        start = (start << 30 | _time_field(system, epoch.time_ns)) << 1 | more_follow
        masks = np.concatenate([np.zeros(18, np.int64), satellite_mask, signal_mask, *cell_mask])
        return [(np.array([start]), 55), (masks, 1)]


def _time_field(system: int, time_ns: int) -> int:
    if system == GLONASS:
        day, millisecond = divmod(week_and_ms(moscow_time_ns(time_ns))[1], 86_400_000)
        return day << 27 | millisecond
    return week_and_ms(time_ns - BEIDOU_LAG_NS * (system == BEIDOU))[1]


def _message_bounds(epoch: Epoch, first: Integers) -> Iterator[int]:
    """Yield the satellite at which each message starts, and then the number of satellites."""
    systems = system_of(epoch.satellite[first]).tolist()
    signal_systems = [system_of_band(band_of(signal)) for signal in set(epoch.signal.tolist())]
    for system in sorted(set(systems)):
        start = systems.index(system)
        yield from range(
            start, start + systems.count(system), _MAX_CELLS // signal_systems.count(system)
        )
    yield len(systems)


def _columns(
    epoch: Epoch, lock_s: Vector, first: Integers, owner: Integers, msm: int
) -> tuple[list[Column], list[Column]]:
    """Return the satellite data and the signal data of a whole epoch."""
    wavelength_m = LIGHT_SPEED_MPS / frequency_hz(epoch.band, epoch.channel)
    shortest_m, longest_m = (
        each.reduceat(epoch.code_m, first) for each in (np.minimum, np.maximum)
    )
    # The middle lets codes that are up to 290 m apart all fit.
    middle_m = np.where(
        longest_m - shortest_m < 290, (shortest_m + longest_m) / 2, epoch.code_m[first]
    )
    rough = np.rint(middle_m / _LIGHT_MS_M * 1024).astype(np.int64)
    code_ms = epoch.code_m / _LIGHT_MS_M - rough[owner] / 1024
    phase_ms = epoch.phase_cycles * wavelength_m / _LIGHT_MS_M - rough[owner] / 1024
    lock = np.searchsorted(_LOCK_STEPS_S[msm], lock_s + 1e-6, "right") - 1
    half_cycle = (epoch.flags & HALF_CYCLE_UNKNOWN > 0).astype(np.int64)
    cn0_dbhz = np.nan_to_num(epoch.cn0_dbhz).clip(0, 63)
    if msm == 4:
        return [(rough >> 10, 8), (rough, 10)], [
            (counts(code_ms, 2**-24, 15), 15),
            (counts(phase_ms, 2**-29, 22), 22),
            (lock, 4),
            (half_cycle, 1),
            (counts(cn0_dbhz, 1, 7), 6),
        ]
    rate_mps = -epoch.doppler_hz * wavelength_m
    rough_rate_mps = counts(rate_mps[first], 1, 14)
    channel = np.where(system_of(epoch.satellite[first]) == GLONASS, epoch.channel[first] + 7, 0)
    return [(rough >> 10, 8), (channel, 4), (rough, 10), (rough_rate_mps, 14)], [
        (counts(code_ms, 2**-29, 20), 20),
        (counts(phase_ms, 2**-31, 24), 24),
        (lock, 10),
        (half_cycle, 1),
        (counts(cn0_dbhz, 2**-4, 11), 10),
        (counts(rate_mps - rough_rate_mps[owner], 1e-4, 15), 15),
    ]


def _packed(columns: list[Column]) -> bytes:
    """Return the low bits of every value, one after the other."""
    values = np.concatenate([values for values, _ in columns], dtype=np.int64)
    widths = np.repeat([bits for _, bits in columns], [len(values) for values, _ in columns])
    ends = np.cumsum(widths)
    shifts = np.repeat(ends - 1, widths) - np.arange(ends[-1])
    return np.packbits((np.repeat(values, widths) >> shifts & 1).astype(np.uint8)).tobytes()
