"""SBF: MeasEpoch, the decoded navigation blocks, ReceiverSetup and ExtEvent."""

import math
import struct

import numpy as np

from phasecal.arrays import Vector
from phasecal.drivers.decoding.bits import Values
from phasecal.drivers.decoding.checksums import crc16
from phasecal.drivers.encoding.encoder import (
    Encoder,
    Message,
    PhaseOffsets,
    Repertoire,
    ascii_text,
    counts,
    first_rows,
    on_whole_millisecond,
    week_and_ms,
)
from phasecal.drivers.encoding.parameters import (
    IN_SEMICIRCLES,
    glonass_values,
    kepler_values,
    system_time,
    to_struct,
)
from phasecal.drivers.encoding.rtcm_station import bias_messages
from phasecal.drivers.sbf.meas_epoch import SATELLITES, SIGNALS
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, Klobuchar
from phasecal.gnss.frames import to_geodetic
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    BEIDOU,
    GALILEO,
    GPS,
    LIGHT_SPEED_MPS,
    SATELLITE_COUNT,
    frequency_hz,
    system_of,
)
from phasecal.gnss.time import MILLISECOND_NS, SECOND_NS

# The block number, with the revision in its top three bits.
_BLOCK_IDS = {
    "MeasEpoch": 4027 | 1 << 13, "EndOfMeas": 5922, "ReceiverSetup": 5902 | 4 << 13,
    "GPSNav": 5891, "QZSNav": 4095, "GLONav": 4004 | 1 << 13, "GALNav": 4002, "BDSNav": 4081,
    "GPSIon": 5893, "ExtEvent": 5924 | 1 << 13, "PVTCartesian": 4006 | 2 << 13,
    "PVTGeodetic": 4007 | 2 << 13, "PosCovGeodetic": 5906, "DOP": 4001, "EndOfPVT": 5921,
}  # fmt: skip
_SVIDS = np.zeros(SATELLITE_COUNT, np.int64)
_SVIDS[SATELLITES] = np.arange(len(SATELLITES))
_SIGNAL_NUMBERS = np.zeros(BAND_COUNT * 32, np.int64)
_SIGNAL_NUMBERS[SIGNALS] = np.arange(len(SIGNALS))
DO_NOT_USE = -2e10
_PHASES_ALIGNED = 4

_FIRST = np.dtype(
    [
        ("channel", "u1"), ("type", "u1"), ("svid", "u1"), ("code_high", "u1"), ("code", "<u4"),
        ("doppler", "<i4"), ("carrier", "<u2"), ("carrier_high", "i1"), ("cn0", "u1"),
        ("lock", "<u2"), ("info", "u1"), ("further", "u1"),
    ]
)  # fmt: skip
_FURTHER = np.dtype(
    [
        ("type", "u1"), ("lock", "u1"), ("cn0", "u1"), ("offsets_high", "u1"),
        ("carrier_high", "i1"), ("info", "u1"), ("code", "<u2"), ("carrier", "<u2"),
        ("doppler", "<u2"),
    ]
)  # fmt: skip

_CLOCK_AND_ORBIT = (
    "toc_s:I af2:f af1:f af0:f crs:f delta_n:f m0:d cuc:f eccentricity:d cus:f sqrt_a:d toe_s:I "
    "cic:f omega0:d cis:f i0:d crc:f omega:d omega_dot:f i_dot:f toc_week:H week:H"
)
_GPS_NAV = (
    "svid:B x week:H l2_codes:B ura:B health:B x iodc:H iode:B iode:B fit_flag:B x tgd1:f "
    + _CLOCK_AND_ORBIT
)
_BDS_NAV = f"svid:B x week:H ura:B health:B iodc:B iode:B 2x tgd1:f tgd2:f {_CLOCK_AND_ORBIT}"
_GAL_NAV = (
    "svid:B source:B sqrt_a:d m0:d eccentricity:d i0:d omega:d omega0:d omega_dot:f i_dot:f "
    "delta_n:f cuc:f cus:f crc:f crs:f cic:f cis:f toe_s:I toc_s:I af2:f af1:f af0:d week:H "
    "toc_week:H iode:H status:H x sisa:B sisa:B no_sisa:B tgd1:f tgd2:f no_delay:f no_sisa:B"
)
_GLO_NAV = (
    "svid:B frequency:B x:d y:d z:d vx:f vy:f vz:f ax:f ay:f az:f gamma:f tau:f delta_tau:f "
    "toe_s:I week:H p1:B x age_days:B bn:B tb_min:H modernised:B 3x day:H accuracy_cm:H healthy:B"
)


