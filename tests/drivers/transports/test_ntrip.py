import base64
import ssl
import subprocess
import threading
from contextlib import closing, contextmanager, suppress

import pytest

from phasecal.drivers.control import link
from phasecal.drivers.transports.address import parse_address
from phasecal.drivers.transports.connection import LinkError
from phasecal.drivers.transports.ntrip import Dechunker, NtripConnection, fetch_source_table
from phasecal.errors import InputError
from phasecal.gnss.records import Epoch
from phasecal.gnss.time import from_iso
from phasecal.sources.opening import SourceOptions, open_source
from tests.drivers.streams import comparable, decode, frames, only, stream
from tests.far_ends import free_port, server, short_waits, wait_until  # noqa: F401
from tests.support import program

ICY = b"ICY 200 OK\r\n"
CHUNKED = b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\nTransfer-Encoding: chunked\r\n\r\n"
UNAUTHORISED = b"HTTP/1.1 401 user:sesame is unknown\r\n\r\n"
LEICA = "rtcm3/swift_leica.rtcm3"
DATE_NS = from_iso("2018-01-17")


def epochs_from(address, count, date_ns=DATE_NS):
    with open_source(address, SourceOptions(epochs=count, date_ns=date_ns)) as source:
        return only(Epoch, source)


def is_like_the_file(epochs):
    return comparable(epochs) == comparable(only(Epoch, decode(stream(LEICA), DATE_NS))[:10])


@pytest.mark.parametrize("size", [1, 2, 7, 1460, 100_000])
def test_captured_chunked_body_equals_the_plain_capture_however_it_is_cut(size):
    data, dechunker = stream("rtcm3/ntrip_chunked.bin"), Dechunker()
    body = b"".join(dechunker.feed(data[i : i + size]) for i in range(0, len(data), size))
    # The plain capture begins in the middle of a message.
    assert body == b"".join(frame.data for frame in frames("rtcm3/ntrip_plain.bin"))


def test_damaged_chunk_size_is_a_link_error():
    with pytest.raises(LinkError):
        Dechunker().feed(b"3\r\nabc\r\nxyz\r\n")


def test_version_2_stream_dates_itself_and_drops_no_byte():
    expected = only(Epoch, decode(stream("rtcm3/ntrip_plain.bin")))[:30]
    with server(CHUNKED + stream("rtcm3/ntrip_chunked.bin")) as caster:
        epochs = epochs_from(f"ntrip://us%0D%0Aer:pass@{caster.place}/BASE", 30, date_ns=None)
    assert comparable(epochs) == comparable(expected)
    login = base64.b64encode(b"us\r\ner:pass").decode()
    assert caster.heard[0].decode().split("\r\n") == [
        "GET /BASE HTTP/1.1",
        f"Host: {caster.place}",
        "User-Agent: NTRIP phasecal",
        "Ntrip-Version: Ntrip/2.0",
        "Connection: close",
        f"Authorization: Basic {login}",
        "",
        "",
    ]


