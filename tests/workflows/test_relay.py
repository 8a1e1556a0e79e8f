"""The relay, judged by RTKLIB, by pyrtcm and by a rover that knows no bias."""

import gzip
import io
import os
import select
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from pyrtcm import RTCMReader

import phasecal
from phasecal.gnss.records import LOST_LOCK, Epoch
from phasecal.gnss.signals import signal_name
from phasecal.simulator.generator import Simulation
from phasecal.simulator.output import write_simulation
from phasecal.simulator.scenario import Scenario
from phasecal.simulator.wire import encode_stream
from phasecal.workflows.running.relayed_pair import base_first
from tests.far_ends import free_port, short_waits, terminal, wait_until  # noqa: F401
from tests.simulated_pairs import ISB_CYCLES, RATE_M, command, write_pair
from tests.support import case, is_right, program

DATE = "2024-05-08"


def messages(path, prefix):
    parsed = (message for _, message in RTCMReader(io.BytesIO(path.read_bytes())))
    return [message for message in parsed if message.identity.startswith(prefix)]


def claims(path):
    """Return for each epoch whether its 1230 says that the phases are aligned."""
    return [bool(message.DF421) for message in messages(path, "1230")]


def epochs_of(path):
    with phasecal.open_source(path, date=DATE) as source:
        return [record for record in source if isinstance(record, Epoch)]


def relocks(path, band):
    def has_flag(epoch):
        return any(signal_name(s)[:2] == band for s in epoch.signal[epoch.flags & LOST_LOCK > 0])

    return [index for index, epoch in enumerate(epochs_of(path)) if has_flag(epoch)]