def block(name: str, time_ns: int, body: bytes) -> Message:
    week, millisecond = week_and_ms(time_ns)
    body += bytes(-(14 + len(body)) % 4)
    checked = struct.pack("<HHIH", _BLOCK_IDS[name], 14 + len(body), millisecond, week) + body
    return Message(name, b"$@" + crc16(checked).to_bytes(2, "little") + checked)


def external_event(time_ns: int, count: int) -> Message:
    """Return ExtEvent for a rising edge on EventA. SBF does not count events."""
    offset_s = time_ns % MILLISECOND_NS / SECOND_NS
    return block("ExtEvent", time_ns, struct.pack("<2BfdH", 1, 0, offset_s, 0.0, 0))


class SbfEncoder(Encoder):
    repeats_navigation = False

    def __init__(self) -> None:
        signals, satellites = SIGNALS[SIGNALS > 0].tolist(), SATELLITES[SATELLITES > 0].tolist()
        self._repertoire = Repertoire("SBF", signals, satellites)
        self._offsets = PhaseOffsets()

    def station(self, station: Station, time_ns: int) -> list[Message]:
        def text(value: str) -> bytes:
            return ascii_text(value or "Unknown")

        place = (DO_NOT_USE,) * 3
        if station.marker_xyz_m:
            place = to_geodetic(np.array(station.marker_xyz_m, np.float64))
        east_m, north_m, up_m = station.antenna_offset_enu_m
        model = station.receiver.removeprefix("SEPT ") or "VIRTUAL"
        body = struct.pack(
            "<2x60s20s20s40s20s20s20s20s20s3f20s40s40sddf36x",
            *map(text, (station.marker, "", "", "", station.serial, model, station.firmware)),
            *map(text, (station.antenna_serial, station.antenna)),
            *(up_m, east_m, north_m),
            *map(text, ("", station.firmware, model)),
            *place,
        )
        return [block("ReceiverSetup", time_ns, body), *bias_messages(station)]

    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        if isinstance(ephemeris, GlonassEphemeris):
            name, layout, values = "GLONav", _GLO_NAV, _glonass_fields(ephemeris, time_ns)
        else:
            name, layout, values = _kepler_fields(ephemeris)
        values["svid"] = _SVIDS[ephemeris.satellite]
        return [block(name, time_ns, to_struct("<", layout, values))]

    def ionosphere(self, klobuchar: Klobuchar, satellite: int, time_ns: int) -> list[Message]:
        body = struct.pack("<Bx8f", satellite, *klobuchar.alpha, *klobuchar.beta)
        return [block("GPSIon", time_ns, body)]

    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]:
        epoch, lock_s = self._repertoire.select(epoch, lock_s)
        epoch, lock_s = self._offsets.apply(on_whole_millisecond(epoch), lock_s)
        satellites = len(set(epoch.satellite.tolist()))
        header = bytes((satellites, _FIRST.itemsize, _FURTHER.itemsize, _PHASES_ALIGNED, 0, 0))
        return [
            block("MeasEpoch", epoch.time_ns, header + _sub_blocks(epoch, lock_s)),
            block("EndOfMeas", epoch.time_ns, b""),
        ]


