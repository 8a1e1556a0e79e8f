"""A recording as the moments of a receiver: its own bytes, or its observations with biases."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from phasecal.drivers.decoder import StreamDecoder
from phasecal.drivers.framing import Framer
from phasecal.errors import InputError
from phasecal.files.reading import open_input
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.signals import (
    CHANNEL_STEP_HZ,
    LIGHT_SPEED_MPS,
    frequency_hz,
    signal_name,
)
from phasecal.gnss.time import SECOND_NS, from_calendar
from phasecal.simulator.channels import value_for
from phasecal.simulator.stream_options import SUFFIXES, StreamOptions, WireFormat
from phasecal.simulator.wire.moments import Moment, moments
from phasecal.simulator.wire.transmitter import Transmitter
from phasecal.sources.opening import SourceOptions, load_navigation
from phasecal.sources.stored import StoredSource

_READ_BYTES = 65_536
_LONGEST_PAUSE_S = 60.0  # logs get joined, and the time between them need not be waited out
_ANY_DATE_NS = from_calendar(2020, 1, 1)  # pacing needs only the times between epochs
_NO_EPOCH = Epoch.from_columns(0, [], [], [], [])


def replayed(
    path: Path,
    format: WireFormat | None = None,
    ifb_rate_m: float = 0.0,
    fractional_isb: Mapping[str, float] | None = None,
    nav: Iterable[str | Path] = (),
    date_ns: int | None = None,
    epochs: int | None = None,
) -> tuple[WireFormat, Iterator[Moment]]:
    """Return the format that is sent and the moments.

    A log is sent byte for byte, unless it is to change. Then, like RINEX, it is encoded anew.
    """
    source = StoredSource(str(path), SourceOptions(date_ns=date_ns))
    own_format = _protocol_of(source.paths[0]) if source.is_log else None
    nav, cycles = list(nav), fractional_isb or {}
    if own_format and format in (None, own_format) and not (ifb_rate_m or cycles or nav):
        return own_format, islice(
            _as_recorded(source.name, source.paths, _rough_date_ns(source)), epochs
        )
    if source.first_time_ns() is None:
        raise InputError(f"{path}: it holds no observations to replay")
    format = format or own_format or "sbf"  # which keeps the week and the most bands
    navigation = load_navigation(nav, date_ns)
    records = chain(filter(None, [navigation.klobuchar]), navigation.ephemerides(), source)
    return format, islice(_encoded(records, format, ifb_rate_m, cycles), epochs)


def with_biases(epoch: Epoch, ifb_rate_m: float, fractional_isb: Mapping[str, float]) -> Epoch:
    """Add metres per GLONASS channel, and cycles by system, band or signal, to the phases."""
    signals, kinds = np.unique(epoch.signal, return_inverse=True)
    cycles = np.array([value_for(signal_name(each), fractional_isb) for each in signals.tolist()])
    channel = np.where(CHANNEL_STEP_HZ[epoch.band] > 0, epoch.channel, 0)
    ifb_cycles = channel * ifb_rate_m * frequency_hz(epoch.band, channel) / LIGHT_SPEED_MPS
    return replace(epoch, phase_cycles=epoch.phase_cycles + cycles[kinds] + ifb_cycles)


def _encoded(
    records: Iterable[Record], format: WireFormat, ifb_rate_m: float, cycles: Mapping[str, float]
) -> Iterator[Moment]:
    transmitter = Transmitter(format, StreamOptions())
    for moment in moments(records):
        biased = replace(moment, epoch=with_biases(moment.epoch, ifb_rate_m, cycles))
        yield replace(biased, recorded=b"".join(m.data for m in transmitter.messages(biased)))


def _protocol_of(path: Path) -> WireFormat:
    """Return the make's own protocol if the start of a log has much of it, or else RTCM 3."""
    with open_input(path) as file:
        frames = Framer().feed(file.read(16 * _READ_BYTES))
    sizes = {name: sum(len(f.data) for f in frames if f.protocol == name) for name in SUFFIXES}
    if not any(sizes.values()):
        raise InputError(f"{path}: this is neither RINEX nor a UBX, SBF, Trimble or RTCM 3 log")
    sizes["rtcm3"] //= 4
    return max(sizes, key=sizes.__getitem__)


def _rough_date_ns(source: StoredSource) -> int:
    with source, suppress(InputError):
        return source.first_time_ns() or _ANY_DATE_NS
    return _ANY_DATE_NS


def _as_recorded(name: str, paths: Iterable[Path], date_ns: int) -> Iterator[Moment]:
    """Cut a log after each frame that completes an epoch."""
    decoder = StreamDecoder(name, date_ns)
    moment, pending = Moment(0.0, _NO_EPOCH, np.empty(0)), b""
    for piece in _frames_with_gaps(paths):
        pending += piece
        before = moment.epoch
        for record in decoder.feed(piece):
            if isinstance(record, Station):
                moment = replace(moment, station=record)
            elif isinstance(record, Epoch):
                pause_s = (record.time_ns - (moment.epoch.time_ns or record.time_ns)) / SECOND_NS
                # Without the true date, leap seconds can put GLONASS ahead of the other systems.
                if not -_LONGEST_PAUSE_S < pause_s < 0:
                    elapsed_s = moment.elapsed_s + min(max(pause_s, 0), _LONGEST_PAUSE_S)
                    moment = replace(moment, elapsed_s=elapsed_s, epoch=record)
        if moment.epoch is not before or len(pending) > _READ_BYTES:
            yield replace(moment, recorded=pending)
            pending = b""
    if pending:
        yield replace(moment, recorded=pending)


def _frames_with_gaps(paths: Iterable[Path]) -> Iterator[bytes]:
    """Yield all bytes in pieces that end with a frame, so that a reply cannot split one."""
    framer, data = Framer(), b""
    for path in paths:
        with open_input(path) as file:
            while chunk := file.read(_READ_BYTES):
                data, start = data + chunk, 0
                for frame in framer.feed(chunk):
                    end = data.index(frame.data, start) + len(frame.data)
                    yield data[start:end]
                    start = end
                if (spare := len(data) - _READ_BYTES) > start:  # too far back to begin a frame
                    yield data[start:spare]
                    start = spare
                data = data[start:]
    yield data
