"""Records as the bytes that receivers send: UBX, SBF, Trimble and RTCM 3."""

from collections.abc import Iterable, Iterator

from phasecal.gnss.records import Record
from phasecal.simulator.stream_options import StreamOptions, WireFormat
from phasecal.simulator.wire.faults import FaultyLink
from phasecal.simulator.wire.moments import moments
from phasecal.simulator.wire.transmitter import Transmitter

_PLAIN = StreamOptions()


def encode_stream(
    records: Iterable[Record], format: WireFormat, options: StreamOptions = _PLAIN, seed: int = 0
) -> Iterator[tuple[int, bytes]]:
    """Yield for each epoch its time and the bytes that a logger would receive then.

    Ephemerides may come long before their time. Those of tracked satellites are sent.
    """
    transmitter, link = Transmitter(format, options), FaultyLink(options, seed)
    for moment in moments(records):
        link.send(b"".join(m.data for m in transmitter.messages(moment)), moment.elapsed_s)
        yield moment.epoch.time_ns, b"".join(link.arrivals(moment.elapsed_s))
