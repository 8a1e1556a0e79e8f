"""A marker's position as an option gives it: typed, or as the result file of an earlier run."""

import logging
from contextlib import suppress
from pathlib import Path

from phasecal.arrays import Triple
from phasecal.errors import InputError
from phasecal.gnss.coordinates import parse_xyz
from phasecal.sources.stored import exists
from phasecal.workflows.jobs.declaring import Position, as_typed

log = logging.getLogger(__name__)

_AXES = ("x_m", "y_m", "z_m")
_SIGMAS = ("sigma_e_m", "sigma_n_m", "sigma_u_m")
_DOUBTFUL_SIGMA_M = 0.1


def read_marker(option: str, position: Position) -> Triple:
    """Read typed ECEF coordinates, or the last carrier-phase position of a solution CSV."""
    text = as_typed(position)
    if not (exists(Path(text)) or text.lower().endswith(".csv")):
        return parse_xyz(text, option)
    from phasecal.files.text import read_table

    rows = read_table(Path(text), ("status", *_AXES), _SIGMAS)
    placed = [row for row in rows if row["status"] in ("float", "fixed")]
    if not placed:
        raise InputError(f"{option}: {text} holds no position; give a result of `phasecal ppp`")
    with suppress(ValueError):
        sigma_m = max(float(placed[-1].get(name) or 0) for name in _SIGMAS)
        if sigma_m > _DOUBTFUL_SIGMA_M:
            log.warning("%s: %s places the marker only to %.2f m", option, text, sigma_m)
    return parse_xyz(" ".join(placed[-1][axis] for axis in _AXES), f"{option} {text}")
