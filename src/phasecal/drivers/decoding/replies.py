"""Telling receivers' replies, which have no frame, from the damage between frames."""

import re

_KEPT_BYTES = 65_536  # of one gap; no reply is longer
_PROMPT = rb"(?:\r\n)?(?:COM\d|USB\d|OTG\d|IP[1-9SR]\d|BT0\d)>"
_SEPTENTRIO = re.compile(rb"(?:\$(?:R[:;!?]|E:)[ -#%%-~\r\n]*?)?%s" % _PROMPT)
_TRIMBLE_ACK_AND_NAK = b"\x06\x15"


class Gaps:
    """Counts the bytes between frames that are no reply, however the stream is cut."""

    def __init__(self) -> None:
        self._closed_bytes = 0
        self._open = b""

    @property
    def damaged_bytes(self) -> int:
        return self._closed_bytes + _damage(self._open)

    def extend(self, data: bytes) -> None:
        room = _KEPT_BYTES - len(self._open)
        self._open += data[:room]
        self._closed_bytes += max(len(data) - room, 0)

    def close(self) -> None:
        """Note that a frame has come."""
        if self._open:
            self._closed_bytes, self._open = self.damaged_bytes, b""


def _damage(gap: bytes) -> int:
    if not gap.strip(_TRIMBLE_ACK_AND_NAK):
        return 0
    return len(_SEPTENTRIO.sub(b"", gap) if b">" in gap else gap)
