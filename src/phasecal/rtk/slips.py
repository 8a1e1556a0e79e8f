"""Cycle slips, and steps in the receiver biases, from each phase's change between epochs."""

from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Mask, Vector
from phasecal.estimation.grouping import group_medians
from phasecal.estimation.snooping import snoop
from phasecal.gnss.time import SECOND_NS
from phasecal.rtk.differences import ROW_KEYS, SingleDifferences
from phasecal.rtk.float_filter import IONOSPHERE_MEMORY_S
from phasecal.rtk.layout import RowLayout
from phasecal.rtk.weights import VarianceFactors, Variances, news

_SLIP_LIMIT = 4.5
_GEOMETRY_FREE_LIMIT = 5.0
_SKY_TURN_RADPS = 1.5e-4  # how fast directions change, and so an error in the last position shows


@dataclass(frozen=True, slots=True, eq=False)
class Slips:
    rows: Mask  # where the ambiguity may have changed, for whatever reason
    stepped_bands: list[int]  # whose phases jumped together although lock was kept
    relocked_bands: list[int]  # that were in view, and kept no phase unbroken


class SlipDetector:
    """Lock and half-cycle flags, then time differences, then the geometry-free combination."""

    def __init__(self) -> None:
        self._phase_m, self._arc = np.full(ROW_KEYS, np.nan), np.zeros(ROW_KEYS, np.int64)
        self._keys: Integers = np.zeros(0, np.int64)
        self._time_ns, self._position_m2 = 0, 0.0
        self._noise = VarianceFactors(1, 1.0)

    def detect(
        self, differences: SingleDifferences, arc: Integers, layout: RowLayout, noise: Variances
    ) -> Slips:
        change_m = differences.phase_m - self._phase_m[layout.keys]
        change_m[arc != self._arc[layout.keys]] = np.nan
        change_m -= group_medians(change_m, layout.family_index, len(layout.family_rows))[
            layout.family_index
        ]
        locked = np.isfinite(change_m)
        variances_m2 = np.where(locked, self._variances_m2(differences, layout, noise), np.inf)
        design = np.ascontiguousarray(np.concatenate([differences.direction.T, layout.family_rows]))
        # A band can jump as one, and GLONASS bands in proportion to the channel.
        patterns = np.concatenate([layout.band_rows, differences.channel[None]])
        tests = snoop(
            change_m, variances_m2, design, np.full(len(design), 1e6), patterns, _SLIP_LIMIT
        )
        if self._noise.is_due(differences.time_ns):
            group = np.zeros(layout.size, np.int64)
            self._noise.learn(group, tests.squares, tests.redundancy, differences.time_ns)
        slipped = tests.faulty_rows
        if tests.faulty_patterns.any():
            slipped = slipped | patterns[tests.faulty_patterns].any(axis=0)
        # With little redundancy the position soaks up a slip, but not its difference between bands.
        if (tests.redundancy[locked] < 0.3).any():
            slipped = slipped | _geometry_free(change_m, variances_m2, locked & ~slipped, layout)
        broken = slipped | ~locked
        if not broken.any():
            return Slips(broken, [], [])
        found, tested = layout.band_rows @ (slipped & locked), layout.band_rows @ locked
        stepped = (2 * found > tested) & (found > 1) | tests.faulty_patterns[:-1]
        relocked = layout.band_rows @ ~broken < np.minimum(layout.band_rows.sum(axis=1), 2)
        return Slips(broken, layout.bands[stepped].tolist(), layout.bands[relocked].tolist())

    def remember(
        self, differences: SingleDifferences, arc: Integers, xyz_m: Vector, position_m2: float
    ) -> None:
        """Keep this epoch's phases, as seen from its solved position."""
        self._phase_m[self._keys] = np.nan
        self._keys, self._time_ns, self._position_m2 = (
            differences.row_keys,
            differences.time_ns,
            position_m2,
        )
        moved_m = differences.direction @ (xyz_m - differences.rover_xyz_m)
        self._phase_m[self._keys], self._arc[self._keys] = differences.phase_m + moved_m, arc

    def forget(self) -> None:
        self._phase_m[:] = np.nan

    def _variances_m2(
        self, differences: SingleDifferences, layout: RowLayout, noise: Variances
    ) -> Vector:
        interval_s = abs(differences.time_ns - self._time_ns) / SECOND_NS
        ionosphere_m2 = (noise.ionosphere_sigma_m * layout.ionosphere_scale) ** 2
        return (
            noise.phase_m2 * (1 + news(4 * interval_s)) * float(self._noise.values[0])
            + ionosphere_m2 * min(2 * interval_s / IONOSPHERE_MEMORY_S, 2.0)
            + self._position_m2 * (_SKY_TURN_RADPS * interval_s) ** 2
            + 0.003**2  # jumps of a few millimetres are no slips, however clean the phase
        )


def _geometry_free(change_m: Vector, variances_m2: Vector, tested: Mask, layout: RowLayout) -> Mask:
    """Flag the rows of satellites whose bands changed by different amounts."""
    first = layout.first_row[layout.satellite_index]
    between_m = np.where(tested & tested[first], change_m - change_m[first], np.nan)
    # Rows with the same two bands share a clock term.
    pairs, pair = np.unique(layout.band_index * 100 + layout.band_index[first], return_inverse=True)
    between_m -= group_medians(between_m, pair, len(pairs))[pair]
    jumped = between_m**2 > _GEOMETRY_FREE_LIMIT**2 * (variances_m2 + variances_m2[first])
    jumped[first[jumped]] = True
    return jumped
