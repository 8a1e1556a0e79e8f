"""Commands and their replies, on a connection whose every byte still goes on to the decoder."""

import re
import threading
import time
from collections.abc import Callable
from typing import TypeVar

from phasecal.drivers.framing import Frame, Framer
from phasecal.drivers.transports.connection import Connection

Answer = TypeVar("Answer")

REPLY_S = 2.0  # a reply may have to queue behind a whole epoch
_FRAME_START = re.compile(rb"[\x02$\xb5\xd3]")


class CommandError(Exception):
    """A receiver did not accept a command."""

    def __init__(self, what: str, refused: bool, way_out: str = "") -> None:
        super().__init__(f"the receiver {'refused' if refused else 'did not answer'} {what}")
        self.refused, self.way_out = refused, way_out


class Conversation:
    """`frames`, `text` and `between_frames` hold what has come since the last command."""

    def __init__(
        self,
        name: str,
        connection: Connection,
        deliver: Callable[[bytes], None],
        stop: threading.Event,
    ) -> None:
        self.name, self.connection, self.stop = name, connection, stop
        self._deliver = deliver
        self.restart(holding=False)

    def restart(self, holding: bool) -> None:
        """Forget all. While `holding`, bytes may be noise, and go on only once a frame is seen."""
        self._withheld: list[bytes] | None = [] if holding else None
        self._framer, self._unframed = Framer(), b""
        self._clear()

    def release(self) -> None:
        withheld, self._withheld = self._withheld or [], None
        for data in withheld:
            self._deliver(data)

    def ask(
        self, command: bytes, answer: Callable[[], Answer | None], timeout_s: float = REPLY_S
    ) -> Answer | None:
        """Send a command, and return the first value of `answer` that is not None."""
        self._clear()
        if not self.stop.is_set():
            self.connection.write(command)
        return self.listen(timeout_s, answer)

    def listen(
        self, duration_s: float, answer: Callable[[], Answer | None] = lambda: None
    ) -> Answer | None:
        while duration_s > 0 and not self.stop.is_set():
            began_s = time.monotonic()
            data = self.connection.read()
            self._absorb(data)
            found = answer()
            # Time spent waiting for the decoder to take bytes is not the receiver's fault.
            duration_s -= time.monotonic() - began_s
            self._pass_on(data)
            if found is not None:
                return found
        return None

    def find(self, protocol: str, kind: int) -> list[bytes]:
        """Return the frames of one message type."""
        return [each.data for each in self.frames if (each.protocol, each.kind) == (protocol, kind)]

    def _clear(self) -> None:
        self.frames: list[Frame] = []
        self.text = self.between_frames = b""

    def _absorb(self, data: bytes) -> None:
        self.text += data
        self._unframed += data
        for frame in self._framer.feed(data):
            self.frames.append(frame)
            before, _, self._unframed = self._unframed.partition(frame.data)
            self.between_frames += before
        start = _FRAME_START.search(self._unframed)
        cut = start.start() if start else len(self._unframed)
        self.between_frames += self._unframed[:cut]
        self._unframed = self._unframed[cut:]

    def _pass_on(self, data: bytes) -> None:
        if self.frames:
            self.release()
        if data:
            (self._deliver if self._withheld is None else self._withheld.append)(data)
