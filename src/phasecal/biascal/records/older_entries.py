"""Finding calibrations that were stored without the chip's identity of a u-blox."""

from dataclasses import replace

from phasecal.biascal.records.calibration import Calibration
from phasecal.biascal.records.store import Store
from phasecal.gnss.records import Station


def lookup_with_older_entries(store: Store, rover: Station, base: Station) -> Calibration | None:
    """Look up this pair, or else the entries that name no serial number for its u-blox."""
    unnumbered = [
        replace(each, serial="") if each.receiver.startswith("u-blox") else each
        for each in (rover, base)
    ]
    found = store.lookup(rover, base)
    return found if found or unnumbered == [rover, base] else store.lookup(*unnumbered)
