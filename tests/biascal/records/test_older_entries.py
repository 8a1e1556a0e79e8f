from dataclasses import replace

from phasecal.biascal.records.older_entries import lookup_with_older_entries
from phasecal.biascal.records.store import Store
from phasecal.gnss.records import Station
from tests.calibrations import BASE, calibration, rate


def test_entry_without_a_serial_number_serves_a_ublox_until_it_has_its_own(tmp_path):
    store, unnumbered = Store(tmp_path), Station(receiver="u-blox ZED-F9P")
    first, second = (replace(unnumbered, serial=serial) for serial in ("E001", "E002"))
    store.save(calibration(rate(0.01), rover=unnumbered))
    store.save(calibration(rate(0.02), rover=first, day=2))
    found = [lookup_with_older_entries(store, rover, BASE) for rover in (first, second)]
    assert [each.biases[0].value for each in found] == [0.02, 0.01]
