"""Setting a receiver to work, and seeing that it does.

An acknowledgement means only that a setting was stored, so set-up ends with an epoch.
"""

import logging
from dataclasses import replace

from phasecal.drivers.control.control import Control
from phasecal.drivers.control.conversation import CommandError, Conversation
from phasecal.drivers.control.detection import Finding
from phasecal.drivers.control.line_load import (
    FULL_SHARE,
    ample_baud,
    capacity_bytes_per_s,
    epoch_second,
)
from phasecal.drivers.control.trimble import TrimbleControl
from phasecal.drivers.transports.address import RATES_HZ, Address
from phasecal.errors import InputError

log = logging.getLogger(__name__)

FIRST_EPOCH_S = 5.0
_LARGEST_EPOCH_BYTES = 12_000  # RAWX of 255 signals, and NMEA for them
_AMPLE_BAUD = 115_200  # for one epoch a second
_REFUSAL_ADVICE = (
    "check that this model and its options include raw output, or set it up yourself and pass "
    "--listen-only"
)


def start_output(talk: Conversation, address: Address, found: Finding) -> Control | None:
    """Configure a receiver if it needs that, and return its control if it took the commands."""
    control, observing = found.control, found.sends_raw or found.sends_rtcm
    if control is None:
        if not observing:
            log.warning(
                "%s: no receiver answers, and no raw observations have come yet; check the wire "
                "to the receiver, or turn its raw output on yourself",
                talk.name,
            )
        return None
    # A socket may be a relay that others share, and RTCM is the better way to attach a Trimble.
    is_shared = address.scheme == "tcp" and observing and address.output.rate_hz is None
    if is_shared or (found.sends_rtcm and isinstance(control, TrimbleControl)):
        return None
    try:
        control.identify()
        _configure(control, address, observing)
    except CommandError as error:
        if error.refused and not observing:
            raise InputError(f"{error}; {error.way_out or _REFUSAL_ADVICE}") from None
        if not talk.stop.is_set():
            log.warning("%s: %s; %s", talk.name, error, error.way_out or "using what it sends")
        return None
    return control


def _configure(control: Control, address: Address, observing: bool) -> None:
    talk, choices, baud = control.talk, address.output, control.line_baud
    rate_hz = choices.rate_hz or 1
    may_overflow = baud and rate_hz * _LARGEST_EPOCH_BYTES > capacity_bytes_per_s(baud)
    tries_slowly = bool(may_overflow and rate_hz > 1)
    control.configure(replace(choices, rate_hz=1) if tries_slowly else choices)
    if not observing and not talk.listen(
        FIRST_EPOCH_S, lambda: control.sends_observations() or None
    ):
        _report_silence(control)
    elif tries_slowly and baud:
        rate_hz = _fitting_rate_hz(control, rate_hz, baud)
    if tries_slowly and rate_hz > 1:
        control.set_rate(rate_hz)


def _report_silence(control: Control) -> None:
    advice, baud = control.advice_on_silence, control.line_baud
    if baud and baud < _AMPLE_BAUD:
        advice = f"{baud} baud may be too slow for an epoch, so set {_AMPLE_BAUD}; or else {advice}"
    if not control.talk.stop.is_set():
        log.warning(
            "%s: it agreed to send %s on its port %s, but no epoch has come in %.0f s; %s",
            *(control.talk.name, control.raw_output, control.port, FIRST_EPOCH_S, advice),
        )


def _fitting_rate_hz(control: Control, wanted_hz: int, baud: int) -> int:
    """Measure one second of output, and return the highest rate that the line can carry."""
    talk = control.talk
    already = len(talk.frames)

    def one_second() -> slice | None:
        # The output of the rate before may still be draining, so only the latest epochs count.
        marks = [(place, epoch_second(frame)) for place, frame in enumerate(talk.frames)][already:]
        epochs = [(place, second) for place, second in marks if second is not None][-2:]
        is_whole = len(epochs) == 2 and abs(epochs[1][1] - epochs[0][1] - 1) < 0.1
        return slice(epochs[0][0], epochs[1][0]) if is_whole else None

    if (span := talk.listen(FIRST_EPOCH_S, one_second)) is None:
        return wanted_hz  # the watch on the line is left to tell
    frames = talk.frames[span]
    epoch_bytes = sum(len(frame.data) for frame in frames if control.follows_rate(frame))
    other_bytes = sum(len(frame.data) for frame in frames) - epoch_bytes
    room_bytes = FULL_SHARE * capacity_bytes_per_s(baud) - other_bytes
    fitting_hz = max(hz for hz in RATES_HZ if hz == 1 or hz * epoch_bytes <= room_bytes)
    if fitting_hz >= wanted_hz:
        return wanted_hz
    needed, is_uart = wanted_hz * epoch_bytes + other_bytes, control.uart_baud is not None
    log.warning(
        "%s: %d Hz needs %.1f kB/s and %d baud carries %.1f, so %s; set the receiver's port %s to "
        "%d baud, or turn off NMEA and other output",
        *(talk.name, wanted_hz, needed / 1000, baud, capacity_bytes_per_s(baud) / 1000),
        f"the rate is {fitting_hz} Hz" if is_uart else "epochs will be lost unless this is USB",
        *(control.port, ample_baud(needed)),
    )
    return fitting_hz if is_uart else wanted_hz
