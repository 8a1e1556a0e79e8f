"""Serving and uploading a stream."""

import base64
import http.client
import socket
import threading
from contextlib import closing
from functools import partial

import pytest

from phasecal.drivers.transports import sender, stream_server
from phasecal.drivers.transports.address import parse_address
from phasecal.drivers.transports.connection import LinkError
from phasecal.drivers.transports.ntrip_caster import Offer
from phasecal.drivers.transports.ntrip_upload import NtripUpload
from phasecal.drivers.transports.sender import Sender
from phasecal.drivers.transports.stream_server import StreamServer
from phasecal.errors import InputError
from tests.far_ends import free_port, server, wait_until


def test_client_that_stalls_or_vanishes_costs_the_others_nothing(monkeypatch, caplog):
    monkeypatch.setattr(stream_server, "MAX_BACKLOG_BYTES", 100_000)
    place = "127.0.0.1", free_port()
    with closing(StreamServer(parse_address(f"tcp://:{place[1]}", place[0]))) as served:
        served.greeting = b"hello"
        stalled, vanishing, keen = (socket.create_connection(place, 60) for _ in range(3))
        wait_until(lambda: served.listeners == 3)
        vanishing.close()
        keen.shutdown(socket.SHUT_WR)  # as `nc` does
        with stalled, keen, keen.makefile("rb") as stream:
            assert stream.read(5) == b"hello"
            for count in range(2000):
                piece = b"%8d" % count * 1000
                served.send(piece)
                assert stream.read(len(piece)) == piece
                if served.listeners == 1:
                    break
            assert served.listeners == 1
    assert caplog.text.count("does not keep up") == 1


def test_caster_is_http_to_a_client_of_version_2_and_holds_to_its_password():
    port = free_port()
    address = parse_address(f"ntrip://127.0.0.1:{port}/TWIN")

    def get(path, login):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
        headers = {
            "Ntrip-Version": "Ntrip/2.0",
            "Authorization": b"Basic " + base64.b64encode(login),
        }
        connection.request("GET", path, headers=headers)
        return closing(connection.getresponse())

    with closing(
        StreamServer(address, Offer("TWIN", "Base", "MSM7", "me:sesame", 49.14))
    ) as served:
        with get("/", b"") as table:
            assert table.read().split(b";")[1:10:8] == [b"TWIN", b"49.14"]
        for path, login, status in (("/TWIN", b"me:guess", 401), ("/OTHER", b"me:sesame", 404)):
            with get(path, login) as refusal:
                assert (refusal.status, refusal.read()) == (status, b"")
        with get("/TWIN", b"me:sesame") as stream:
            served.send(b"one")
            served.send(b"two")
            assert stream.read(6) == b"onetwo"


@pytest.mark.parametrize(
    ("login", "replies", "first", "body"),
    [
        ("me:pw", [b"HTTP/1.1 200 OK\r\n\r\n"], b"POST /UP HTTP/1.1\r\n", b"4\r\ndata\r\n"),
        (":pw", [b"ICY 200 OK\r\n"], b"SOURCE pw /UP\r\n", b"data"),
        ("me:pw", [b"ERROR - Bad Password\r\n", b"OK\r\n"], b"SOURCE pw /UP\r\n", b"data"),
    ],
)
def test_upload_speaks_the_version_that_the_caster_takes(login, replies, first, body):
    with server(*replies) as far:
        with closing(NtripUpload(parse_address(f"ntrip://{login}@{far.place}/UP"))) as upload:
            upload.write(b"data")
            wait_until(lambda: far.heard[-1].endswith(b"\r\n\r\n" + body))
        assert far.heard[-1].startswith(first)


@pytest.mark.parametrize(
    ("reply", "kind", "cause"),
    [
        (b"HTTP/1.1 401 sesame\r\n\r\n", InputError, "password"),
        (b"ERROR - Mount Point Taken or Invalid\r\n", LinkError, "mountpoint"),
        (None, LinkError, "is it a caster"),
    ],
)
def test_refused_upload_names_its_cause_and_no_password(reply, kind, cause):
    with server(reply) as far, pytest.raises(kind, match=cause) as raised:
        NtripUpload(parse_address(f"ntrip://me:sesame@{far.place}/UP"))
    assert "sesame" not in str(raised.value)


def test_upload_comes_back_after_the_caster_hangs_up(monkeypatch):
    monkeypatch.setattr(sender, "FIRST_RETRY_S", 0.02)
    with server(b"ICY 200 OK\r\n", hang_up=True) as far:
        connect = partial(NtripUpload, parse_address(f"ntrip://:pw@{far.place}/UP"))
        with closing(Sender("up", connect, 0.02)) as upload:
            wait_until(lambda: upload.send(b"data") or len(far.heard) >= 3)


def test_port_that_blocks_holds_nobody_up_and_then_gets_only_fresh_data(monkeypatch):
    written, entered, freed = [], threading.Event(), threading.Event()
    now_s = [0.0]
    monkeypatch.setattr(sender, "time", type("Clock", (), {"monotonic": lambda: now_s[0]}))

    class Port:
        def write(self, data):
            entered.set()
            freed.wait(60)
            written.append(data)

        def close(self):
            pass

    with closing(Sender("port", Port, 1.0)) as port:
        port.send(b"first")
        entered.wait(60)
        port.send(b"stale")
        now_s[0] += sender.MAX_WAIT_S + 1
        port.send(b"fresh")
        freed.set()
        wait_until(lambda: len(written) == 2)
    assert written == [b"first", b"fresh"]
