"""UBX: RXM-RAWX, RXM-SFRBX, NAV-TIMEGPS and MON-VER."""

import struct

import numpy as np

from phasecal.arrays import Integers, Vector
from phasecal.drivers.decoding.checksums import ubx_checksum
from phasecal.drivers.encoding.encoder import (
    Encoder,
    Message,
    Repertoire,
    ascii_text,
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
    SATELLITE_COUNT,
    SBAS,
    is_beidou_geo,
    signal_id,
)
from phasecal.gnss.time import leap_seconds, to_week
from phasecal.simulator.wire.subframes import ionosphere_subframe, subframes

SYNC = b"\xb5\x62"
MESSAGE_IDS = {
    "RXM-RAWX": b"\x02\x15",
    "RXM-SFRBX": b"\x02\x13",
    "NAV-TIMEGPS": b"\x01\x20",
    "MON-VER": b"\x0a\x04",
}
_GNSS_IDS = np.array([0, 6, 2, 3, 5, 1, 7])  # by system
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
_VERSIONS = {8: ("EXT CORE 3.01", "00080000", "20.30"), 9: ("EXT CORE 1.00", "00190000", "27.31")}


def frame(identity: bytes, payload: bytes) -> bytes:
    body = identity + len(payload).to_bytes(2, "little") + payload
    return SYNC + body + ubx_checksum(body)


def version_message(station: Station, generation: int) -> bytes:
    software, hardware, protocol = _VERSIONS[generation]
    model = station.receiver.removeprefix("u-blox ") or "VIRTUAL"
    extensions = (f"FWVER={station.firmware or '0'}", f"PROTVER={protocol}", f"MOD={model}")
    texts = map(ascii_text, (software, hardware, *extensions))
    return frame(MESSAGE_IDS["MON-VER"], struct.pack("29sx9sx29sx29sx29sx", *texts))


class UbxEncoder(Encoder):
    def __init__(self, generation: int) -> None:
        self._generation = generation
        signals = [*_PILOTS, *SIGNALS[SIGNALS > 0].tolist()]
        satellites = (each for each in range(SATELLITE_COUNT) if 0 < each % 100 < 64)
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
        system, is_geo = epoch.satellite // 100, _IS_GEO[epoch.satellite]
        has_phase = ~np.isnan(epoch.phase_cycles)
        rows = np.zeros(len(epoch), MEASUREMENT)
        rows["code_m"] = epoch.code_m
        # Readers add this half cycle back, as u-blox tracks D2 half a cycle from other makes.
        rows["phase_cycles"] = np.where(has_phase, epoch.phase_cycles - 0.5 * is_geo, 0.0)
        rows["doppler_hz"] = np.nan_to_num(epoch.doppler_hz)
        rows["gnss_id"] = _GNSS_IDS[system]
        rows["sv_id"] = epoch.satellite % 100 + 100 * (system == SBAS)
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
        system, number = divmod(satellite, 100)
        sig_id = int(system == GALILEO or is_beidou_geo(satellite))  # E1-B, and B1I with D2
        header = bytes((_GNSS_IDS[system], number, sig_id, frequency, len(words), 0, 2, 0))
        return _message("RXM-SFRBX", header + struct.pack(f"<{len(words)}I", *words))


def _message(name: str, payload: bytes) -> Message:
    return Message(name, frame(MESSAGE_IDS[name], payload))
