"""UBX: raw observations and navigation bits, the time, event marks and the receiver's names."""

import struct
import zlib

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.drivers.decoding.checksums import ubx_checksum
from phasecal.drivers.encoding.encoder import (
    Encoder,
    Message,
    Repertoire,
    ascii_text,
    on_whole_millisecond,
    signal_keys,
    week_and_ms,
)
from phasecal.drivers.encoding.rtcm_station import base_messages
from phasecal.drivers.ubx.rawx import MEASUREMENT, SIGNALS
from phasecal.gnss.ephemeris import Ephemeris, GlonassEphemeris, Klobuchar
from phasecal.gnss.records import HALF_CYCLE_UNKNOWN, Epoch, Station
from phasecal.gnss.signals import (
    BAND_COUNT,
    GALILEO,
    GLONASS,
    GPS,
    SATELLITE_COUNT,
    SBAS,
    band_id,
    band_of,
    is_beidou_geo,
    number_of,
    signal_id,
    system_of,
)
from phasecal.gnss.time import MILLISECOND_NS, SECOND_NS, leap_seconds, to_week
from phasecal.simulator.wire.subframes import ionosphere_subframe, subframes

SYNC = b"\xb5\x62"
MESSAGE_IDS = {
    "RXM-RAWX": b"\x02\x15",
    "RXM-SFRBX": b"\x02\x13",
    "RXM-RAW": b"\x02\x10",
    "RXM-SFRB": b"\x02\x11",
    "TIM-TM2": b"\x0d\x03",
    "NAV-TIMEGPS": b"\x01\x20",
    "MON-VER": b"\x0a\x04",
}
GNSS_IDS = np.array([0, 6, 2, 3, 5, 1, 7])  # by system
_SIG_IDS = np.zeros(BAND_COUNT * 32, np.uint8)
for _sig_id in reversed(range(SIGNALS.shape[1])):
    _SIG_IDS[SIGNALS[:, _sig_id]] = _sig_id
# BeiDou's geostationary satellites send D2, which has its own sigId on these signals.
_D2_SIG_IDS = _SIG_IDS.copy()
_D2_SIG_IDS[[signal_id(name) for name in ("C2I", "C7I", "C6I")]] = 1, 3, 10
_PILOTS = [signal_id(name) for name in ("G5Q", "E5Q", "E7Q", "E6C", "J2L", "J5Q")]
_IS_GEO = np.array([is_beidou_geo(satellite) for satellite in range(SATELLITE_COUNT)])
_CODE_VALID, _PHASE_VALID, _HALF_CYCLE_VALID, _HALF_CYCLE_SUBTRACTED = 1, 2, 4, 8
_MAX_LOCK_MS, _MAX_MEASUREMENTS = 64_500, 255
_VERSIONS = {  # software, hardware and protocol, by generation
    6: ("7.03 (45969)", "00040007", ""),
    8: ("EXT CORE 3.01", "00080000", "20.30"),
    9: ("EXT CORE 1.00", "00190000", "27.31"),
    20: ("EXT HPG 2.02", "000B0000", "50.10"),
}
_OLD_MEASUREMENT = np.dtype(
    [
        ("phase_cycles", "<f8"), ("code_m", "<f8"), ("doppler_hz", "<f4"), ("prn", "u1"),
        ("quality", "i1"), ("cn0_dbhz", "i1"), ("loss_of_lock", "u1"),
    ]
)  # fmt: skip


def frame(identity: bytes, payload: bytes) -> bytes:
    body = identity + len(payload).to_bytes(2, "little") + payload
    return SYNC + body + ubx_checksum(body)


