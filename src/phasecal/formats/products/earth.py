"""Earth rotation parameters (IGS ERP version 2) and ocean loading (BLQ)."""

from pathlib import Path

import numpy as np

from phasecal.files.numbers import read_number
from phasecal.formats.products.lines import MALFORMED, product_lines
from phasecal.gnss.corrections.tides import OceanLoading
from phasecal.gnss.time import DAY_NS

_GPS_ORIGIN_MJD = 44_244
_TIDES = 11


def read_erp(path: Path | str) -> dict[int, tuple[float, float]]:
    """Return the pole's x and y in arcseconds, by instant."""
    pole = {}
    with product_lines(path, "an IGS ERP file of version 2") as lines:
        if lines.first().lower().split()[:2] != ["version", "2"]:
            raise lines.refusal("it does not begin with 'version 2'")
        for line in lines:
            if line.lstrip().startswith("MJD"):
                break
        for line in lines:
            if line.lstrip()[0].isdigit() and "**" not in line and "E-6" not in line.upper():
                try:
                    mjd, x, y, _, _ = line.split()[:5]
                    time_ns = round((read_number(mjd, 120_000) - _GPS_ORIGIN_MJD) * DAY_NS)
                    if time_ns < 0:
                        raise ValueError(line)
                    pole[time_ns] = read_number(x, 2e6) * 1e-6, read_number(y, 2e6) * 1e-6
                except MALFORMED:
                    lines.skip("a damaged pole record")
        if not pole:
            raise lines.refusal("it holds no pole positions")
    return pole


def read_blq(path: Path | str) -> dict[str, OceanLoading]:
    """Return the entries by station name."""
    stations = {}
    with product_lines(path, "a BLQ file of ocean loading") as lines:
        name, rows = "", list[list[float]]()
        for line in lines:
            words = line.split()
            if line.lstrip().startswith("$$"):
                continue
            if len(words) < _TIDES:
                if rows:
                    lines.skip(f"the incomplete station {name[:24]!r}")
                name, rows = line.strip(), []
            elif name:
                try:
                    limit = 1.0 if len(rows) < 3 else 361
                    rows.append([read_number(word, limit) for word in words[:_TIDES]])
                except ValueError:
                    lines.skip(f"the damaged station {name[:24]!r}")
                    name, rows = "", []
                if len(rows) == 6:
                    stations[name] = OceanLoading(np.array(rows[:3]), np.array(rows[3:]))
                    name, rows = "", []
        if not stations:
            raise lines.refusal("it holds no station with six rows of 11 tides")
    return stations
