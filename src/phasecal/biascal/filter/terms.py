"""The biases of a receiver pair as unknowns: which there are, and which phases each one enters."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple, Protocol, TypeAlias, get_args

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.bands import FAMILY, IS_FDMA, reference_band, share_frequency
from phasecal.biascal.records.calibration import Bias
from phasecal.compiled import kernel
from phasecal.estimation.grouping import distinct
from phasecal.gnss.signals import (
    BEIDOU,
    IS_BEIDOU_GEO,
    QZSS,
    band_name,
    signal_name,
    system_of_band,
)

# Makes differ by half a cycle on BeiDou's geostationary satellites, which so have an offset too.
TermKind: TypeAlias = Literal["ifb_rate", "fractional_isb", "geostationary"]


class Scale(NamedTuple):
    """The sizes that matter for one kind of bias, in its own unit."""

    tolerance: float  # a value this far off spoils fixes
    systematic: float  # what no averaging removes; the scatter of data/baselines between sessions
    drift_per_sqrt_h: float


_RATE = Scale(0.004, 0.00015, 0.00005)
_SAME_FREQUENCY = Scale(0.1, 0.005, 0.002)
# Its satellites are few and slow, so their multipath does not average out.
_OF_QZSS = Scale(0.1, 0.015, 0.002)
_CROSS_FREQUENCY = Scale(0.1, 0.015, 0.01)
# Between frequencies a metre of drift between code and phase is up to 0.09 cycle.
_UNREPORTED = Scale(0.1, 0.015, 0.1)

_REMEMBERED_ROW_SETS = 16


class BiasTerm(NamedTuple):
    kind: TermKind
    band: int
    reference: int
    signals: tuple[tuple[int, int], ...]  # the rover's and the base's, of band and reference

    @property
    def crosses_frequencies(self) -> bool:
        return not share_frequency(self.band, self.reference)

    def scale(self, is_reported: bool) -> Scale:
        if self.crosses_frequencies:
            return _CROSS_FREQUENCY if is_reported else _UNREPORTED
        if self.kind == "ifb_rate":
            return _RATE
        return _OF_QZSS if system_of_band(self.band) == QZSS else _SAME_FREQUENCY

    def as_bias(self) -> Bias:
        """Return the record of this bias, as yet without a value."""
        is_rate = self.kind == "ifb_rate"
        return Bias(
            kind="ifb_rate" if is_rate else "fractional_isb",
            band=band_name(self.band),
            reference=None if is_rate else band_name(self.reference),
            value=0.0,
            sigma=0.0,
            state="unobservable",
            rover_signals=tuple(signal_name(of_rover) for of_rover, _ in self.signals),
            base_signals=tuple(signal_name(of_base) for _, of_base in self.signals),
        )


def terms_of(signals: Mapping[int, tuple[int, int]]) -> list[BiasTerm]:
    """Return the biases of these rover and base signals, given by band. IFB rates come first."""
    bands = sorted(signals)
    references = {band: reference_band(band, signals) for band in bands}
    return [
        *(BiasTerm("ifb_rate", band, band, (signals[band],)) for band in bands if IS_FDMA[band]),
        *(
            BiasTerm("fractional_isb", band, other, (signals[band], signals[other]))
            for band, other in references.items()
            if other != band
        ),
        *(
            BiasTerm("geostationary", band, band, (signals[band],))
            for band in bands
            if system_of_band(band) == BEIDOU
        ),
    ]


class TermColumns(NamedTuple):
    kind: Integers  # the place in TermKind
    band: Integers
    reference: Integers


def columns_of(terms: Sequence[BiasTerm]) -> TermColumns:
    rows = [(get_args(TermKind).index(t.kind), t.band, t.reference) for t in terms]
    return TermColumns(*np.array(rows, np.int64).reshape(-1, 3).T.copy())


class RowLabels(Protocol):
    satellite: Integers
    band: Integers
    rate_design: Vector  # cycles for each m/channel


class HeldRows(NamedTuple):
    """What the held rows are to each bias."""

    measured: Mask
    entered: Mask  # some difference of them, if only together with other biases
    free: Mask  # fractional and in no difference, so that its whole cycles are a matter of choice
    differences: int  # within bands


class BiasDesign:
    """How the biases enter one set of rows: cycles = integer + family's offset + matrix @ biases.

    The rows of a group have the same fractional biases, and so differ by integers and the rate.
    """

    def __init__(self, terms: TermColumns, rows: RowLabels) -> None:
        self.satellite, self.band, self.family = rows.satellite, rows.band, FAMILY[rows.band]
        geostationary = IS_BEIDOU_GEO[rows.satellite]
        self.matrix, self._compared, self._related, self.lacks_reference = _design(
            terms, rows.band, self.family, rows.rate_design, geostationary
        )
        _, first, self.group = distinct(2 * rows.band + geostationary)
        self._is_fractional = terms.kind > 0
        self.group_family = self.family[first]
        self.group_matrix: Matrix = self.matrix[first] * self._is_fractional
        every = np.ones(len(rows.band), np.bool_)
        self.is_checked = _witnesses(self.matrix, self._compared, every) > 1  # by a second row
        # The same rows are asked about in one epoch after another.
        self._measured: dict[bytes, Mask] = {}
        self._held: tuple[bytes, HeldRows] | None = None

    def measured_by(self, rows: Mask) -> Mask:
        """Tell of each bias whether these rows compare its band with its reference."""
        if (key := rows.tobytes()) not in self._measured:
            if len(self._measured) > _REMEMBERED_ROW_SETS:
                self._measured.clear()
            self._measured[key] = _witnesses(self.matrix, self._compared, rows) > 0
        return self._measured[key]

    def of_held(self, rows: Mask) -> HeldRows:
        if self._held is None or self._held[0] != rows.tobytes():
            measured, bands = self.measured_by(rows), self.band[rows].tolist()
            entered = _witnesses(self.matrix, self._related, rows) > 0
            free, differences = self._is_fractional & ~entered, len(bands) - len(set(bands))
            self._held = rows.tobytes(), HeldRows(measured, entered, free, differences)
        return self._held[1]

    def share_of(self, some: Mask, among: Mask) -> Vector:
        """Return the largest share that `some` rows have on either side of each bias."""
        is_own = self.matrix != 0
        sides = 1.0 * np.array([is_own, self._compared & ~is_own])
        return np.asarray(np.maximum(*(some @ sides) / np.maximum(among @ sides, 1)))


@kernel
def _design(
    terms: TermColumns, band: Integers, family: Integers, rate_design: Vector, geostationary: Mask
) -> tuple[Matrix, Mask, Mask, Mask]:
    """Return the matrix, the rows that each bias compares and those of its family, and orphans."""
    shape = len(band), len(terms.kind)
    matrix, orphans = np.zeros(shape), np.zeros(len(band), np.bool_)
    compared, related = np.zeros(shape, np.bool_), np.zeros(shape, np.bool_)
    for k in range(len(terms.kind)):
        has_reference = terms.band[k] == terms.reference[k]
        for row in range(len(band)):
            if band[row] == terms.band[k]:
                matrix[row, k] = (rate_design[row], 1.0, 1.0 * geostationary[row])[terms.kind[k]]
            has_reference |= band[row] == terms.reference[k]
            compared[row, k] = band[row] == terms.band[k] or band[row] == terms.reference[k]
            related[row, k] = family[row] == FAMILY[terms.band[k]]
        for row in range(len(band)):
            orphans[row] |= related[row, k] and not has_reference
    return matrix, compared, related, orphans


@kernel
def _witnesses(matrix: Matrix, compared: Mask, rows: Mask) -> Integers:
    """Count, up to two, how many rows must go for each bias to enter no difference."""
    counts = np.zeros(matrix.shape[1], np.int64)
    for k in range(len(counts)):
        first, second, of_first, of_second, total = np.nan, np.nan, 0, 0, 0
        for row in range(len(rows)):
            if rows[row] and compared[row, k]:
                value, total = matrix[row, k], total + 1
                first = value if total == 1 else first
                second = value if of_second == 0 and value != first else second
                of_first, of_second = of_first + (value == first), of_second + (value == second)
        counts[k] = min(total - max(of_first, of_second), 2)
    return counts
