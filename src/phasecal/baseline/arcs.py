"""The phases of a session, cut into arcs that each have one ambiguity."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from phasecal.arrays import Integers, Mask, Vector
from phasecal.baseline.atmosphere import AtmosphereKnots, lay_knots
from phasecal.baseline.biases import AppliedBiases, apply_biases
from phasecal.baseline.session import Rows, Session, TooFewObservationsError
from phasecal.baseline.triple_differences import find_jumps
from phasecal.biascal.records.calibration import Bias
from phasecal.errors import NoResultError
from phasecal.estimation.grouping import (
    changes,
    group_means,
    group_sums,
    long_group_medians,
    members,
    number_groups,
)
from phasecal.gnss.time import SECOND_NS

logger = logging.getLogger(__name__)

_MOVING_SHARE = 0.05  # of the epochs, at which most phases jump
_SHORTEST_ARC = 3  # epochs; an outlier makes an arc of one
_MOST_ARCS = 1500  # their covariance is a full matrix


@dataclass(frozen=True, slots=True, eq=False)
class Phases:
    """Phases sorted by clock, then satellite, so that each meets only its near neighbours."""

    rows: Rows
    biases: AppliedBiases
    observed_m: Vector  # less the biases, a rough clock and the ambiguity that code suggests
    atmosphere: AtmosphereKnots
    tick: Vector  # the time, in sampling intervals
    interval_s: float
    clock: Integers  # one for each epoch and set of joined groups
    arc: Integers
    tracks: list[Integers]  # the rows of each track, in time order
    # For each arc, the one that its ambiguity is counted from. That one's own is held at the value
    # from code, which is all that GLONASS needs to know of it (Yu eq. 20).
    pivot: Integers

    def of_arcs(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return for each arc the value of a column that does not change within arcs."""
        result = np.empty(len(self.pivot), dtype=values.dtype)
        result[self.arc] = values
        return result


def cut_arcs(session: Session, biases: Sequence[Bias]) -> Phases:
    """Find the slips that no receiver flagged, and leave out what cannot contribute."""
    rows = session.rows.take(np.isfinite(session.rows.phase_m + session.rows.code_m))
    starts = changes(rows.track) | changes(rows.lock)
    arc: Integers = np.cumsum(starts | _slips(rows, ~starts, len(session.time_ns))) - 1
    keep = _long_enough(arc, len(session.time_ns))
    rows, arc = rows.take(keep), arc[keep]
    clock = number_groups(apply_biases(rows, biases).clock_group, rows.epoch)
    order = np.lexsort((rows.satellite, clock))
    order = order[np.bincount(clock)[clock[order]] > 1]
    if not len(order):
        raise TooFewObservationsError(
            "the receivers share no two carrier phases that keep lock for a few epochs"
        )
    rows, arc = rows.take(order), number_groups(arc[order])
    return _arrange(session, rows, arc, apply_biases(rows, biases))


def _arrange(session: Session, rows: Rows, arc: Integers, biases: AppliedBiases) -> Phases:
    clock = np.cumsum(changes(biases.clock_group) | changes(rows.epoch)) - 1
    phase_m = rows.phase_m - biases.correction_m
    cycles = long_group_medians(arc, (phase_m - rows.code_m) / rows.wavelength_m, arc.max() + 1)
    phase_m -= rows.wavelength_m * np.round(cycles)[arc]
    weight = 1 / rows.phase_variance_m2
    return Phases(
        rows=rows,
        biases=biases,
        observed_m=phase_m - group_means(clock, phase_m, weight),
        atmosphere=lay_knots(rows, (session.time_ns - session.time_ns[0]) / SECOND_NS),
        tick=(session.time_ns - session.time_ns[0])[rows.epoch] / (1e9 * session.interval_s),
        interval_s=session.interval_s,
        clock=clock,
        arc=arc,
        tracks=members(rows.track),
        pivot=_pivots(
            clock, arc, group_sums(arc, weight * (1 + (rows.group == biases.clock_group)))
        ),
    )


def _slips(rows: Rows, continued: Mask, epochs: int) -> Mask:
    jumps = find_jumps(rows, continued, epochs)
    jumped, tested = (np.bincount(rows.epoch, flag, epochs) for flag in (jumps, continued))
    restless = np.count_nonzero(2 * jumped > tested)
    if restless > max(2, _MOVING_SHARE * epochs):
        raise NoResultError(
            f"most phases jump at {restless} of {epochs} epochs, so an antenna moves; choose a "
            "static part with --start and --end, or use `phasecal solve`"
        )
    return jumps


def _long_enough(arc: Integers, epochs: int) -> Mask:
    lengths = np.bincount(arc)
    kept = lengths >= min(_SHORTEST_ARC, epochs)
    if np.count_nonzero(kept) > _MOST_ARCS:
        logger.warning("only the longest %d of %d phase arcs are used", _MOST_ARCS, kept.sum())
        kept[np.argsort(-lengths, kind="stable")[_MOST_ARCS:]] = False
    return kept[arc]


def _pivots(clock: Integers, arc: Integers, strength: Vector) -> Integers:
    """Return for each arc the strongest of those that shared clocks link it with."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    shared = np.flatnonzero(np.diff(clock) == 0)
    links = coo_array((np.ones(len(shared)), (arc[shared], arc[shared + 1])), 2 * strength.shape)
    family = connected_components(links, directed=False)[1]
    strongest = np.array([arcs[strength[arcs].argmax()] for arcs in members(family)])
    return np.asarray(strongest[family])
