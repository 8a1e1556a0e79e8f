"""Small RINEX texts, and records in a form that can be compared."""

import math
import subprocess

from phasecal.formats.rinex import read_observations
from phasecal.gnss.records import Epoch
from phasecal.gnss.signals import satellite_name, signal_name
from phasecal.gnss.time import from_calendar
from tests.support import program


def labelled(content, label):
    return f"{content:<60}{label}\n"


def header(version, *lines, kind="OBSERVATION DATA", system="M"):
    first = labelled(f"{version:9.2f}{'':11}{kind:<20}{system}", "RINEX VERSION / TYPE")
    return first + "".join(labelled(*line) for line in lines) + labelled("", "END OF HEADER")


def fields(*values):
    """Each value is None, a number, or a number and its loss-of-lock digit."""
    pairs = [value if isinstance(value, tuple) else (value, " ") for value in values]
    return "".join(" " * 16 if x is None else f"{x:14.3f}{lock} " for x, lock in pairs) + "\n"


def epochs_of(path):
    return [record for record in read_observations(path) if isinstance(record, Epoch)]


def rows_of(epoch):
    """Return code, phase, Doppler, strength and flags by names such as `G01 1C`."""
    columns = epoch.code_m, epoch.phase_cycles, epoch.doppler_hz, epoch.cn0_dbhz, epoch.flags
    rows = zip(
        *(column.tolist() for column in (epoch.satellite, epoch.signal, *columns)), strict=True
    )
    return {
        f"{satellite_name(satellite)} {signal_name(signal)[1:]}": tuple(
            None if math.isnan(value) else value for value in values
        )
        for satellite, signal, *values in rows
    }


def contents(path):
    return [
        (record.time_ns, rows_of(record)) if isinstance(record, Epoch) else record
        for record in read_observations(path)
    ]


def measurements(path):
    """Return the codes and phases as a set of time, satellite, band digit, kind and value."""
    return {
        (epoch.time_ns, name[:3], name[4], kind, value)
        for epoch in epochs_of(path)
        for name, row in rows_of(epoch).items()
        for kind, value in zip("CL", row, strict=False)
        if value is not None
    }


def measurements_by_rtklib(path, folder):
    """Return the same as `measurements`, as convbin reads them, with none of our own code."""
    output = folder / "convbin.obs"
    command = [program("convbin"), "-r", "rinex", "-v", "3.04", "-f", "6", "-o", output, path]
    subprocess.run(command, check=True, capture_output=True)
    head, _, body = output.read_text("latin-1").partition("END OF HEADER")
    types, found, system, time_ns = {}, set(), "", 0
    for line in head.splitlines():
        if "OBS TYPES" in line:
            system = line[0].strip() or system
            types.setdefault(system, []).extend(line[6:60].split())
    for line in body.splitlines()[1:]:
        if line.startswith(">"):
            *date, second = line[1:29].split()
            time_ns = from_calendar(*map(int, date), float(second))
            continue
        for index, name in enumerate(types[line[0]]):
            text = line[3 + 16 * index : 17 + 16 * index]
            if name[0] in "CL" and text.strip():
                found.add((time_ns, line[:3].replace(" ", "0"), name[1], name[0], float(text)))
    return found
