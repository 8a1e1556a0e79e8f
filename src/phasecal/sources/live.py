"""The bytes of live sources, in one bounded queue in the order of their arrival."""

import logging
import math
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial

import numpy as np

from phasecal.drivers.control.link import Link
from phasecal.drivers.decoder import warm_up
from phasecal.drivers.transports.address import Address, parse_address
from phasecal.drivers.transports.connection import POLL_S
from phasecal.errors import InputError
from phasecal.formats.solutions.nmea import gga_sentence
from phasecal.gnss.coordinates import parse_llh
from phasecal.gnss.solution import Solution
from phasecal.gnss.time import SECOND_NS, from_calendar, from_utc
from phasecal.sources.recording import Recorder
from phasecal.sources.source import SourceOptions

log = logging.getLogger(__name__)

QUEUE_CHUNKS = 256  # when it is full the links wait, and the system's buffers take up the rest
_UNIX_ORIGIN_NS = from_calendar(1970, 1, 1)


def host_time_ns() -> int:
    return from_utc(_UNIX_ORIGIN_NS + round(time.time() * SECOND_NS))


class LiveFeed:
    """Opens its sources at the first iteration, and ends at Ctrl-C, SIGTERM or `stop`."""

    live = True
    fraction_done = None

    def __init__(
        self, specs: Mapping[str, str], options: SourceOptions, date_ns: int | None
    ) -> None:
        self.links = {
            role: self._link(role, parse_address(spec), options) for role, spec in specs.items()
        }
        self.names: Mapping[str, str] = {role: link.name for role, link in self.links.items()}
        self.date_ns, self.clock_ns = date_ns, host_time_ns()
        self.when_idle: Callable[[], None] = lambda: None  # called before each wait for bytes
        self.patience_s = math.inf  # end the feed when nothing has come for this long
        self._queue: queue.Queue[tuple[str, bytes] | Exception] = queue.Queue(QUEUE_CHUNKS)
        self._position: Solution | None = None
        self.stopped = self._has_lagged = False
        self._stack = ExitStack()
        self.recorder: Recorder | None = None
        if options.record is not None:
            self.recorder = Recorder(options.record, self.names, date_ns, self.clock_ns)

    def _link(self, role: str, address: Address, options: SourceOptions) -> Link:
        if address.is_caster and not address.mount:
            raise InputError(
                f"{address.name}: add /MOUNT; `phasecal ports {address.name}` lists the mountpoints"
            )
        fixed_xyz_m = None
        if address.gga not in ("", "off"):
            fixed_xyz_m = np.array(parse_llh(address.gga, f"{address.name}?gga"))

        def position() -> bytes:
            solution = self._position
            if fixed_xyz_m is not None:
                solution = Solution(host_time_ns(), "single", fixed_xyz_m, np.eye(3), 12, hdop=1.0)
            if solution is None or address.gga == "off":
                return b""
            return gga_sentence(solution)

        deliver = partial(self._put_bytes, role)
        return Link(address, options.listen_only, deliver, self._put, position)

    def report_position(self, solution: Solution) -> None:
        """Note where the rover is, for casters that choose or compute their base by that."""
        if solution.xyz_m is not None:
            self._position = solution

    def stop(self) -> None:
        self.stopped = True

    def __iter__(self) -> Iterator[tuple[str, bytes]]:
        self._start()
        received_s = time.monotonic()
        while not self.stopped:
            if self._queue.empty():
                self.when_idle()
            try:
                item = self._queue.get(timeout=POLL_S)
            except queue.Empty:
                if time.monotonic() - received_s > self.patience_s:
                    log.warning("%s: gave up waiting for it", " and ".join(self.names.values()))
                    return
                continue
            if isinstance(item, Exception):
                raise item
            if self.recorder:
                self.recorder.write(*item)
            yield item
            received_s = time.monotonic()

    def close(self) -> None:
        self.stop()
        self._stack.close()

    def _start(self) -> None:
        warm_up()
        if self.recorder:
            self._stack.callback(self.recorder.close)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
        for link in self.links.values():
            self._stack.callback(link.close)
            link.start()

    def _on_signal(self, *_: object) -> None:
        if self.stopped:  # the second one does not wait
            raise KeyboardInterrupt
        self.stop()

    def _put_bytes(self, role: str, data: bytes) -> None:
        if self._queue.full() and not self._has_lagged:
            self._has_lagged = True
            log.warning("%s: data come faster than they are used, so results lag", self.names[role])
        self._put((role, data))

    def _put(self, item: tuple[str, bytes] | Exception) -> None:
        while not self.stopped:
            with suppress(queue.Full):
                self._queue.put(item, timeout=POLL_S)
                return
