"""A thread that keeps one outgoing connection up, so that whoever feeds it never waits."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Protocol

from phasecal.drivers.transports.address import Address
from phasecal.drivers.transports.connection import PATIENCE_S, LinkError, cause_of
from phasecal.drivers.transports.serial_port import SerialConnection
from phasecal.errors import InputError

log = logging.getLogger(__name__)

FIRST_RETRY_S = 0.5
MAX_WAIT_S = 5.0  # what has waited longer is given up for what is newer

_DEFAULT_BAUD = 115_200
_MAX_WAITING = 4096
_LAST_BYTES_S = 5.0


class Writer(Protocol):
    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


class Sender:
    """Sends each piece whole or not at all, and `greeting` first on each new connection.

    The first connection is made at once, so that a wrong address is an error and no warning.
    """

    def __init__(
        self, name: str, connect: Callable[[], Writer], longest_retry_s: float = 1.0
    ) -> None:
        self.name, self.state, self.greeting = name, "connected", b""
        self._connect, self._longest_retry_s = connect, longest_retry_s
        self._writer: Writer | None = connect()
        self._waiting: deque[tuple[float, bytes]] = deque(maxlen=_MAX_WAITING)
        self._wake, self._stop = threading.Event(), threading.Event()
        self._has_lagged = False
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    @property
    def is_sending(self) -> bool:
        return self._writer is not None

    def send(self, data: bytes) -> None:
        self._waiting.append((time.monotonic(), data))
        self._wake.set()

    def close(self) -> None:
        self._stop.set()
        self._wake.set()
        self._thread.join(_LAST_BYTES_S)  # one that is stuck is left to end by itself

    def _run(self) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            began_s = time.monotonic()
            try:
                return self._deliver()
            except (LinkError, InputError, OSError) as error:
                self._report(cause_of(error))
            finally:
                if self._writer is not None:
                    self._writer.close()
                self._writer = None
            if time.monotonic() - began_s > self._longest_retry_s + MAX_WAIT_S:
                retry_s = FIRST_RETRY_S
            if self._stop.wait(retry_s):
                return None
            retry_s = min(2 * retry_s, self._longest_retry_s)

    def _deliver(self) -> None:
        if self._writer is None:
            self._writer = self._connect()
            self._waiting.clear()
            if self.greeting:
                self._writer.write(self.greeting)
            self.state = "connected"
            log.info("%s: sending again", self.name)
        while self._waiting or not self._stop.is_set():
            if not self._waiting:
                self._wake.wait()
                self._wake.clear()
                continue
            queued_s, data = self._waiting.popleft()
            if time.monotonic() - queued_s <= MAX_WAIT_S:
                self._writer.write(data)
            elif not self._has_lagged:
                self._has_lagged = True
                log.warning("%s: it is too slow for the data, so some are left out", self.name)

    def _report(self, problem: str) -> None:
        """Warn of a problem once, however many attempts meet it."""
        state = problem.partition(";")[0]
        if state != self.state and not self._stop.is_set():
            log.warning("%s: %s (reconnecting)", self.name, problem)
        self.state = state


def serial_sender(address: Address) -> Sender:
    baud = address.baud or _DEFAULT_BAUD
    return Sender(address.name, partial(SerialConnection, address.host, baud, PATIENCE_S))