@contextmanager
def str2str_caster():
    """RTKLIB's caster, fed the same log over and over."""
    port, stop = free_port(), threading.Event()
    command = [program("str2str"), "-out", f"ntripc://user:sesame@:{port}/BASE"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:

        def feed():
            with suppress(OSError):
                while not stop.wait(0.2):
                    process.stdin.write(stream(LEICA))
                    process.stdin.flush()

        def is_listening():
            with suppress(LinkError):
                return fetch_source_table(parse_address(f"ntrip://127.0.0.1:{port}"))

        feeder = threading.Thread(target=feed)
        feeder.start()
        try:
            wait_until(is_listening)
            yield f"127.0.0.1:{port}"
        finally:
            stop.set()
            feeder.join()
            process.kill()


def test_str2str_caster_streams_lists_and_refuses(monkeypatch):
    monkeypatch.setenv("PHASECAL_NTRIP_PASSWORD", "sesame")
    in_file = {epoch.time_ns: epoch for epoch in only(Epoch, decode(stream(LEICA), DATE_NS))}
    with str2str_caster() as place:
        assert [row.name for row in fetch_source_table(parse_address(f"ntrip://{place}"))] == [
            "BASE"
        ]
        epoch = epochs_from(f"ntrip://user@{place}/BASE", 3)[-1]
        with pytest.raises(InputError, match="refused the user name or password"):
            epochs_from(f"ntrip://user:barley@{place}/BASE", 1)
        with pytest.raises(InputError, match="does not offer this mountpoint"):
            epochs_from(f"ntrip://user@{place}/OTHER", 1)
    assert epoch.code_m.tobytes() == in_file[epoch.time_ns].code_m.tobytes()


@pytest.mark.parametrize("rejection", [None, b"HTTP/1.0 505 Version Not Supported\r\n\r\n"])
def test_version_1_is_tried_when_version_2_is_rejected(rejection):
    with server(rejection, ICY + stream(LEICA)) as caster:
        assert is_like_the_file(epochs_from(f"ntrip://{caster.place}/BASE", 10))
    assert caster.heard[1].startswith(b"GET /BASE HTTP/1.0\r\n")


@pytest.mark.parametrize("reply", [UNAUTHORISED, b"ERROR - Bad Password sesame\r\n"])
def test_refused_password_is_tried_once_and_never_shown(reply, caplog):
    with server(reply) as caster, pytest.raises(InputError, match="password") as refusal:
        epochs_from(f"ntrip://user:sesame@{caster.place}/BASE", 1)
    assert len(caster.heard) == 1
    assert "sesame" not in f"{refusal.value} {caplog.text}"


def test_one_refusal_after_a_lost_connection_is_survived(caplog):
    halves = stream(LEICA)[:1500], stream(LEICA)[1500:]
    with server(ICY + halves[0], UNAUTHORISED, ICY + halves[1], hang_up=True) as caster:
        assert is_like_the_file(epochs_from(f"ntrip://user:sesame@{caster.place}/BASE", 10))
    assert "closed the connection" in caplog.text


def test_silent_caster_is_reported_and_connected_again(monkeypatch, caplog):
    monkeypatch.setattr(link, "SILENCE_S", 0.3)
    with server(ICY, ICY + stream(LEICA)) as caster:
        assert is_like_the_file(epochs_from(f"ntrip://{caster.place}/BASE", 10))
    assert "silent for" in caplog.text
    assert "?gga=" in caplog.text


def test_raw_stream_named_as_a_caster_is_explained():
    with server(stream(LEICA)) as far, pytest.raises(InputError, match="tcp://"):
        epochs_from(f"ntrip://{far.place}/BASE", 1)


def test_given_position_is_uploaded_as_gga():
    from pynmeagps import NMEAReader

    with server(ICY + stream(LEICA), wait_for=b"Ntrip-GGA") as caster:
        with open_source(f"ntrip://{caster.place}/VRS?gga=-33.5,151.25,40") as source:
            next(iter(source))
            wait_until(lambda: b"\r\n\r\n$" in caster.heard[0])
        gga = NMEAReader.parse(caster.heard[0].partition(b"\r\n\r\n")[2])
    assert (gga.msgID, gga.lat, gga.lon, gga.quality) == ("GGA", -33.5, 151.25, 1)
    assert gga.alt + gga.sep == pytest.approx(40)


def test_tls_needs_a_trusted_certificate(tmp_path, monkeypatch):
    certificate, key = tmp_path / "caster.pem", tmp_path / "caster.key"
    subprocess.run(
        [
            *(program("openssl"), "req", "-x509", "-nodes", "-days", "2", "-subj", "/CN=caster"),
            *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"),
            *("-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate),
        ],
        check=True,
        capture_output=True,
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with server(ICY + stream(LEICA), tls=context) as caster:
        address = f"ntrip+tls://user:sesame@{caster.place}/BASE"
        with pytest.raises(InputError, match="not trusted"):
            epochs_from(address, 1)
        assert not any(caster.heard)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert is_like_the_file(epochs_from(address, 10))


def test_end_of_a_chunked_body_ends_the_connection():
    with server(CHUNKED + b"2\r\nab\r\n0\r\n\r\n") as caster:
        address = parse_address(f"ntrip://{caster.place}/BASE")
        with closing(NtripConnection(address, lambda: b"")) as connection:
            wait_until(lambda: connection.read() == b"ab")
            with pytest.raises(LinkError, match="ended"):
                connection.read()
