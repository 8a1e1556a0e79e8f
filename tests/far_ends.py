"""Scripted far ends for the live tests: a pseudo-terminal, and a server on loopback."""

import os
import select
import socket
import termios
import threading
import time
import tty
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import pytest

from phasecal.drivers.control import detection, link


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    """Import this into a test module to shorten the waits that real hardware needs."""
    monkeypatch.setattr(detection, "LISTEN_S", 0.3)
    monkeypatch.setattr(link, "FIRST_RETRY_S", 0.02)


def wait_until(condition, timeout_s=120):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.01)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextmanager
def _repeating(step):
    stop = threading.Event()

    def loop():
        while not stop.is_set():
            step()

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


@contextmanager
def terminal(answer=lambda command: b"", chatter=b"", baud=None):
    """A device that answers commands and repeats `chatter`. At a wrong baud rate it is noise."""
    master, slave = os.openpty()
    tty.setraw(slave)
    os.set_blocking(master, False)
    device = SimpleNamespace(address=f"serial://{os.ttyname(slave)}", heard=b"")

    def step():
        command = os.read(master, 4096) if select.select([master], [], [], 0.05)[0] else b""
        device.heard += command
        if baud is None or termios.tcgetattr(slave)[5] == getattr(termios, f"B{baud}"):
            data = answer(command) if command else chatter
        else:
            data = b"\xf8\x80" * (len(chatter) // 8)
        with suppress(BlockingIOError):
            os.write(master, data)

    try:
        with _repeating(step):
            yield device
    finally:
        os.close(master)
        os.close(slave)


@contextmanager
def server(*replies, wait_for=b"\r\n\r\n", hang_up=False, tls=None):
    """Give each client in turn the next reply; the last one repeats. `heard` has one item each."""
    listener = socket.create_server(("127.0.0.1", 0))
    far = SimpleNamespace(place=f"127.0.0.1:{listener.getsockname()[1]}", heard=[])
    clients, unanswered = {}, set()

    def accept():
        client = listener.accept()[0]
        client = tls.wrap_socket(client, server_side=True) if tls else client
        clients[client] = len(far.heard)
        far.heard.append(b"")
        unanswered.add(client)

    def drop(client):
        del clients[client]
        unanswered.discard(client)
        client.close()

    def step():
        for each in select.select([listener, *clients], [], [], 0.02)[0]:
            with suppress(OSError):
                if each is listener:
                    accept()
                elif data := each.recv(4096):
                    far.heard[clients[each]] += data
                else:
                    drop(each)
        for client in [each for each in unanswered if wait_for in far.heard[clients[each]]]:
            unanswered.remove(client)
            reply = replies[min(clients[client], len(replies) - 1)]
            with suppress(OSError):
                client.sendall(reply or b"")
            if hang_up or reply is None:
                drop(client)

    try:
        with _repeating(step):
            yield far
    finally:
        for each in (listener, *clients):
            each.close()
