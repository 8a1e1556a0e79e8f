"""Serves the page and its state, and accepts nothing."""

import asyncio
import ipaddress
import logging
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from typing import Any

from tornado import httpserver, netutil, web

from phasecal.drivers.transports.address import parse_address
from phasecal.drivers.transports.connection import cause_of
from phasecal.errors import InputError

log = logging.getLogger(__name__)

_FILES = {
    "": ("page.html", "text/html"),
    "page.css": ("page.css", "text/css"),
    "page.js": ("page.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
}


class _Handler(web.RequestHandler):
    def initialize(self, state: Callable[[], dict[str, Any]], is_local: bool) -> None:
        self._state, self._is_local = state, is_local

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def get(self, name: str) -> None:
        # A site in this computer's browser could point a name of its own at loopback.
        if self._is_local and not _is_loopback(self.request.host_name):
            self.send_error(403)
        elif name == "state.json":
            self.write(self._state())
        elif name in _FILES:
            file, kind = _FILES[name]
            self.set_header("Content-Type", f"{kind}; charset=utf-8")
            self.write(files("phasecal.tools.web").joinpath(file).read_bytes())
        else:
            self.send_error(404)


@contextmanager
def serving(place: str, state: Callable[[], dict[str, Any]]) -> Iterator[None]:
    """Serve at `[HOST]:PORT` from a thread, which is the one that calls `state`."""
    host, port = _host_and_port(place)
    try:
        sockets = netutil.bind_sockets(port, host)
    except (OSError, UnicodeError) as error:
        raise InputError(f"--web {place}: {cause_of(error)}; choose another host or port") from None
    options = {"state": state, "is_local": _is_loopback(host)}
    application = web.Application([("/(.*)", _Handler, options)], log_function=lambda _: None)
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    async def serve() -> None:
        server = httpserver.HTTPServer(application, max_body_size=1024, idle_connection_timeout=60)
        server.add_sockets(sockets)
        await stop.wait()
        server.stop()
        await server.close_all_connections()

    thread = threading.Thread(target=loop.run_until_complete, args=(serve(),), daemon=True)
    thread.start()
    shown = socket.gethostname() if host in ("0.0.0.0", "::") else host
    log.info("the live page is at http://%s:%d/", f"[{shown}]" if ":" in shown else shown, port)
    try:
        yield
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()


def _host_and_port(place: str) -> tuple[str, int]:
    try:
        address = parse_address(f"tcp://{':' * place.isdigit()}{place}", "127.0.0.1")
    except InputError:
        raise InputError("--web takes [HOST]:PORT, such as :8080 or 0.0.0.0:8080") from None
    return address.host, address.port


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
