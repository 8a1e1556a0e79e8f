"""What the control code of every make provides."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from phasecal.drivers.control.conversation import CommandError, Conversation
from phasecal.drivers.framing import Frame
from phasecal.drivers.transports.address import Address, OutputChoices

log = logging.getLogger(__name__)


class Control(ABC):
    """Identifies and configures one make. No command may save a setting to flash memory."""

    make: ClassVar[str]
    protocol: ClassVar[str]  # as the framer names it
    usb_vendor: ClassVar[int | None] = None
    upkeep_interval_s: ClassVar[float] = float("inf")
    advice_on_silence: ClassVar[str]

    def __init__(self, talk: Conversation, address: Address, host_baud: int | None = None) -> None:
        self.talk, self.address, self.host_baud = talk, address, host_baud
        # What `identify` finds out.
        self.port = ""  # the receiver's name for the port that we are on
        self.raw_output = ""  # its name for its observations
        self.uart_baud: int | None = None  # of that port, if it is known to be a UART
        self.may_be_uart = True

    @property
    def line_baud(self) -> int | None:
        """The baud rate that limits its output, or may do so."""
        return self.uart_baud or (self.host_baud if self.may_be_uart else None)

    @abstractmethod
    def probe(self) -> bytes:
        """Return bytes that make this make answer, change nothing, and that the others ignore."""

    def has_responded(self) -> bool:
        return any(frame.protocol == self.protocol for frame in self.talk.frames)

    @abstractmethod
    def sends_observations(self) -> bool: ...

    @abstractmethod
    def identify(self) -> None:
        """Have the receiver describe itself, to the decoder and for `configure`."""

    @abstractmethod
    def configure(self, choices: OutputChoices) -> None:
        """Turn on raw observations and ephemerides, or raise CommandError."""

    @abstractmethod
    def set_rate(self, rate_hz: int) -> None:
        """Change the rate of the observations that `configure` has turned on."""

    @abstractmethod
    def follows_rate(self, frame: Frame) -> bool:
        """Tell whether the message comes once for each epoch, whatever the rate."""

    def upkeep(self) -> None:  # noqa: B027 (most makes need none)
        """Ask again for what the receiver does not send by itself."""

    @contextmanager
    def optional(self, consequence: str) -> Iterator[None]:
        """Report the failure of commands that a run can do without."""
        try:
            yield
        except CommandError as error:
            if not self.talk.stop.is_set():
                log.warning("%s: %s; %s", self.talk.name, error, consequence)
