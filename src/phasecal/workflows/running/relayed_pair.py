"""A pair whose base is passed on first, and given to the engine afterwards."""

from collections import deque
from collections.abc import Callable, Iterator

from phasecal.gnss.records import Epoch, Record
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.observations.pairing import SAME_INSTANT_NS, Role
from phasecal.workflows.running.source_pair import Arrivals

# Beyond this the rover is solved with the base that there is: a caster may be waiting for its GGA.
_ROVER_WAIT_NS = 3 * SECOND_NS
_MAX_WAITING = 1000


def base_first(records: Arrivals, forward: Callable[[Record], None]) -> Arrivals:
    """Forward each base record as it comes, and hold each rover epoch until its base has gone.

    Both receivers send at the same instants. So the engine works in the pause after a base epoch,
    and not while one waits.
    """
    waiting: deque[Record] = deque()
    base_ns = rover_ns = -1
    for role, record in records:
        if role == "base":
            forward(record)
            base_ns = record.time_ns if isinstance(record, Epoch) else base_ns
            yield role, record
        else:
            waiting.append(record)
            rover_ns = record.time_ns if isinstance(record, Epoch) else rover_ns
        yield from _due(waiting, max(base_ns + SAME_INSTANT_NS, rover_ns - _ROVER_WAIT_NS))
    yield from (("rover", record) for record in waiting)


def _due(waiting: deque[Record], until_ns: int) -> Iterator[tuple[Role, Record]]:
    while waiting:
        first = waiting[0]
        if isinstance(first, Epoch) and first.time_ns > until_ns and len(waiting) < _MAX_WAITING:
            return
        yield "rover", waiting.popleft()
