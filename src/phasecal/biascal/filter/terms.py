"""The biases of a receiver pair as unknowns: which there are, and which phases each one enters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.biascal.bands import FAMILY, IS_FDMA, reference_band, share_frequency
from phasecal.biascal.records.calibration import Bias
from phasecal.compiled import kernel
from phasecal.gnss.signals import BEIDOU, band_name, is_beidou_geo, signal_name, system_of_band

# Makes differ by half a cycle on BeiDou's geostationary satellites, which so have an offset too.
TermKind: TypeAlias = Literal["ifb_rate", "fractional_isb", "geostationary"]


class Scale(NamedTuple):
    """The sizes that matter for one kind of bias, in its own unit."""

    tolerance: float  # a value this far off spoils fixes
    systematic: float  # what no averaging removes; the scatter of data/baselines between sessions
    drift_per_sqrt_h: float


_RATE = Scale(0.004, 0.00015, 0.00005)
_SAME_FREQUENCY = Scale(0.1, 0.005, 0.002)
_CROSS_FREQUENCY = Scale(0.1, 0.015, 0.01)
# Between frequencies a metre of drift between code and phase is up to 0.09 cycle.
_UNREPORTED = Scale(0.1, 0.015, 0.1)


@dataclass(frozen=True, slots=True)
class BiasTerm:
    kind: TermKind
    band: int
    reference: int
    signals: tuple[tuple[int, int], ...]  # the rover's and the base's, of band and reference

    @property
    def crosses_frequencies(self) -> bool:
        return not share_frequency(self.band, self.reference)

    def scale(self, is_reported: bool) -> Scale:
        if not self.crosses_frequencies:
            return _RATE if self.kind == "ifb_rate" else _SAME_FREQUENCY
        return _CROSS_FREQUENCY if is_reported else _UNREPORTED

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


class RowLabels(Protocol):
    satellite: Integers
    band: Integers
    rate_design: Vector  # cycles for each m/channel


class BiasDesign:
    """How the biases enter one set of rows: cycles = integer + family's offset + matrix @ biases.

    The rows of a group have the same fractional biases, and so differ by integers and the rate.
    """

    def __init__(self, terms: Sequence[BiasTerm], rows: RowLabels) -> None:
        geostationary = np.array([is_beidou_geo(each) for each in rows.satellite.tolist()], bool)
        factors = {"ifb_rate": rows.rate_design, "geostationary": geostationary}
        self.satellite, self.band, self.family = rows.satellite, rows.band, FAMILY[rows.band]
        self.matrix: Matrix = np.zeros((len(rows.band), len(terms)))
        self._compared = np.zeros(self.matrix.shape, np.bool_)
        for k, term in enumerate(terms):
            on_band = rows.band == term.band
            self.matrix[:, k] = on_band * factors.get(term.kind, 1.0)
            is_link = term.kind == "fractional_isb"
            self._compared[:, k] = on_band | is_link & (rows.band == term.reference)
        _, first, self.group = np.unique(
            2 * rows.band + geostationary, return_index=True, return_inverse=True
        )
        self.group_family = self.family[first]
        self.group_matrix = self.matrix[first] * [term.kind != "ifb_rate" for term in terms]

    def measured_by(self, rows: Mask) -> Mask:
        """Tell of each bias whether it enters some difference of these rows."""
        return _varies(self.matrix, self._compared, rows)

    def share_of(self, some: Mask, among: Mask) -> Vector:
        """Return the largest share that `some` rows have on either side of each bias."""
        shares = [
            (some @ side) / np.maximum(among @ side, 1)
            for side in (1.0 * (self.matrix != 0), 1.0 * (self._compared & (self.matrix == 0)))
        ]
        return np.asarray(np.maximum(*shares))


@kernel
def _varies(matrix: Matrix, compared: Mask, rows: Mask) -> Mask:
    varies = np.zeros(matrix.shape[1], np.bool_)
    for k in range(len(varies)):
        lowest, highest = np.inf, -np.inf
        for row in range(len(rows)):
            if rows[row] and compared[row, k]:
                lowest, highest = min(lowest, matrix[row, k]), max(highest, matrix[row, k])
        varies[k] = highest > lowest
    return varies
