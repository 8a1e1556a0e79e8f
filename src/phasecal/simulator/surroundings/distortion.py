"""How a received signal differs from the one under an open sky."""

from typing import NamedTuple

import numpy as np

from phasecal.arrays import Matrix


class Distortion(NamedTuple):
    """One row for each epoch and one column for each channel. Causes add up field by field."""

    loss_db: Matrix
    code_m: Matrix
    phase_m: Matrix
    rate_mps: Matrix
    slip_rate_hz: Matrix
    path: Matrix  # names the ray that the phase follows, and 0 the direct one


def combined(parts: list[Distortion]) -> Distortion:
    return Distortion(*(np.sum(fields, axis=0) for fields in zip(*parts, strict=True)))
