"""What a receiver knows at each epoch: its measurements, itself, and the navigation data on air."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from phasecal.arrays import Vector
from phasecal.drivers.encoding.almanac import Almanac
from phasecal.drivers.encoding.lock_times import LockTimes
from phasecal.gnss.ephemeris import Ephemeris, Klobuchar
from phasecal.gnss.records import Epoch, Record, Station
from phasecal.gnss.time import SECOND_NS

# A stream joins a receiver that is already tracking.
_LOCKED_AT_START_S = 300.0


@dataclass(frozen=True, slots=True, eq=False)
class Moment:
    elapsed_s: float  # since the first epoch
    epoch: Epoch
    lock_s: Vector  # for each row, how long its phase has been continuous
    station: Station = field(default_factory=Station)
    ephemerides: Mapping[int, Ephemeris] = field(default_factory=dict)  # of tracked satellites
    klobuchar: Klobuchar | None = None
    recorded: bytes | None = None  # in a replay, what is sent whatever the configuration


def moments(records: Iterable[Record]) -> Iterator[Moment]:
    """Yield a moment for each epoch. Ephemerides may come early; each waits for its time."""
    almanac, locks = Almanac(), LockTimes(_LOCKED_AT_START_S)
    station, klobuchar = Station(), None
    first_ns = None
    for record in records:
        if isinstance(record, Station):
            station = record
        elif isinstance(record, Klobuchar):
            klobuchar = record
        elif isinstance(record, Ephemeris):
            almanac.add(record)
        elif isinstance(record, Epoch):
            first_ns = record.time_ns if first_ns is None else first_ns
            epoch = almanac.with_channels(record)
            # Clock jumps move a tag by milliseconds, which must not move a fault by an epoch.
            elapsed_s = round((epoch.time_ns - first_ns) / SECOND_NS, 2)
            on_air = almanac.on_air(epoch)
            yield Moment(elapsed_s, epoch, locks.update(epoch), station, on_air, klobuchar)
