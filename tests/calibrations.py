"""Small calibrations for tests of what stores, exports and shows them."""

from phasecal.biascal.records.calibration import Bias, Calibration
from phasecal.gnss.records import Station
from phasecal.gnss.time import from_calendar

ROVER = Station(marker="ROOF", receiver="MAKE A", serial="101", firmware="1.0")
BASE = Station(marker="MAST", receiver="MAKE B", serial="202", firmware="7.3")


def rate(value, band="R1", **changes):
    fields = {"sigma": 0.0002, "state": "converged"} | changes
    return Bias(kind="ifb_rate", band=band, value=value, **fields)


def isb(value, band="E1", **changes):
    fields = {"reference": "G1", "sigma": 0.004, "state": "converged"} | changes
    return Bias(kind="fractional_isb", band=band, value=value, **fields)


def calibration(*biases, day=1, **changes):
    fields = {"rover": ROVER, "base": BASE, "end_ns": from_calendar(2024, 3, day), "epochs": 60}
    return Calibration(biases=biases, **fields | changes)
