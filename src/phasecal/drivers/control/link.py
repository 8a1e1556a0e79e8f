"""A thread that keeps one live source connected, configured and read."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import Conversation
from phasecal.drivers.control.detection import connect_receiver, detect
from phasecal.drivers.control.line_load import LineWatch
from phasecal.drivers.control.start_up import start_output
from phasecal.drivers.transports.address import Address
from phasecal.drivers.transports.connection import Connection, LinkError, cause_of
from phasecal.drivers.transports.ntrip import NtripConnection
from phasecal.errors import InputError

log = logging.getLogger(__name__)

SILENCE_S = 10.0  # the least that counts as silence; a source that sends rarely is given longer
FIRST_RETRY_S = 0.5

_LONGEST_SILENCE_S = 100.0
_LONGEST_RETRY_S = {"serial": 1.0, "tcp": 8.0}
_LONGEST_CASTER_RETRY_S = 32.0  # casters ban clients that hammer them
_ATTEMPTS = 3  # before giving up on a source that never worked, or on a refusal
_STEADY_S = 5.0  # a connection that delivered for this long starts the back-off anew


class Link:
    """Hands bytes to `deliver`. If it has to give up, it hands the reason to `fail` and ends."""

    def __init__(
        self,
        address: Address,
        listen_only: bool,
        deliver: Callable[[bytes], None],
        fail: Callable[[Exception], None],
        position: Callable[[], bytes],
    ) -> None:
        self.address, self.name = address, address.name
        self.state = "connecting"
        self.received_bytes = self.reconnections = 0
        self._listen_only = listen_only
        self._deliver, self._fail, self._position = deliver, fail, position
        self._has_connected = False
        self._reported = ""
        self._watch: LineWatch | None = None
        self._opened_s, self._received_s = math.inf, -math.inf
        self._longest_gap_s = 0.0
        self._set_up_connection: Connection | None = None
        self._writing = threading.Lock()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name=self.name, daemon=True)

    @property
    def is_receiving(self) -> bool:
        silent_s = time.monotonic() - self._received_s
        return not self._reported and silent_s < max(2.5, 1.5 * self._longest_gap_s)

    def start(self) -> None:
        self._thread.start()

    def write(self, data: bytes) -> None:
        """Send to the receiver from any thread. While it is not set up, the data are dropped."""
        with self._writing, suppress(LinkError, OSError):  # the reading thread reports that
            if self._set_up_connection is not None:
                self._set_up_connection.write(data)

    def close(self) -> None:
        self._stop.set()
        if self._thread.is_alive():
            self._thread.join(1.0)  # one that is stuck connecting is left to end by itself

    def _run(self) -> None:
        try:
            self._keep_connected()
        except InputError as error:
            self._fail(InputError(f"{self.name}: {error}"))
        except Exception as error:  # raised again in the thread that reads
            self._fail(error)

    def _keep_connected(self) -> None:
        failures = refusals = 0
        longest_s = _LONGEST_RETRY_S.get(self.address.scheme, _LONGEST_CASTER_RETRY_S)
        while not self._stop.is_set():
            self._opened_s = math.inf
            try:
                self._serve()
            except InputError as error:
                # A caster may refuse for a moment while it still counts the lost connection.
                refusals += 1
                if not self.received_bytes or not self.address.is_caster or refusals == _ATTEMPTS:
                    raise
                self._report(str(error))
            except (LinkError, OSError) as error:
                refusals = 0
                if self._has_connected:
                    self._report(cause_of(error))
                elif failures + 1 == _ATTEMPTS:
                    raise InputError(cause_of(error)) from None
            failures = 1 if self._received_s - self._opened_s > _STEADY_S else failures + 1
            self._stop.wait(min(FIRST_RETRY_S * 2 ** min(failures - 1, 10), longest_s))

    def _serve(self) -> None:
        with closing(self._connect()) as connection:
            self.reconnections += self._has_connected
            self._has_connected, self._opened_s = True, time.monotonic()
            if self.address.is_caster:
                self.state = "connected"
                self._read(connection, None)
            else:
                control = self._set_up(connection)
                self._set_up_connection = connection
                try:
                    self._read(connection, control)
                finally:
                    with self._writing:
                        self._set_up_connection = None

    def _connect(self) -> Connection:
        if self.address.is_caster:
            return NtripConnection(self.address, self._position)
        return connect_receiver(self.address)

    def _set_up(self, connection: Connection) -> Control | None:
        self.state, self._watch = "looking for a receiver", None
        talk = Conversation(self.name, connection, self._pass_on, self._stop)
        found = detect(talk, self.address, self._listen_only)
        if self._stop.is_set() or (found is None and self.address.scheme == "tcp"):
            self.state = "connected"
            return None
        if found is None:
            self.state = "no receiver is heard"
            log.warning("%s: %s; check its power, cable and baud rate", self.name, self.state)
        while found is None:
            if self._stop.is_set():
                return None
            found = detect(talk, self.address, self._listen_only)
        control = None
        if not self._listen_only:
            control = start_output(talk, self.address, found)
        elif not (found.sends_raw or found.sends_rtcm):
            log.warning("%s: no observations yet; --listen-only needs them turned on", self.name)
        if baud := control.line_baud if control else found.baud:
            self._watch = LineWatch(self.name, baud, bool(control and control.uart_baud))
        self.state = f"{found}, configured" if control else str(found)
        log.info("%s: %s", self.name, self.state)
        return control

    def _read(self, connection: Connection, control: Control | None) -> None:
        waiting_since_s = tended_s = time.monotonic()
        while not self._stop.is_set():
            data = connection.read()
            now_s = time.monotonic()
            gap_s = now_s - waiting_since_s
            if data:
                # The memory of a long gap fades, so that one outage does not blunt the watch.
                self._longest_gap_s = max(gap_s, self._longest_gap_s - 0.1 * gap_s)
                self._pass_on(data)
                if self._watch:
                    self._watch.feed(data)
                waiting_since_s = time.monotonic()
            elif gap_s > min(max(SILENCE_S, 2.5 * self._longest_gap_s), _LONGEST_SILENCE_S):
                self._longest_gap_s = gap_s
                raise LinkError(self._silence(gap_s))
            if control is not None and now_s - tended_s > control.upkeep_interval_s:
                control.talk.restart(holding=False)
                with self._writing:
                    control.upkeep()
                waiting_since_s = tended_s = time.monotonic()

    def _silence(self, gap_s: float) -> str:
        wants_position = self.address.is_caster and not self.received_bytes and not self._position()
        hint = "; if it needs a position, add ?gga=LAT,LON,H" if wants_position else ""
        return f"silent for {gap_s:.0f} s{hint}"

    def _pass_on(self, data: bytes) -> None:
        if self._reported:
            log.info("%s: receiving again", self.name)
            self._reported = ""
        self._received_s = time.monotonic()
        self.received_bytes += len(data)
        self._deliver(data)

    def _report(self, problem: str) -> None:
        """Warn of a problem once, however many attempts meet it."""
        self.state = problem.partition(";")[0]
        if problem != self._reported and not self._stop.is_set():
            log.warning("%s: %s (reconnecting)", self.name, problem)
        self._reported = problem
