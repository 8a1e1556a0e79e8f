"""What a caster with one mountpoint answers, in NTRIP 1 and 2."""

import base64
import hmac
from collections.abc import Callable
from typing import NamedTuple

MAX_REQUEST_BYTES = 8192


class Offer(NamedTuple):
    mount: str
    description: str
    messages: str
    login: str = ""  # USER:PASSWORD; without one, all are admitted
    latitude_deg: float = 0.0
    longitude_deg: float = 0.0


class Answer(NamedTuple):
    header: bytes
    streams: bool = False
    framed: Callable[[bytes], bytes] = bytes


def http_chunk(data: bytes) -> bytes:
    return b"%X\r\n%b\r\n" % (len(data), data)


def answer(request: bytes, offer: Offer, admits_anyone: bool = True) -> Answer:
    """Answer a request, given without the empty line that ends it."""
    first, *lines = request.decode("latin-1").splitlines() or [""]
    method, target, *_ = [*first.split(), "", ""]
    pairs = (line.partition(":") for line in lines)
    headers = {name.strip().lower(): value.strip() for name, _, value in pairs}
    second_version = headers.get("ntrip-version", "").lower() == "ntrip/2.0"
    protocol = "HTTP/1.1" if second_version else "HTTP/1.0"
    mount = target.removeprefix("/")
    if method != "GET":
        return Answer(_header(f"{protocol} 501 Not Implemented", second_version))
    if mount and mount != offer.mount and second_version:
        return Answer(_header(f"{protocol} 404 Not Found", second_version))
    if mount != offer.mount:  # version 1 answers an unknown mountpoint with the table
        return Answer(_source_table(offer, second_version))
    if not (admits_anyone and _logs_in(headers.get("authorization", ""), offer.login)):
        challenge = f'WWW-Authenticate: Basic realm="/{offer.mount}"'
        return Answer(_header(f"{protocol} 401 Unauthorized", second_version, challenge))
    if not second_version:
        return Answer(b"ICY 200 OK\r\n", streams=True)
    body = ("Content-Type: gnss/data", "Transfer-Encoding: chunked")
    return Answer(_header(f"{protocol} 200 OK", second_version, *body), True, http_chunk)


def _logs_in(authorization: str, login: str) -> bool:
    expected = base64.b64encode(login.encode("utf-8", "surrogateescape"))
    given = authorization.partition(" ")[2].strip().encode("latin-1")
    return not login or hmac.compare_digest(given, expected)


def _source_table(offer: Offer, second_version: bool) -> bytes:
    table = (
        f"STR;{offer.mount};{offer.description};RTCM 3.3;{offer.messages};2;GPS+GLO+GAL+BDS+QZS;"
        f"phasecal;XXX;{offer.latitude_deg:.2f};{offer.longitude_deg:.2f};0;0;phasecal;none;"
        f"{'B' if offer.login else 'N'};N;9600;\r\nENDSOURCETABLE\r\n"
    )
    status = "HTTP/1.1 200 OK" if second_version else "SOURCETABLE 200 OK"
    kind = "gnss/sourcetable" if second_version else "text/plain"
    body = (f"Content-Type: {kind}", f"Content-Length: {len(table)}")
    return _header(status, second_version, *body) + table.encode()


def _header(status: str, second_version: bool, *fields: str) -> bytes:
    version = ["Ntrip-Version: Ntrip/2.0"] if second_version else []
    lines = [status, *version, "Server: NTRIP phasecal", "Connection: close", *fields]
    return "\r\n".join([*lines, "", ""]).encode()