def rtklib_fixes(folder, pair, base, navsys, fixing):
    settings = {
        "pos1-posmode": "kinematic", "pos1-frequency": "l1+2", "pos1-navsys": navsys,
        "pos1-elmask": 10, "pos2-armode": fixing, "pos2-gloarmode": "on", "out-solformat": "xyz",
        "out-timeform": "tow", "ant2-postype": "xyz", "ant1-antdelu": 0.284, "ant2-antdelu": 0.071,
    }  # fmt: skip
    settings |= {f"ant2-pos{axis}": value for axis, value in enumerate(pair.base_xyz, start=1)}
    (folder / "rtk.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    words = [program("rnx2rtkp"), "-k", "rtk.conf", "rover.obs", base, "nav.rnx"]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True, check=True)
    rows = np.loadtxt(done.stdout.splitlines(), comments="%", ndmin=2)
    return sum(is_right(row[2:5], pair.rover_xyz) for row in rows if row[5] == 1)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    base = {"declared_glonass_biases_m": {"R1C": 90.0}, "antenna_height_m": 1.5}
    rover, base, _, nav = write_pair(folder, base=base | {"declares_aligned": True})
    phasecal.calibrate_pair(rover, base, nav=nav, output=folder / "pair.json")
    return rover, base, nav, folder / "pair.json"


def test_stock_rtklib_fixes_glonass_of_wettzell_against_the_relayed_base(tmp_path):
    wettzell = case("wettzell")
    (tmp_path / "rover.obs").write_bytes(gzip.decompress(wettzell.rover.read_bytes()))
    options = {"nav": wettzell.nav, "base_xyz": wettzell.base_xyz}
    calibration = phasecal.calibrate_pair(wettzell.rover, wettzell.base, **options)
    fixes = {}
    for name, given in (("plain", None), ("relayed", calibration)):
        phasecal.relay_base(wettzell.base, to=tmp_path / name, calibration=given, **options)
        words = ["-r", "rtcm3", "-tr", "2020/06/25", "00:00:00", "-v", "3.03", "-o", f"{name}.obs"]
        subprocess.run(
            [program("convbin"), *words, "-n", "nav.rnx", name], cwd=tmp_path, check=True
        )
        fixes[name] = [
            rtklib_fixes(tmp_path, wettzell, f"{name}.obs", navsys, fixing)
            for navsys, fixing in ((5, "instantaneous"), (5, "continuous"), (4, "continuous"))
        ]
    print(fixes)  # for the table in docs/relay.md
    assert min(fixes["relayed"]) >= 114
    assert fixes["plain"][0] < 20


def test_rover_sees_a_twin_which_says_so_and_keeps_its_place_and_names(pair, tmp_path):
    rover, base, nav, calibration = pair
    out = tmp_path / "out.rtcm3"
    assert command("relay", base, "--nav", nav, "--calibration", calibration, "--to", out)[0] == 0
    again = phasecal.calibrate_pair(rover, out, no_prior=True)  # with the stream's own ephemerides
    assert {bias.label: bias.value for bias in again.biases} == {
        "R1": pytest.approx(0, abs=5e-4),
        "R2": pytest.approx(0, abs=5e-4),
        "E1-G1": pytest.approx(0, abs=0.01),
    }
    assert claims(out) == [True] * 20
    assert {(m.DF423, m.DF424, m.DF425, m.DF426) for m in messages(out, "1230")} == {(0, 0, 0, 0)}
    assert relocks(out, "R1") == []
    with phasecal.open_source(base) as source:
        station = next(iter(source))
    assert again.base.marker_xyz_m == pytest.approx(station.marker_xyz_m, abs=1e-3)
    assert (messages(out, "1006")[0].DF028, again.base.receiver) == (1.5, "SIMULATED BASE")


def test_rover_with_a_bias_of_its_own_is_told_that_its_twin_has_it_too(pair, tmp_path):
    _, base, _, calibration = pair
    out = tmp_path / "out"
    phasecal.relay_base(base, to=out, calibration=calibration, rover_bias=84.94, msm=4)
    assert {(m.DF421, round(m.DF423, 2)) for m in messages(out, "1230")} == {(0, 84.94)}
    assert len(messages(out, "1084")) == 20


def test_without_a_value_phases_pass_unchanged_and_the_base_s_claim_is_withdrawn(tmp_path, caplog):
    base = {"declared_glonass_biases_m": {"R1C": 84.94}, "declares_aligned": True}
    write_simulation(Simulation(Scenario().changed(epochs=3, base=base)), tmp_path, "rtcm3")
    source, out = tmp_path / "base.rtcm3", tmp_path / "out"
    assert command("relay", source, "--to", out) == (0, "")
    assert (claims(source)[0], claims(out)) == (True, [False] * 3)
    for sent, relayed in zip(epochs_of(source), epochs_of(out), strict=True):
        assert relayed.phase_cycles == pytest.approx(sent.phase_cycles, abs=0.002)
    assert "GLONASS is not aligned" in caplog.text


def test_each_change_of_correction_is_a_loss_of_lock_and_doubt_claims_nothing(tmp_path, caplog):
    step = {"at_s": 40, "ifb_rate_m": -0.02, "flagged": True}
    rover, base, _, nav = write_pair(tmp_path, rover={"steps": [step]}, epochs=90)
    out = tmp_path / "out"
    assert command("relay", base, "--rover", rover, "--nav", nav, "--no-prior", "--to", out)[0] == 0
    rates_m = []
    for sent, relayed in zip(epochs_of(base), epochs_of(out), strict=True):
        one, other = (
            dict(zip(e.satellite[rows].tolist(), e.phase_cycles[rows], strict=True))
            for e in (sent, relayed)
            for rows in [np.array([signal_name(s) == "R1C" for s in e.signal])]
        )
        rates_m.append((other[121] - one[121]) * 0.18687 / 4)  # R21 is on channel 4
    rates_m, aligned = np.array(rates_m), np.array(claims(out))
    assert (aligned[0], aligned[30], aligned[-1]) == (False, True, True)
    assert rates_m[[30, -1]] == pytest.approx([RATE_M, RATE_M - 0.02], abs=0.002)
    assert rates_m[~aligned] == pytest.approx(0, abs=2e-4)
    changes = np.flatnonzero(np.abs(np.diff(rates_m)) > 4e-4) + 1
    assert set(changes) <= set(relocks(out, "R1"))
    assert len(relocks(out, "R1")) <= 6
    assert relocks(out, "G1") == []
    assert "GLONASS is not aligned" in caplog.text


def test_calibration_ends_when_another_base_takes_over(pair, tmp_path, caplog):
    other = {"start_s": 5, "receiver": "OTHER MAKE", "station_id": 9}
    scenario = Scenario().changed(epochs=10, signals="G1,R1", next_base=other)
    write_simulation(Simulation(scenario), tmp_path, "rtcm3")
    out = tmp_path / "out"
    result = phasecal.relay_base(tmp_path / "base.rtcm3", to=out, calibration=pair[3], date=DATE)
    assert [(claim, len([*run])) for claim, run in groupby(claims(out))] == [(True, 5), (False, 5)]
    assert (result.epochs, result.corrected_epochs, result.biases) == (10, 5, ())
    assert "'OTHER MAKE'" in caplog.text


def test_calibration_of_another_base_or_of_other_codes_is_not_put_in(pair, tmp_path):
    _, base, _, path = pair
    calibration, out = phasecal.load_calibration(path), tmp_path / "out"
    foreign = replace(calibration, base=replace(calibration.base, firmware="2.7"))
    with pytest.raises(phasecal.NoResultError, match="no bias could be put in"):
        phasecal.relay_base(base, to=out, calibration=foreign)
    assert claims(out) == [False] * 20
    r1, _, isb = calibration.biases
    assert isb.value == pytest.approx(ISB_CYCLES, abs=0.02)
    partial = replace(calibration, biases=(r1, replace(isb, base_signals=("E1X", "G1C"))))
    assert phasecal.relay_base(base, to=out, calibration=partial).biases == (r1,)
    last = epochs_of(out)[-1]
    assert {signal_name(s) for s in last.signal[np.isnan(last.phase_cycles)]} == {"R2C"}


def test_str2str_gets_a_played_file_from_the_relay_s_caster(pair, tmp_path):
    _, base, nav, calibration = pair
    place, got = f"me:sesame@127.0.0.1:{free_port()}/TWIN", tmp_path / "got.rtcm3"
    words = [program("str2str"), "-in", f"ntrip://{place}", "-out", f"file://{got}", "-r", "1000"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as client:
        try:
            options = {"nav": nav, "calibration": calibration, "speed": 20}
            phasecal.relay_base(base, to=f"ntripc://{place}", **options)
            wait_until(lambda: got.exists() and len(messages(got, "1097")) == 20)
        finally:
            client.kill()
    assert claims(got) == [True] * 20


def test_live_pair_is_calibrated_and_served_to_a_client(virtual_receivers, tmp_path):
    rover = {"ifb_rate_m": RATE_M}
    rig = virtual_receivers(speed=20, epochs=600, signals="G1,R1", rover=rover, patience_s=120)
    port, got = free_port(), tmp_path / "got"

    def listen():
        clients = []

        def connected():
            clients.append(socket.socket())
            return not clients[-1].connect_ex(("127.0.0.1", port)) or clients.pop().close()

        wait_until(connected)
        with clients[0] as client:
            got.write_bytes(client.makefile("rb").read())

    with ThreadPoolExecutor() as pool:
        listening = pool.submit(listen)
        result = phasecal.relay_base(
            rig.caster.address, rover=rig.rover.address, to=f"tcp://:{port}", epochs=60
        )
        listening.result()
    assert [bias.value for bias in result.biases] == [pytest.approx(RATE_M, abs=0.003)]
    assert claims(got)[-1]


def test_corrections_go_down_the_port_that_the_rover_is_read_from(virtual_receivers):
    rig = virtual_receivers(speed=10, epochs=600, signals="G1")
    stream = (data for _, data in encode_stream(Simulation(rig.scenario).records("rover"), "ubx"))
    with terminal(lambda _: next(stream), chatter=next(stream)) as rover:
        port = f"{rover.address}:115200"
        phasecal.relay_base(rig.caster.address, rover=port, to=port, listen_only=True, epochs=10)
        assert "1077" in {message.identity for _, message in RTCMReader(io.BytesIO(rover.heard))}


def test_serial_port_gets_the_bytes_that_a_file_gets(pair, tmp_path):
    master, slave = os.openpty()
    out, heard = tmp_path / "out", b""
    try:
        phasecal.relay_base(pair[1], to=[out, f"serial://{os.ttyname(slave)}"], epochs=2, speed=50)
        while select.select([master], [], [], 0.5)[0]:
            heard += os.read(master, 1 << 16)
    finally:
        os.close(master)
        os.close(slave)
    assert heard == out.read_bytes() != b""


def test_base_goes_out_before_the_rover_of_its_instant_is_solved_and_without_any_rover():
    def at(second):
        return Epoch.from_columns(second * 10**9, [], [], [], [])

    arrivals = [("rover", at(10)), ("base", at(10)), ("base", at(11)), ("base", at(12))]
    arrivals += [("rover", at(second)) for second in (13, 20)]
    order = []

    def forward(record):
        order.append(f"sent {record.time_ns:.1e}")

    for role, record in base_first(arrivals, forward):
        order += [f"solved {record.time_ns:.1e}"] * (role == "rover")
    assert [each.removesuffix("e+10") for each in order] == [
        "sent 1.0", "solved 1.0", "sent 1.1", "sent 1.2", "solved 1.3", "solved 2.0",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        (None, "--to is missing"),
        ("ntripc://me:sesame@:2101", "add /MOUNT"),
        ("ntrips://me:sesame@127.0.0.1/A", "malformed"),
        ("serial:///no/such/port", "no such port"),
        ("BASE", "already reads"),
    ],
)
def test_unusable_target_is_refused_by_its_cause(pair, target, cause):
    words = [] if target is None else ["--to", pair[1] if target == "BASE" else target]
    status, message = command("relay", pair[1], *words)
    assert (status, cause in message, "sesame" in message) == (2, True, False), message


@pytest.mark.parametrize("with_rover", [False, True])
def test_options_replace_what_the_base_declares(pair, tmp_path, with_rover):
    rover, base, nav, _ = pair
    options = {"nav": nav, "to": tmp_path / "out", "rover": rover if with_rover else None}
    truth_m = np.array(Simulation(Scenario()).truth.base_xyz_m)

    def antenna(**more):
        result = phasecal.relay_base(base, **options, **more)
        position = messages(tmp_path / "out", "1006")[0]
        xyz_m = [position.DF025, position.DF026, position.DF027]
        return result.epochs, position.DF028, np.linalg.norm(xyz_m) - np.linalg.norm(truth_m)

    raised_m = truth_m * (1 + 0.5 / np.linalg.norm(truth_m))
    assert antenna(base_xyz=raised_m, base_antenna_height=2) == pytest.approx(
        (20, 2, 2.5), abs=1e-3
    )
    epochs, height_m, rise_m = antenna(base_average=5)
    assert (epochs, height_m, 0.001 < abs(rise_m - 1.5) < 5) == (15, 1.5, True)
