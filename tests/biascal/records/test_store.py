import multiprocessing
from dataclasses import replace
from pathlib import Path

import pytest

from phasecal.biascal.records.calibration import BiasEvent
from phasecal.biascal.records.history import bias_history
from phasecal.biascal.records.store import Store
from phasecal.gnss.records import Station
from tests.calibrations import BASE, ROVER, calibration, isb, rate


def values(found):
    return [(bias.label, bias.value) for bias in found.biases]


def test_lookup_gives_the_value_from_the_latest_data_of_each_bias():
    store = Store()
    store.save(calibration(rate(0.02), isb(0.4, state="ambiguous"), day=9))
    store.save(calibration(rate(0.01), isb(0.25), day=2))
    assert values(Store().lookup(ROVER, BASE)) == [("R1", 0.02), ("E1-G1", 0.25)]


def test_store_of_format_1_is_still_found_by_its_receivers():
    store = Store(Path(__file__).parents[2] / "samples" / "store-1")
    settings = {"multipath mitigation": "on"}
    rover = Station(receiver="MAKE A", serial="101", firmware="1.0", settings=settings)
    base = Station(receiver="MAKE B", serial="202", firmware="7.3")
    assert values(store.lookup(rover, base)) == [("R1", -0.025)]


def test_entry_without_a_serial_number_serves_a_ublox_until_it_has_its_own(tmp_path):
    store, unnumbered = Store(tmp_path), Station(receiver="u-blox ZED-F9P")
    first, second = (replace(unnumbered, serial=serial) for serial in ("E001", "E002"))
    store.save(calibration(rate(0.01), rover=unnumbered))
    store.save(calibration(rate(0.02), rover=first, day=2))
    assert [store.lookup(rover, BASE).biases[0].value for rover in (first, second)] == [0.02, 0.01]


def test_pair_is_served_with_its_roles_swapped():
    signals = {"rover_signals": ("E1X", "G1C"), "base_signals": ("E1C", "G1C")}
    Store().save(calibration(rate(0.02), isb(0.25, **signals)))
    found = Store().lookup(BASE, ROVER)
    assert values(found) == [("R1", -0.02), ("E1-G1", -0.25)]
    assert (found.rover, found.biases[1].rover_signals) == (BASE, ("E1C", "G1C"))


@pytest.mark.parametrize("sign", [1, -1])
def test_two_pairs_with_a_receiver_in_common_serve_the_third_pair(sign):
    third, store = Station(receiver="MAKE C", serial="303"), Store()
    roles = dict(zip(("rover", "base"), (BASE, third)[::sign], strict=True))
    store.save(calibration(rate(0.02), isb(0.4), isb(0.1, "C1", base_signals=("C1P", "G1C"))))
    store.save(calibration(rate(sign * -0.05), isb(sign * 0.25), isb(0.1, "C1"), **roles))
    found = store.lookup(ROVER, third).biases
    # The receiver in the middle tracked other signals for C1, which so does not carry over.
    assert {bias.label: bias.value for bias in found} == pytest.approx(
        {"R1": -0.03, "E1-G1": -0.35}
    )
    assert found[0].sigma == pytest.approx(0.0002 * 2**0.5)


def test_each_choice_of_tracking_codes_keeps_its_own_value():
    store = Store()
    store.save(calibration(isb(0.0, rover_signals=("E1C", "G1C")), day=1))
    store.save(calibration(isb(-0.5, rover_signals=("E1X", "G1C")), day=2))
    found = store.lookup(ROVER, BASE).biases
    assert {bias.rover_signals[0]: bias.value for bias in found} == {"E1C": 0.0, "E1X": -0.5}


def test_a_value_from_before_a_step_is_not_offered():
    store = Store()
    step = BiasEvent(time_ns=0, what="stepped", kind="ifb_rate", label="R1")
    store.save(calibration(rate(0.01), day=1))
    store.save(calibration(rate(0.0, state="searching"), isb(0.25), day=2, events=(step,)))
    assert values(store.lookup(ROVER, BASE)) == [("E1-G1", 0.25)]


