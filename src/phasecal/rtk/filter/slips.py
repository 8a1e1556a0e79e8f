"""Cycle slips, and steps in the receiver biases."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Mask
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.information import news
from phasecal.estimation.snooping import Snooped
from phasecal.rtk.filter.time_differences import Changes, PhaseMemory
from phasecal.rtk.observations.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.observations.layout import RowLayout
from phasecal.rtk.weighting.weights import MULTIPATH_MEMORY_S, Variances

_GEOMETRY_FREE_LIMIT = 5.0
_AT_REST_M2, _MOVE_LIMIT = 1e-8, 20.0
_LEAST_CHANGE_M2 = 0.004**2  # jumps of a centimetre are no slips, however clean the phase


@dataclass(frozen=True, slots=True, eq=False)
class Slips:
    rows: Mask  # where the ambiguity may have changed, for whatever reason
    stepped_bands: list[int]  # whose phases jumped together although lock was kept
    relocked_bands: list[int]  # that kept no phase unbroken to vouch for their biases
    moved: bool  # whether a rover that should stand still did not


class SlipDetector:
    """Lock and half-cycle flags, then time differences, then the geometry-free combination."""

    def __init__(self, static: bool) -> None:
        self._static = static
        self.last_epoch = PhaseMemory()
        self._arc = np.zeros(ROW_KEYS, np.int64)

    def detect(
        self, differences: SingleDifferences, arc: Integers, layout: RowLayout, noise: Variances
    ) -> Slips:
        self.last_epoch.forget(layout.keys[arc != self._arc[layout.keys]])
        self._arc[layout.keys] = arc
        renewed = news(4 * self.last_epoch.age_s(differences.time_ns), MULTIPATH_MEMORY_S)
        change_m2 = noise.phase_m2 * (1 + renewed) + _LEAST_CHANGE_M2
        changes = self.last_epoch.compare(differences, layout, noise, change_m2)
        tests, locked = changes.tests, changes.variances_m2 < np.inf
        slipped = tests.faulty_rows
        if np.count_nonzero(tests.faulty_patterns):
            slipped = slipped | layout.bias_steps[tests.faulty_patterns].any(axis=0)
        # With little redundancy the position soaks up a slip, but not its difference between bands.
        if layout.size > len(layout.satellites) and np.count_nonzero(
            tests.redundancy[locked] < 0.2
        ):
            slipped = slipped | _geometry_free(changes, locked & ~slipped, layout)
        broken = slipped | ~locked
        moved = self._static and _has_moved(
            tests, self.last_epoch.compare(differences, layout, noise, change_m2, _AT_REST_M2).tests
        )
        if not np.count_nonzero(broken):
            return Slips(broken, [], [], moved)
        found, tested = layout.band_rows @ (slipped & locked), layout.band_rows @ locked
        stepped = (2 * found > tested) & (found > 1) | tests.faulty_patterns[:-1]
        # A restart breaks every phase, or at least all of one band; a passing tree does not.
        relocked = (layout.band_rows @ ~broken == 0) & (
            layout.band_rows.sum(axis=1) > 2
        ) | broken.all()
        return Slips(broken, layout.bands[stepped].tolist(), layout.bands[relocked].tolist(), moved)


def _has_moved(free: Snooped, at_rest: Snooped) -> bool:
    new_faults = (at_rest.faulty_rows & ~free.faulty_rows).any()
    return bool(new_faults or at_rest.squares.sum() - free.squares.sum() > _MOVE_LIMIT)


def _geometry_free(changes: Changes, tested: Mask, layout: RowLayout) -> Mask:
    """Flag the rows of satellites whose bands changed by different amounts."""
    change_m, variances_m2, _ = changes
    first, pair = layout.partner_row, layout.band_pair_index
    between_m = np.where(tested & tested[first], change_m - change_m[first], np.nan)
    # Rows with the same two bands share a clock term.
    between_m -= group_medians(between_m, pair, pair.max() + 1)[pair]
    jumped: Mask = between_m**2 > _GEOMETRY_FREE_LIMIT**2 * (variances_m2 + variances_m2[first])
    jumped[first[jumped]] = True
    return jumped