def version_message(station: Station, generation: int) -> bytes:
    software, hardware, protocol = _VERSIONS[generation]
    if not protocol:
        return frame(
            MESSAGE_IDS["MON-VER"], struct.pack("30s10s", *map(ascii_text, (software, hardware)))
        )
    model = station.receiver.removeprefix("u-blox ") or "VIRTUAL"
    extensions = (f"FWVER={station.firmware or '0'}", f"PROTVER={protocol}", f"MOD={model}")
    texts = map(ascii_text, (software, hardware, *extensions))
    return frame(MESSAGE_IDS["MON-VER"], struct.pack("29sx9sx29sx29sx29sx", *texts))


def chip_id_message(station: Station) -> bytes:
    """Return SEC-UNIQID, with an identity that follows from the serial number."""
    identity = b"\xe0" + zlib.crc32(station.serial.encode()).to_bytes(4)
    return frame(b"\x27\x03", b"\x01\0\0\0" + identity)


def time_mark(time_ns: int, count: int) -> Message:
    """Return TIM-TM2 for a rising edge, in valid GPS time."""
    (week, millisecond), rest_ns = week_and_ms(time_ns), time_ns % MILLISECOND_NS
    payload = struct.pack("<xB2H2x2I8xI", 0xC9, count % 65_536, week, millisecond, rest_ns, 20)
    return _message("TIM-TM2", payload)


def ubx_encoder(generation: int) -> Encoder:
    return UbxEncoder(generation) if generation >= 8 else OldUbxEncoder(generation)


class UbxEncoder(Encoder):
    def __init__(self, generation: int) -> None:
        self._generation = generation
        signals = [*_PILOTS, *SIGNALS[SIGNALS > 0].tolist()]
        satellites = (each for each in range(SATELLITE_COUNT) if 0 < number_of(each) < 64)
        self._repertoire = Repertoire("UBX", signals, satellites)
        self._unresolved: set[int] = set()
        self._subtracted: set[int] = set()

    def clock(self, time_ns: int) -> list[Message]:
        week, millisecond = week_and_ms(time_ns)
        payload = struct.pack("<IihbBI", millisecond, 0, week, leap_seconds(time_ns), 7, 10)
        return [_message("NAV-TIMEGPS", payload)]

    def station(self, station: Station, time_ns: int) -> list[Message]:
        version = Message("MON-VER", version_message(station, self._generation))
        return [version, *base_messages(station)]

    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        frequency = ephemeris.channel + 7 if isinstance(ephemeris, GlonassEphemeris) else 0
        parts = subframes(ephemeris, time_ns)
        return [self._sfrbx(ephemeris.satellite, frequency, words) for words in parts]

    def ionosphere(self, klobuchar: Klobuchar, satellite: int, time_ns: int) -> list[Message]:
        return [self._sfrbx(satellite, 0, ionosphere_subframe(klobuchar, time_ns))]

    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]:
        epoch, lock_s = self._repertoire.select(epoch, lock_s)
        system, is_geo = system_of(epoch.satellite), _IS_GEO[epoch.satellite]
        has_phase = ~np.isnan(epoch.phase_cycles)
        rows = np.zeros(len(epoch), MEASUREMENT)
        rows["code_m"] = epoch.code_m
        # Readers add this half cycle back, as u-blox tracks D2 half a cycle from other makes.
        rows["phase_cycles"] = np.where(has_phase, epoch.phase_cycles - 0.5 * is_geo, 0.0)
        rows["doppler_hz"] = np.nan_to_num(epoch.doppler_hz)
        rows["gnss_id"] = GNSS_IDS[system]
        rows["sv_id"] = number_of(epoch.satellite) + 100 * (system == SBAS)
        rows["sig_id"] = np.where(is_geo, _D2_SIG_IDS[epoch.signal], _SIG_IDS[epoch.signal])
        rows["freq_id"] = np.where(system == GLONASS, epoch.channel + 7, 0)
        rows["lock_ms"] = np.minimum(np.rint(lock_s * 1000), _MAX_LOCK_MS)
        rows["cn0_dbhz"] = np.rint(np.nan_to_num(epoch.cn0_dbhz)).clip(0, 63)
        rows["code_sigma"], rows["doppler_sigma"] = 5, 6
        rows["phase_sigma"] = np.where(has_phase, 2, 15)
        rows["status"] = _CODE_VALID | has_phase * (_PHASE_VALID | self._half_cycle_bits(epoch))
        rows = rows[:_MAX_MEASUREMENTS]
        week, second = to_week(epoch.time_ns)
        leap_s = leap_seconds(epoch.time_ns)
        header = struct.pack("<dHbBBB2x", second, week, leap_s, len(rows), 1, 1)
        return [_message("RXM-RAWX", header + rows.tobytes())]

    def _half_cycle_bits(self, epoch: Epoch) -> Integers:
        """When a half cycle is resolved, the bit that says it was subtracted toggles."""
        is_unresolved = epoch.flags & HALF_CYCLE_UNKNOWN > 0
        bits = np.where(is_unresolved, 0, _HALF_CYCLE_VALID)
        if self._unresolved or self._subtracted or is_unresolved.any():
            keys = np.array(signal_keys(epoch), np.int64)
            self._subtracted ^= self._unresolved.intersection(keys[~is_unresolved].tolist())
            self._unresolved = set(keys[is_unresolved].tolist())
            bits |= np.isin(keys, list(self._subtracted)) * _HALF_CYCLE_SUBTRACTED
        return bits

    def _sfrbx(self, satellite: int, frequency: int, words: list[int]) -> Message:
        system, number = system_of(satellite), number_of(satellite)
        sig_id = int(system == GALILEO or is_beidou_geo(satellite))  # E1-B, and B1I with D2
        header = bytes((GNSS_IDS[system], number, sig_id, frequency, len(words), 0, 2, 0))
        return _message("RXM-SFRBX", header + struct.pack(f"<{len(words)}I", *words))