def _sub_blocks(epoch: Epoch, lock_s: Vector) -> bytes:
    """Write each row in both forms, and keep the first form for a satellite's first signal."""
    first, owner = first_rows(epoch)
    lead, number = first[owner], _SIGNAL_NUMBERS[epoch.signal]
    carrier_hz = frequency_hz(epoch.band, epoch.channel)
    code_mm = np.rint(epoch.code_m * 1000).astype(np.int64)
    carrier = counts(epoch.phase_cycles - code_mm * 1e-3 * carrier_hz / LIGHT_SPEED_MPS, 1e-3, 24)
    doppler = counts(epoch.doppler_hz, 1e-4, 32)
    code_offset = counts((code_mm - code_mm[lead]).astype(np.float64), 1, 19)
    scaled_doppler_hz = doppler[lead] * 1e-4 * carrier_hz / carrier_hz[lead]
    doppler_offset = counts(epoch.doppler_hz - scaled_doppler_hz, 1e-4, 21)
    cn0 = np.rint(4 * (epoch.cn0_dbhz - np.where((number == 1) | (number == 2), 0, 10)))
    info = np.where((number >= 8) & (number <= 11), epoch.channel + 8, np.maximum(number - 32, 0))
    has_phase = ~np.isnan(epoch.phase_cycles)

    full, short = np.zeros(len(epoch), _FIRST), np.zeros(len(epoch), _FURTHER)
    for rows, longest_lock_s in ((full, 65_534), (short, 254)):
        rows["type"] = np.minimum(number, 31)
        rows["carrier"], rows["carrier_high"] = carrier & 0xFFFF, carrier >> 16
        rows["cn0"] = np.where(np.isnan(cn0), 255, cn0.clip(0, 254))
        rows["lock"] = np.where(has_phase, np.minimum(lock_s, longest_lock_s), longest_lock_s + 1)
        rows["info"] = info.astype(np.int64) << 3 | (epoch.flags & HALF_CYCLE_UNKNOWN > 0) << 2
    full["channel"], full["svid"] = owner + 1, _SVIDS[epoch.satellite]
    full["code_high"], full["code"], full["doppler"] = code_mm >> 32, code_mm & 0xFFFFFFFF, doppler
    full["further"] = np.bincount(owner)[owner] - 1
    short["offsets_high"] = (doppler_offset >> 16 & 31) << 3 | code_offset >> 16 & 7
    short["code"], short["doppler"] = code_offset & 0xFFFF, doppler_offset & 0xFFFF

    is_first = lead == np.arange(len(epoch))
    both = np.hstack([rows.view(np.uint8).reshape(-1, rows.itemsize) for rows in (full, short)])
    return bytes(both[is_first[:, None] == (np.arange(both.shape[1]) < _FIRST.itemsize)])


def _kepler_fields(ephemeris: KeplerEphemeris) -> tuple[str, str, Values]:
    system, values = system_of(ephemeris.satellite), kepler_values(ephemeris)
    values |= {name: values[name] / math.pi for name in IN_SEMICIRCLES}
    # Galileo's weeks are counted as GPS counts them.
    scale, weeks = {BEIDOU: (BEIDOU, 8192), GALILEO: (GPS, 4096)}.get(system, (GPS, 1024))
    for name, time_ns in (("week", ephemeris.toe_ns), ("toc_week", ephemeris.toc_ns)):
        values[name] = system_time(scale, time_ns)[0] % weeks
    if system == BEIDOU:
        return "BDSNav", _BDS_NAV, values
    if system != GALILEO:
        return "GPSNav" if system == GPS else "QZSNav", _GPS_NAV, values | {"l2_codes": 1}
    is_fnav = ephemeris.message == "FNAV"
    status = sum(
        (1 | values[f"{signal}_invalid"] << 1 | values[f"{signal}_health"] << 2) << shift
        for signal, shift in ((("e5a", 8),) if is_fnav else (("e1", 0), ("e5b", 4)))
    )
    values |= {"source": 16 if is_fnav else 2, "status": status}
    return "GALNav", _GAL_NAV, values | {"no_sisa": 255, "no_delay": DO_NOT_USE}


def _glonass_fields(ephemeris: GlonassEphemeris, time_ns: int) -> Values:
    values = glonass_values(ephemeris, time_ns)
    week, toe_s = system_time(GPS, ephemeris.toe_ns)
    return values | {
        **{kind + axis: values[kind + axis] / 1000 for kind in ("", "v", "a") for axis in "xyz"},
        "frequency": ephemeris.channel + 8,
        "toe_s": toe_s,
        "week": week % 1024,
        "p1": 30,
        "bn": values["health"] << 2,
        "tb_min": values["tb_s"] // 60,
        "modernised": 1,
        "accuracy_cm": 250,
        "healthy": 1 - values["health"],
    }
