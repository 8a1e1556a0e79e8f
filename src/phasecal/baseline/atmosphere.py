"""The delays that differ between the two antennas, as unknowns of the adjustment.

The terms, their sizes and their memories are the engine's. Each is a Gauss-Markov process of unit
variance, which is drawn here as straight lines between knots.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from phasecal.arrays import Integers, Matrix, Vector
from phasecal.baseline.session import Rows
from phasecal.estimation.banded import Sparse
from phasecal.rtk.weighting.atmosphere import COMMON_MEMORIES_S, OWN_MEMORY_S

_KNOTS_IN_MEMORY = 3.0  # lines between these hold nine tenths of a process's variance
_MOST_KNOTS = 900  # their covariance is a full matrix, so a long session's stand further apart
_NEGLIGIBLE = 0.05  # of the phases' variance


@dataclass(frozen=True, slots=True, eq=False)
class AtmosphereKnots:
    design: Sparse  # metres of each row for one unit of each knot
    prior_normal: Matrix


class _Term(NamedTuple):
    delay_m: Vector  # of each row, for one sigma
    process: Integers  # rows with the same number share it
    memory_s: float


def lay_knots(rows: Rows, epoch_s: Vector) -> AtmosphereKnots:
    from scipy.linalg import block_diag
    from scipy.sparse import csr_array, hstack

    time_s = epoch_s[rows.epoch]
    terms = [term for term in _terms(rows) if _share_of_noise(rows, term.delay_m) > _NEGLIGIBLE]
    memories = sum(
        len(np.unique(term.process * len(epoch_s) + time_s // term.memory_s)) for term in terms
    )
    knots_in_memory = min(_KNOTS_IN_MEMORY, _MOST_KNOTS / max(memories, 1))
    parts = [_between_knots(term, time_s, knots_in_memory) for term in terms]
    designs, normals = zip((csr_array((len(rows), 0)), np.empty((0, 0))), *parts, strict=True)
    return AtmosphereKnots(hstack(designs, format="csr"), block_diag(*normals))


def _share_of_noise(rows: Rows, delay_m: Vector) -> float:
    """Return the variance of a delay, in units of that of the phases."""
    return float(np.mean(delay_m**2 / rows.phase_variance_m2))


def _terms(rows: Rows) -> Iterator[_Term]:
    yield _Term(rows.ionosphere_m, rows.satellite, OWN_MEMORY_S)
    for delay_m, memory_s in zip(rows.common_delays_m.T, COMMON_MEMORIES_S, strict=True):
        yield _Term(delay_m, np.zeros_like(rows.satellite), memory_s)


def _between_knots(term: _Term, time_s: Vector, knots_in_memory: float) -> tuple[Sparse, Matrix]:
    from scipy.sparse import csr_array

    steps, share = np.divmod(time_s / term.memory_s * knots_in_memory, 1.0)
    stride = int(steps.max()) + 2
    before = term.process * stride + steps.astype(np.int64)
    knots, column = np.unique(np.column_stack([before, before + 1]).ravel(), return_inverse=True)
    values = np.column_stack([1 - share, share]) * term.delay_m[:, None]
    design = csr_array((values.ravel(), column, 2 * np.arange(len(time_s) + 1)))
    kept = np.exp(-np.diff(knots) / knots_in_memory) * (np.diff(knots // stride) == 0)
    whitening = np.eye(len(knots)) - np.diag(kept, -1)
    whitening[1:] /= np.sqrt(1 - kept**2)[:, None]
    return design, whitening.T @ whitening
