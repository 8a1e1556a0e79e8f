"""The clock that plays receivers out through their ports and casters."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Protocol, Self

from phasecal.errors import InputError
from phasecal.simulator.stream_options import StreamOptions
from phasecal.simulator.wire.faults import FaultyLink
from phasecal.simulator.wire.moments import Moment

DEFAULT_PATIENCE_S = 3.0
_IDLE_POLL_S = 0.005
_BUSY_POLL_S = 0.0005
_FULL_BYTES = 8192  # with this much unread, time waits for the reader


class Outlet(Protocol):
    """A place where a host can listen to a receiver: its own port, or a caster."""

    options: StreamOptions
    available: bool  # False while a fault keeps hosts out

    @property
    def listened_to(self) -> bool: ...

    @property
    def backlog_bytes(self) -> int: ...

    @property
    def drained(self) -> bool: ...

    def observe(self, moment: Moment) -> None: ...

    def output(self, moment: Moment) -> bytes: ...

    def deliver(self, pieces: list[bytes]) -> None: ...

    def poll(self) -> None: ...

    def close(self) -> None: ...


class Feed:
    """One receiver's moments and the outlets that carry them."""

    def __init__(self, moments: Iterator[Moment], outlets: Sequence[Outlet], seed: int = 0) -> None:
        self.lines = [(outlet, FaultyLink(outlet.options, seed)) for outlet in outlets]
        self._moments = moments
        self._upcoming: Moment | None = None
        self.waiting_since_s: float | None = None

    def begin(self) -> None:
        self._upcoming = next(self._moments, None)
        if self._upcoming is not None:
            for outlet, _ in self.lines:
                outlet.observe(self._upcoming)

    @property
    def next_moment_s(self) -> float:
        return self._upcoming.elapsed_s if self._upcoming else math.inf

    @property
    def next_event_s(self) -> float:
        return min(self.next_moment_s, *(link.next_due_s for _, link in self.lines))

    @property
    def lacks_listener(self) -> bool:
        """Whether no host listens, although no fault prevents it."""
        return all(outlet.available and not outlet.listened_to for outlet, _ in self.lines)

    @property
    def congested(self) -> bool:
        return any(outlet.backlog_bytes > _FULL_BYTES for outlet, _ in self.lines)

    def play_until(self, elapsed_s: float) -> None:
        moment = self._upcoming
        if moment is not None and moment.elapsed_s <= elapsed_s:
            for outlet, link in self.lines:
                outlet.observe(moment)
                if outlet.listened_to:
                    link.send(outlet.output(moment), moment.elapsed_s)
            self._upcoming = next(self._moments, None)
        for outlet, link in self.lines:
            outlet.deliver(link.arrivals(elapsed_s))
            outlet.poll()


class Rig:
    """Plays feeds at `speed` times real time, in a thread that runs while the context is open.

    Time stands still while nobody listens. It also waits, for up to `patience_s`, for a feed that
    lacks a listener or has a slow one. So what a host receives does not depend on how fast it is.
    """

    def __init__(
        self,
        feeds: Sequence[Feed],
        speed: float = 1.0,
        patience_s: float = DEFAULT_PATIENCE_S,
        resources: ExitStack | None = None,
    ) -> None:
        self._resources = resources or ExitStack()  # released after the outlets
        self.elapsed_s = 0.0
        self._feeds = feeds
        self._outlets = [outlet for feed in feeds for outlet, _ in feed.lines]
        self._speed, self._patience_s = speed, patience_s
        self._skip_to_s = -math.inf
        self._wake, self._finished = threading.Event(), threading.Event()
        self._stopping = False
        self._error: Exception | None = None
        self._thread = threading.Thread(target=self._run, name="virtual receivers", daemon=True)

    def __enter__(self) -> Self:
        try:
            if not self._speed > 0:
                raise InputError(f"speed {self._speed}: must be above 0; inf is as fast as read")
            for feed in self._feeds:
                feed.begin()
        except BaseException:
            self._close_outlets()
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        self._wake.set()
        self._thread.join()
        if self._error is not None:
            raise self._error

    def advance_to(self, elapsed_s: float) -> None:
        """Play everything up to this time of the scenario now, without waiting for the clock."""
        self._skip_to_s = elapsed_s
        self._wake.set()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Return True once all has been sent and read, and the ports are closed."""
        return self._finished.wait(timeout_s)

    def _run(self) -> None:
        try:
            self._play()
            self._drain()
        except Exception as error:  # raised again in the owner's thread
            self._error = error
        finally:
            self._close_outlets()
            self._finished.set()

    def _play(self) -> None:
        clock_s, ticked_s = 0.0, time.monotonic()
        while not self._stopping and any(f.next_moment_s < math.inf for f in self._feeds):
            self._poll()
            now_s = time.monotonic()
            passed_s, ticked_s = now_s - ticked_s, now_s
            if self._must_hold(now_s):
                self._rest(_IDLE_POLL_S)
                continue
            event_s = min(feed.next_event_s for feed in self._feeds)
            clock_s = event_s if self._speed == math.inf else clock_s + passed_s * self._speed
            clock_s = max(clock_s, min(self._skip_to_s, event_s))
            if clock_s < event_s:
                self._rest((event_s - clock_s) / self._speed)
                continue
            # After a hiccup of the machine, catch up by no more than a tenth of a second.
            clock_s = min(clock_s, event_s + 0.1 * self._speed)
            self.elapsed_s = max(self.elapsed_s, event_s)
            for feed in self._feeds:
                feed.play_until(self.elapsed_s)

    def _must_hold(self, now_s: float) -> bool:
        deserted = all(feed.lacks_listener for feed in self._feeds)
        hold = all(feed.lacks_listener or feed.congested for feed in self._feeds)
        for feed in self._feeds:
            if deserted or not (feed.lacks_listener or feed.congested):
                feed.waiting_since_s = None
            else:
                feed.waiting_since_s = feed.waiting_since_s or now_s
                hold |= now_s - feed.waiting_since_s < self._patience_s
        return hold

    def _drain(self) -> None:
        for feed in self._feeds:
            feed.play_until(math.inf)
        while not self._stopping and not all(outlet.drained for outlet in self._outlets):
            self._poll()
            self._rest(_IDLE_POLL_S)

    def _poll(self) -> None:
        for outlet in self._outlets:
            outlet.poll()

    def _rest(self, duration_s: float) -> None:
        busy = any(outlet.backlog_bytes for outlet in self._outlets)
        self._wake.wait(min(duration_s, _BUSY_POLL_S if busy else _IDLE_POLL_S))
        self._wake.clear()

    def _close_outlets(self) -> None:
        for outlet in self._outlets:
            outlet.close()
        self._resources.close()
