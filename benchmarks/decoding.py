"""Decoding speed of each protocol, from bytes in memory to records, in CPU time."""

import time

from phasecal.drivers.decoder import StreamDecoder, warm_up
from phasecal.drivers.framing import Framer
from phasecal.gnss.records import Epoch
from tests.support import DATA

TOTAL_BYTES = 20_000_000
CHUNK_BYTES = 1 << 18

MSM7 = range(1077, 1138, 10)
# Each log is repeated to the total size; where message types are named, only those are kept.
LOGS = (
    ("RAWX", "ubx/pygnssutils_obs.ubx", None),
    ("MSM7", "rtcm3/qzsl6tool_20221213.rtcm3", (*MSM7, 1046)),
    ("MeasEpoch", "sbf/septentrio_log_0000.sbf", (4027,)),
    ("MSM4 and ephemerides", "rtcm3/swift_week_rollover_STR24.rtcm3", None),
    ("1004 and 1012", "rtcm3/swift_leica.rtcm3", None),
    ("RAWX, SFRBX and NMEA", "ubx/qzsl6tool_20230919.ubx", None),
    ("SFRBX", "ubx/pygnssutils_sfrbx.ubx", None),
    ("UBX and RTCM, damaged", "mixed/m8p_base_20181004.bin", None),
)
FALSE_SYNCS = b"\xb5\x62\x02\x15\xf0\x1f$@\0\0\0\0\xf0\x3f\xd3\x03\xff\x02"


def load(name, kinds):
    data = (DATA / "streams" / name).read_bytes()
    if kinds:
        data = b"".join(frame.data for frame in Framer().feed(data) if frame.kind in kinds)
    return data


def measure(data):
    """Return the CPU seconds and the epochs of one pass."""
    decoder, epochs = StreamDecoder("log", whole_log=True), 0
    started = time.process_time()
    for start in range(0, len(data), CHUNK_BYTES):
        records = decoder.feed(data[start : start + CHUNK_BYTES])
        epochs += sum(isinstance(record, Epoch) for record in records)
    epochs += sum(isinstance(record, Epoch) for record in decoder.flush())
    return time.process_time() - started, epochs


def main():
    warm_up()
    cases = [(label, load(name, kinds)) for label, name, kinds in LOGS]
    print(f"{'messages':<24}{'MB':>6}{'epochs':>9}{'MB/s':>8}")
    for label, once in [*cases, ("false syncs", FALSE_SYNCS)]:
        data = once * (TOTAL_BYTES // len(once) + 1)
        seconds, epochs = min(measure(data) for _ in range(2))
        megabytes = len(data) / 1e6
        print(f"{label:<24}{megabytes:>6.1f}{epochs:>9}{megabytes / seconds:>8.1f}")


if __name__ == "__main__":
    main()
