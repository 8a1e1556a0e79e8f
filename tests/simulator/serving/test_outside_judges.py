"""Programs that were written for real receivers, on a virtual one: gpsd and RTKLIB's str2str."""

import json
import os
import socket
import subprocess
from contextlib import contextmanager, suppress

import numpy as np
import pytest

from tests.far_ends import free_port, wait_until
from tests.simulator.devices.stepped import error_enu_m, parsed
from tests.support import program

RIG = {"factory_settings": True, "epochs": 3600, "signals": "G1,G2,R1,E1", "patience_s": 0}


@contextmanager
def running(*command):
    # With a key of its own, gpsd keeps out of the shared memory of one that the machine runs.
    env = os.environ | {"GPSD_SHM_KEY": "0x70686361"}
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, env=env) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def gpsd_reports(*arguments):
    port, clients = free_port(), []

    def is_up():
        with suppress(ConnectionError):
            clients.append(socket.create_connection(("127.0.0.1", port), timeout=120))
        return clients

    with running(program("gpsd"), "-N", "-n", "-S", port, *arguments):
        wait_until(is_up)
        with clients[0] as client, client.makefile() as lines:
            client.sendall(b'?WATCH={"enable":true,"json":true}\n')
            yield map(json.loads, lines)


@pytest.mark.parametrize(("options", "driver"), [([], "u-blox"), (["--readonly"], "NMEA0183")])
def test_gpsd_reports_the_position_and_the_sky(virtual_receivers, options, driver):
    rig = virtual_receivers(speed=4, rover={"velocity_enu_mps": [0, 2, 0]}, **RIG)
    fixes, skies, in_use = [], [], None
    with gpsd_reports(*options, rig.rover.path) as reports:
        for report in reports:
            for device in report.get("devices", [report]):
                in_use = device.get("driver", in_use)
            if in_use == driver and report["class"] == "TPV" and "altHAE" in report:
                fixes.append(report)
            if in_use == driver and report["class"] == "SKY" and "satellites" in report:
                skies.append(report)
            if len(fixes) > 12 and skies:
                break
    assert bool(rig.rover.device.commands) == (driver == "u-blox")
    fix = fixes[-1]
    utc_s = (
        (np.datetime64(fix["time"][:-1]) - np.datetime64(rig.scenario.start)).item().total_seconds()
    )
    true_m = rig.truth.rover_at(rig.scenario.start_ns + round((utc_s + 18) * 1e9))
    assert error_enu_m(fix["lat"], fix["lon"], fix["altHAE"], true_m) == pytest.approx(
        [0] * 3, abs=3.7
    )
    assert (fix["mode"], fix["speed"]) == (3, pytest.approx(2, abs=0.1))
    assert sum(each["used"] for each in skies[-1]["satellites"]) > 15


def test_str2str_carries_the_caster_to_the_rover_until_it_fixes(virtual_receivers, tmp_path):
    rig = virtual_receivers(ports=tmp_path, **RIG)
    # str2str looks for ports in /dev. With -b, what the receiver says goes back to the caster.
    port = f"serial://{os.path.relpath(tmp_path / 'rover', '/dev')}:115200"
    seen = {}

    def has_fixed():
        for line in list(rig.caster.uploads):
            if line.startswith(b"$GNGGA") and line[-3:-2] == b"*":
                (gga,) = parsed(line + b"\r\n")
                seen[gga.quality] = gga
        return 4 in seen

    with running(program("str2str"), "-in", rig.caster.address, "-out", port, "-b", 1):
        wait_until(has_fixed)
    gga = seen[4]
    error_m = error_enu_m(gga.lat, gga.lon, gga.alt + gga.sep, rig.truth.rover_xyz_m)
    assert error_m == pytest.approx([0, 0, 0], abs=0.04)
