"""The live page: what it serves to whom, and what a browser as narrow as a phone makes of it."""

import json
import re
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

import numpy as np
import pytest
from matplotlib.image import imread

from phasecal.tools.web import state
from phasecal.tools.web.server import serving
from phasecal.tools.web.state import PageState
from phasecal.workflows.jobs.pair import PairJob
from phasecal.workflows.jobs.relay import RelayJob
from phasecal.workflows.relay import Relaying
from phasecal.workflows.running.observer import Observer
from phasecal.workflows.running.pair_run import PairRun
from tests.far_ends import free_port, wait_until
from tests.simulated_pairs import RATE_M, command, write_pair
from tests.support import chromium

MARKUP = "<img src=x>&amp;"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(port, path="state.json", **options):
    request = urllib.request.Request(f"http://127.0.0.1:{port}/{path}", **options)
    try:
        with _DIRECT.open(request, timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, ""


@contextmanager
def served(current):
    port = free_port()
    with serving(f":{port}", current):
        yield port


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The page of a rover that has gone 38 m east."""
    rover = {"receiver": MARKUP, "velocity_enu_mps": [2, 0, 0], "cn0_offset_db": -4}
    rover, base, _, nav = write_pair(tmp_path_factory.mktemp("pair"), rover=rover)
    with pytest.MonkeyPatch.context() as patch, PairRun(PairJob(rover, base, nav=nav)) as run:
        patch.setattr(state, "SNAPSHOT_S", 0)
        page = PageState(run)
        list(run)
        return page.current()


def test_state_holds_the_track_the_sky_both_strengths_and_the_posteriors(solved):
    json.dumps(solved, allow_nan=False)
    assert (solved["solution"]["status"], solved["time"][11:19]) == ("fixed", "10:00:19")
    assert solved["track"][1][:2] == pytest.approx((-36, 0), abs=0.05)
    assert {each["base"] - each["rover"] for each in solved["cn0"]} == {4}
    strengths = {each["name"]: each["base"] for each in solved["cn0"]}
    for each in solved["sky"]:  # the simulator's C/N0 gives the elevation away
        expected = 34 + 16 * np.sin(np.radians(each["elevation"]))
        assert strengths[each["name"]] == pytest.approx(expected, abs=0.6)
    assert sum(each["use"] == "fixed" for each in solved["sky"]) > 15
    rate = solved["biases"][0]
    assert rate["values"][np.argmax(rate["density"])] == pytest.approx(1000 * RATE_M, abs=2)


def test_browser_at_a_phone_s_width_draws_it_all_and_a_receiver_s_name_as_text(solved, tmp_path):
    shot = tmp_path / "shot.png"
    options = "--dump-dom", "--virtual-time-budget=2500", "--window-size=360,2400"
    with served(lambda: solved) as port:
        dom = chromium(f"http://127.0.0.1:{port}/", tmp_path, *options, f"--screenshot={shot}")
    assert ("&lt;img src=x&gt;&amp;amp;" in dom, "<img" in dom, "hidden" in dom) == (
        True,
        False,
        False,
    )
    assert re.findall(r'(?:src|href)="([^"]*)', dom) == ["data:,", "page.css", "page.js"]
    assert dom.count('class="density"') == 3
    assert dom.count('class="satellite"') == len(solved["sky"])
    picture = (255 * imread(shot)[..., :3]).round()
    assert picture.shape[1] == 360
    assert picture[2, 2].tolist() == [0x00, 0x74, 0x4F]  # the banner of a fix
    assert (picture[80:, -3] == [0xEE, 0xF1, 0xF4]).all()  # nothing runs over the margin


def test_fix_is_marked_stale_once_the_rover_falls_silent(solved, tmp_path, monkeypatch):
    rover, base, _, nav = write_pair(tmp_path, epochs=2)
    with PairRun(PairJob(rover, base, nav=nav)) as run:
        page = PageState(run)
        list(run)
    later_s = state.time.monotonic() + 20
    monkeypatch.setattr(state, "time", type("Clock", (), {"monotonic": lambda: later_s}))
    with served(page.current) as port:
        dom = chromium(
            f"http://127.0.0.1:{port}/", tmp_path, "--dump-dom", "--virtual-time-budget=2500"
        )
    assert re.search(r'role="status">stale<.*no rover data for \d+ s', dom)


def test_server_only_gives_its_own_files_and_only_on_loopback():
    with served(dict) as port:
        assert [fetch(port, path)[0] for path in ("", "page.js", "server.py")] == [200, 200, 404]
        assert fetch(port, data=b"{}")[0] == 405
        assert fetch(port, headers={"Host": "elsewhere.example"})[0] == 403
        # This would fail if the page had taken the port on every address.
        socket.create_server(("127.0.0.2", port)).close()


def test_unusable_place_is_refused(tmp_path):
    arguments = write_pair(tmp_path, epochs=1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for place, cause in (("eighty", "[HOST]:PORT"), (f":{taken.getsockname()[1]}", "in use")):
            status, message = command("calibrate", *arguments, "--web", place)
            assert (status, cause in message) == (2, True), message


def test_relay_without_a_rover_shows_the_base_s_sky_and_its_doubt(tmp_path):
    _, base, _, nav = write_pair(tmp_path, epochs=1)
    relaying = Relaying(RelayJob(base, nav=nav, to=tmp_path / "out"), Observer())
    page = PageState(relaying)
    relaying.run()
    shown = page.current()
    assert (shown["relay"]["aligned"], shown["solution"], len(shown["sky"]) > 15) == (
        False,
        None,
        True,
    )


def test_live_relay_shows_its_links_and_no_password(virtual_receivers):
    base = {"stream": {"password": "sesame"}}
    rig = virtual_receivers(epochs=9000, signals="G1,R1", speed=5, base=base, patience_s=120)
    port, seen = free_port(), {}
    words = ["relay", rig.caster.address, "--rover", rig.rover.address, "--web", f":{port}"]
    words += ["--to", f"ntripc://me:sesame@:{free_port()}/TWIN"]

    def is_aligned():
        assert relay.poll() is None
        with suppress(OSError):
            seen["text"] = fetch(port)[1]
            return json.loads(seen["text"]).get("relay", {}).get("aligned")

    with subprocess.Popen(
        [sys.executable, "-m", "phasecal", *words], stderr=subprocess.PIPE
    ) as relay:
        try:
            wait_until(is_aligned, 240)
        finally:
            relay.terminate()
        said = relay.communicate()[1].decode()
    assert relay.returncode == 0, said
    assert [link["role"] for link in json.loads(seen["text"])["links"]] == ["rover", "base", "to"]
    assert "sesame" not in seen["text"] + said
