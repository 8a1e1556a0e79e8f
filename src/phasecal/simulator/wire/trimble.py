"""Trimble: RT27 and RT17 records in pages, RETSVDATA, GSOF time and RETSERIAL."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from phasecal.arrays import Vector
from phasecal.drivers.encoding.encoder import (
    Encoder,
    Message,
    Repertoire,
    ascii_text,
    on_whole_millisecond,
    week_and_ms,
)
from phasecal.drivers.encoding.parameters import (
    IN_SEMICIRCLES,
    glonass_values,
    kepler_values,
    to_struct,
)
from phasecal.drivers.encoding.rtcm_station import base_messages
from phasecal.drivers.trimble.packets import GSOF, RAWDATA, RETSERIAL, RETSVDATA, packet
from phasecal.drivers.trimble.rt27 import SIGNALS, SYSTEMS
from phasecal.drivers.trimble.svdata import ORBIT
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.signals import (
    BEIDOU,
    GALILEO,
    GLONASS,
    GPS,
    QZSS,
    SATELLITE_COUNT,
    SBAS,
    band_id,
    band_of,
    number_of,
    signal_id,
    system_of,
)
from phasecal.gnss.time import SECOND_NS, WEEK_NS, leap_seconds, to_week

STATUS = 0x28
_PAGE_BYTES, _MAX_PAGES = 244, 15
_RT17, _RT27, _CONCISE_AND_ENHANCED = 0, 6, 3
_SYSTEM_CODES = {system: code for code, system in SYSTEMS.items()}  # the highest is current
_TRACKING = {signal: (band, track) for (_, band, track), signal in reversed(SIGNALS.items())}
_NUMBER_OFFSETS = {SBAS: 100, QZSS: 192}
_OVERFLOW_M = 33_554_431.0
_G1, _G2 = band_id("G1"), band_id("G2")
_RT17_CODE_FLAGS = {signal_id(name): bits for name, bits in (("G1P", 1), ("G2P", 2), ("G2W", 6))}

_LIKE_GPS = (
    f"week:H iodc:H x iode:B sent_s:I toc_s:I toe_s:I tgd1:d af2:d af1:d af0:d {ORBIT} flags:I"
)
_GALILEO = (
    f"source:B week:H sent_s:I iode:H toe_s:I {ORBIT} sisa:B health:H toc_s:I af0:d af1:d af2:d "
    "tgd1:d x tgd2:d x"
)
_GLONASS = (
    "week:H toe_s:I sent_week:H sent_s:I day:H tb:B leap_s:B x tk_s:I age_days:B x channel:b "
    "health:B 2x x:d vx:d ax:d y:d vy:d ay:d z:d vz:d az:d 8x tau:d gamma:d 16x"
)
_SVDATA = {  # the subtype and the layout
    GPS: (1, _LIKE_GPS),
    GLONASS: (9, _GLONASS),
    GALILEO: (11, _GALILEO),
    QZSS: (14, f"2x {_LIKE_GPS}"),
    BEIDOU: (21, _LIKE_GPS),
}


class _Signal(NamedTuple):
    satellite: int
    signal: int
    code_m: float
    phase_cycles: float
    doppler_hz: float
    cn0_dbhz: float
    flags: int
    channel: int
    slipped: bool
    slips: int


def serial_packet(station: Station) -> bytes:
    def text(value: str, size: int) -> bytes:
        return ascii_text(value)[:size].ljust(size)

    model = station.receiver.removeprefix("TRIMBLE ") or "VIRTUAL"
    data = text(station.serial[-8:], 8) + text(model, 8) + text(station.firmware, 5) * 3
    data += text(station.antenna_serial, 8) + b"E 7224" + text(station.serial, 10)
    return packet(RETSERIAL, data + text("", 93) + struct.pack(">HHB", 336, 336, 64), STATUS)


class TrimbleEncoder(Encoder):
    """Writes each epoch twice: as RT27 with all systems, and as RT17, which RTKLIB reads."""

    repeats_navigation = False

    def __init__(self) -> None:
        satellites = (each for each in range(SATELLITE_COUNT) if 0 < number_of(each) < 64)
        self._repertoire = Repertoire("RT27", SIGNALS.values(), satellites)
        self._slips: Counter[tuple[int, int]] = Counter()
        self._previous_ns: int | None = None
        self._replies = 0

    def station(self, station: Station, time_ns: int) -> list[Message]:
        return [Message("RETSERIAL", serial_packet(station)), *base_messages(station)]

    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        subtype, layout = _SVDATA[system_of(ephemeris.satellite)]
        if isinstance(ephemeris, GlonassEphemeris):
            values = _glonass_fields(ephemeris, time_ns)
        else:
            values = _kepler_fields(ephemeris, time_ns)
        return [_svdata(subtype, _number(ephemeris.satellite), to_struct(">", layout, values))]

    def ionosphere(self, klobuchar: Klobuchar, satellite: int, time_ns: int) -> list[Message]:
        leap_s = leap_seconds(time_ns)
        data = struct.pack(">8d24x2d17x", *klobuchar.alpha, *klobuchar.beta, leap_s, leap_s)
        return [_svdata(3, 0, data)]

    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]:
        epoch, lock_s = self._repertoire.select(epoch, lock_s)
        epoch = on_whole_millisecond(epoch)
        signals = self._signals(epoch, lock_s)
        satellites = [list(group) for _, group in groupby(signals, lambda each: each.satellite)]
        week, millisecond = week_and_ms(epoch.time_ns)
        rt27 = struct.pack(">BHI3xBB", 12, week, millisecond, len(satellites), 0)
        rt27 += b"".join(block for each in satellites for block in _rt27_blocks(each))
        gps = [data for each in satellites if (data := _rt17_satellite(each))]
        rt17 = struct.pack(">ddB", millisecond, 0, len(gps)) + b"".join(gps)
        # RT17 has no week. Without this just before it, RTKLIB takes that of an ephemeris.
        clock = struct.pack(">BBIHhB", 16, 9, millisecond, week, leap_seconds(epoch.time_ns), 3)
        return [
            Message("GSOF 16", packet(GSOF, bytes((self._replies % 256, 0, 0)) + clock, STATUS)),
            Message("RT27", self._pages(_RT27, 0, rt27)),
            Message("RT17", self._pages(_RT17, _CONCISE_AND_ENHANCED, rt17)),
        ]

    def _signals(self, epoch: Epoch, lock_s: Vector) -> Iterator[_Signal]:
        gap_s = (epoch.time_ns - (self._previous_ns or epoch.time_ns)) / SECOND_NS
        self._previous_ns = epoch.time_ns
        columns = (
            *(epoch.satellite, epoch.signal, epoch.code_m, epoch.phase_cycles, epoch.doppler_hz),
            *(epoch.cn0_dbhz, epoch.flags, epoch.channel, lock_s <= max(gap_s - 0.005, 0)),
        )
        for row in zip(*(column.tolist() for column in columns), strict=True):
            self._slips[row[:2]] += row[-1]
            yield _Signal._make((*row, self._slips[row[:2]] % 256))

    def _pages(self, kind: int, form: int, record: bytes) -> bytes:
        """A record too long for one set of pages goes on in another with the same reply number."""
        self._replies += 1
        pages = [
            record[start : start + _PAGE_BYTES] for start in range(0, len(record), _PAGE_BYTES)
        ]
        packets = []
        for place, page in enumerate(pages):
            count = min(len(pages) - place // _MAX_PAGES * _MAX_PAGES, _MAX_PAGES)
            header = (kind, (place % _MAX_PAGES + 1) << 4 | count, self._replies % 256, form)
            packets.append(packet(RAWDATA, bytes(header) + page, STATUS))
        return b"".join(packets)


def _number(satellite: int) -> int:
    return number_of(satellite) + _NUMBER_OFFSETS.get(system_of(satellite), 0)


def _rt27_blocks(signals: list[_Signal]) -> Iterator[bytes]:
    first = signals[0]
    system = system_of(first.satellite)
    channel = first.channel if system == GLONASS else 0
    header = _number(first.satellite), _SYSTEM_CODES[system], channel, len(signals)
    yield struct.pack(">BBBbB3x", 8, *header)
    per_m = 64 if system in (SBAS, QZSS) else 128
    overflows = round(first.code_m * per_m) >= 1 << 32
    steps = round((first.code_m - overflows * _OVERFLOW_M) * per_m)
    yield _rt27_signal(first, steps.to_bytes(4), overflows << 1, b"")
    first_code_m = steps / per_m + overflows * _OVERFLOW_M
    for signal in signals[1:]:
        steps = max(-(1 << 23), min(round((signal.code_m - first_code_m) * 256), (1 << 23) - 1))
        data = steps.to_bytes(3, signed=True)
        is_long = not -(1 << 15) <= steps < 1 << 15
        yield _rt27_signal(signal, data[1:], is_long, data[:1] if is_long else b"")


def _rt27_signal(signal: _Signal, code: bytes, more_flags: int, extension: bytes) -> bytes:
    has_phase, has_doppler = abs(signal.phase_cycles) < 1 << 32, abs(signal.doppler_hz) < 1 << 15
    flags = has_phase | 2 | has_doppler << 2 | signal.slipped << 3 | bool(more_flags) << 7
    flags |= bool(signal.flags & HALF_CYCLE_UNKNOWN) << 4
    cn0 = round(10 * signal.cn0_dbhz) if 0 < signal.cn0_dbhz < 100 else 0
    block = struct.pack(">BBH", *_TRACKING[signal.signal], cn0) + code
    block += round(-signal.phase_cycles * 32_768 if has_phase else 0).to_bytes(6, signed=True)
    block += bytes((signal.slips, flags, more_flags) if more_flags else (signal.slips, flags))
    if has_doppler:
        block += math.floor(signal.doppler_hz * 256).to_bytes(3, signed=True)
    return bytes([1 + len(block) + len(extension)]) + block + extension


def _rt17_satellite(signals: list[_Signal]) -> bytes:
    """Return the concise form. It has no half-cycle flag, so such a phase is left out."""

    def phase(signal: _Signal) -> float:
        usable = math.isfinite(signal.phase_cycles) and not signal.flags & HALF_CYCLE_UNKNOWN
        return -signal.phase_cycles if usable else 0.0

    def cn0(signal: _Signal) -> int:
        return round(4 * signal.cn0_dbhz) if 0 < signal.cn0_dbhz < 63 else 0

    l1 = signals[0]
    if band_of(l1.signal) != _G1 or l1.satellite > 32:
        return b""
    l2 = next((each for each in signals if band_of(each.signal) == _G2), None)
    flags = 0x40 | bool(phase(l1)) << 4 | l1.slipped << 1
    codes = _RT17_CODE_FLAGS.get(l1.signal, 0)
    doppler_hz = l1.doppler_hz if math.isfinite(l1.doppler_hz) else 0.0
    data = struct.pack(">Bddf", cn0(l1), l1.code_m, phase(l1), doppler_hz)
    if l2 is not None:
        flags |= 0x21 | l2.slipped << 2
        codes |= _RT17_CODE_FLAGS.get(l2.signal, 0)
        data += struct.pack(">Bdf", cn0(l2), phase(l2), l2.code_m - l1.code_m)
    slips = bytes((0, l1.slips, l2.slips if l2 else 0))
    return struct.pack(">3B3x", l1.satellite, flags, codes) + data + slips


def _svdata(subtype: int, number: int, data: bytes) -> Message:
    return Message("RETSVDATA", packet(RETSVDATA, bytes((subtype, number)) + data, STATUS))


def _kepler_fields(ephemeris: KeplerEphemeris, time_ns: int) -> dict[str, float]:
    """All times are GPS's, and one week number serves toe and the time of sending."""
    values = kepler_values(ephemeris)
    values |= {
        name: values[name] / math.pi for name in (*IN_SEMICIRCLES, "cuc", "cus", "cic", "cis")
    }
    week, toe_s = to_week(ephemeris.toe_ns)
    return values | {
        "week": week,
        "toe_s": toe_s,
        "toc_s": to_week(ephemeris.toc_ns)[1],
        "sent_s": min(max(time_ns - week * WEEK_NS, 0), WEEK_NS - 1) // SECOND_NS,
        "source": 2 if ephemeris.message == "FNAV" else 0,
        "flags": 2 | (ephemeris.health & 63) << 4 | values["fit_flag"] << 10 | values["ura"] << 11,
    }


def _glonass_fields(ephemeris: GlonassEphemeris, time_ns: int) -> dict[str, float]:
    values = glonass_values(ephemeris, time_ns)
    values["week"], values["toe_s"] = to_week(ephemeris.toe_ns)
    values["sent_week"], values["sent_s"] = to_week(time_ns)
    return values | {
        "tb": values["tb_s"] // 900,
        "leap_s": leap_seconds(time_ns),
        "tk_s": values["tk_hours"] + values["tk_minutes"] + values["tk_seconds"],
        "channel": ephemeris.channel,
    }
