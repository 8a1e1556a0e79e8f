"""Trimble packets, and the records that are spread over several of them."""

from phasecal.drivers.decoding.checksums import byte_sum

RETSERIAL, GSOF, RETSVDATA, RAWDATA = 0x07, 0x40, 0x55, 0x57


def packet(kind: int, data: bytes = b"", status: int = 0) -> bytes:
    """Return the framed packet."""
    body = bytes((status, kind, len(data))) + data
    return b"\x02" + body + bytes((byte_sum(body), 3))


class Pages:
    """Joins the pages of one record. A record with a page missing is dropped."""

    def __init__(self) -> None:
        self._identity: tuple[int, int] | None = None
        self._pages: list[bytes] = []

    def add(self, reply: int, index: int, count: int, data: bytes) -> bytes | None:
        """Take page `index`, from 0, and return the record if that was its last page.

        The last page may be given again, as when its record had to wait for a date.
        """
        if index == 0:
            self._identity, self._pages = (reply, count), []
        if (reply, count) != self._identity or index != len(self._pages):
            self._identity = None
            return None
        if index == count - 1:
            return b"".join([*self._pages, data])
        self._pages.append(data)
        return None