@pytest.mark.parametrize(
    "change",
    [
        {"receiver": "MAKE C"},
        {"serial": "102"},
        {"firmware": "1.1"},
        {"settings": {"smooth": "on"}},
    ],
)
def test_another_receiver_firmware_or_setting_finds_nothing(change):
    store = Store()
    store.save(calibration(rate(0.01)))
    assert store.lookup(replace(ROVER, marker="MOVED"), BASE)
    assert store.lookup(replace(ROVER, **change), BASE) is None
    assert store.lookup(ROVER, replace(BASE, **change)) is None
    assert store.lookup(BASE, replace(ROVER, **change)) is None


@pytest.mark.parametrize("nameless", [Station(), Station(receiver="Unknown", serial="0000")])
def test_a_receiver_without_identity_matches_no_other(nameless, caplog):
    store = Store()
    assert store.save(calibration(rate(0.01), rover=nameless)) is None
    assert "solve --calibration" in caplog.text
    assert store.lookup(nameless, BASE) is None


def test_without_serial_numbers_the_marker_tells_receivers_apart():
    store = Store()
    base = replace(BASE, serial="")
    store.save(calibration(rate(0.01), base=base))
    assert store.lookup(ROVER, base)
    assert store.lookup(ROVER, replace(base, marker="HILL")) is None


@pytest.mark.parametrize("damage", [b"", b'{"format": 1, "bia', b'{"format": 2, "biases": []}'])
def test_a_damaged_or_newer_file_is_skipped_with_a_warning_and_kept(damage, caplog):
    store = Store()
    store.save(calibration(rate(0.01), day=1))
    damaged = store.save(calibration(rate(0.02), day=2))
    damaged.write_bytes(damage)
    assert values(store.lookup(ROVER, BASE)) == [("R1", 0.01)]
    assert damaged.name in caplog.text
    store.save(calibration(rate(0.03), day=3))
    assert damaged.read_bytes() == damage


def test_a_store_that_cannot_be_written_only_warns(tmp_path, caplog):
    (tmp_path / "file").touch()
    store = Store(tmp_path / "file")
    assert store.save(calibration(rate(0.01))) is None
    assert "PHASECAL_STORE" in caplog.text
    assert store.lookup(ROVER, BASE) is None


def test_two_processes_lose_nothing_and_a_reader_sees_only_whole_files(caplog):
    store = Store()
    # Every result is for the same pair and time, and a third of them are saved by both.
    results = [calibration(rate(step / 10_000)) for step in range(60)]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        saving = pool.map_async(store.save, results[:40] + results[20:], chunksize=1)
        while not saving.ready():
            store.lookup(ROVER, BASE)
            saving.wait(0.01)
    assert None not in saving.get()
    (pair,) = store.pairs()
    assert sorted(store.history(pair), key=lambda saved: saved.biases[0].value) == results
    assert not caplog.text


def jumps(*biases):
    (points,) = bias_history(calibration(bias) for bias in biases).values()
    return [point.jump for point in points]


def test_a_jump_is_a_change_beyond_noise_on_the_circle():
    assert jumps(isb(0.49), isb(-0.495), isb(0.25)) == [None, None, pytest.approx(-0.255)]
    assert jumps(rate(0.025), rate(0.0258), rate(0.0)) == [None, None, pytest.approx(-0.0258)]
    assert jumps(rate(0.025), rate(0.029, sigma=0.002)) == [None, None]


def test_between_frequencies_only_a_change_of_the_sum_is_a_jump():
    wavelength_m = 299_792_458 / 1561.098e6
    first = isb(0.1, band="C2", approximate_isb_m=-1.0)
    same_sum = isb(0.4, band="C2", approximate_isb_m=-1.0 - 0.3 * wavelength_m)
    other_sum = replace(same_sum, approximate_isb_m=-1.0)
    assert jumps(first, same_sum, other_sum) == [None, None, pytest.approx(0.3)]