class OldUbxEncoder(UbxEncoder):
    """Up to generation 6: RXM-RAW and RXM-SFRB, with GPS L1 alone."""

    _previous_ns: int | None = None

    def ephemeris(self, ephemeris: Ephemeris, time_ns: int) -> list[Message]:
        is_gps = system_of(ephemeris.satellite) == GPS
        return super().ephemeris(ephemeris, time_ns) if is_gps else []

    def observations(self, epoch: Epoch, lock_s: Vector) -> list[Message]:
        kept = (band_of(epoch.signal) == band_id("G1")) & ~np.isnan(epoch.phase_cycles)
        epoch, lock_s = self._repertoire.select(epoch.take(kept), lock_s[kept])
        epoch = on_whole_millisecond(epoch)
        gap_s = (epoch.time_ns - (self._previous_ns or epoch.time_ns)) / SECOND_NS
        self._previous_ns = epoch.time_ns
        rows = np.zeros(len(epoch), _OLD_MEASUREMENT)
        rows["phase_cycles"], rows["code_m"] = epoch.phase_cycles, epoch.code_m
        rows["doppler_hz"], rows["prn"] = np.nan_to_num(epoch.doppler_hz), epoch.satellite
        rows["quality"], rows["cn0_dbhz"] = 7, np.rint(np.nan_to_num(epoch.cn0_dbhz)).clip(0, 63)
        has_slipped = lock_s <= max(gap_s - 0.005, 0)
        rows["loss_of_lock"] = has_slipped | epoch.flags & HALF_CYCLE_UNKNOWN
        week, millisecond = week_and_ms(epoch.time_ns)
        header = struct.pack("<ihBx", millisecond, week, len(rows))
        return [_message("RXM-RAW", header + rows.tobytes())]

    def _sfrbx(self, satellite: int, frequency: int, words: list[int]) -> Message:
        without_parity = (word >> 6 for word in words)
        return _message("RXM-SFRB", struct.pack("<xB10I", satellite, *without_parity))


def _message(name: str, payload: bytes) -> Message:
    return Message(name, frame(MESSAGE_IDS[name], payload))
