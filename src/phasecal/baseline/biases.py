"""What a calibration does to each group: the bias it removes and the clock that it then shares."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from phasecal.arrays import Integers, Mask, Matrix, Vector
from phasecal.baseline.session import Rows
from phasecal.biascal.records.calibration import Bias
from phasecal.gnss.signals import CARRIER_HZ, CHANNEL_STEP_HZ, band_id, signal_id

# A calibration comes from minutes of data, whose multipath its own sigma may not cover.
_LEAST_SIGMA = {"ifb_rate": 5e-4, "fractional_isb": 0.03}


@dataclass(frozen=True, slots=True, eq=False)
class AppliedBiases:
    """A calibration laid over rows. What is left of each bias is estimated with the baseline."""

    used: tuple[Bias, ...]
    design: Matrix  # metres of each row for one unit of each bias
    clock_group: Integers  # the group whose clock each row shares
    integer: Mask  # False where an unknown GLONASS bias keeps ambiguities from being whole

    @property
    def correction_m(self) -> Vector:
        return np.asarray(self.design @ [bias.value for bias in self.used])

    @property
    def sigmas(self) -> Vector:
        return np.array([np.hypot(bias.sigma, _LEAST_SIGMA[bias.kind]) for bias in self.used])


def apply_biases(rows: Rows, biases: Iterable[Bias]) -> AppliedBiases:
    """Use each converged bias on the signals that it holds for."""
    used: list[Bias] = []
    columns: list[Matrix] = [np.empty((len(rows), 0))]
    clock_group = rows.group.copy()
    corrected, is_reference = np.zeros((2, len(rows)), dtype=np.bool_)
    for bias, own, reference in _matches(rows, biases):
        if not own.any() or corrected[own].any():
            continue
        if reference is not None:
            if not reference.any() or corrected[reference].any() or is_reference[own].any():
                continue
            clock_group[own] = rows.group[reference][0]
            is_reference |= reference
        used.append(bias)
        columns.append(np.where(own, rows.channel if reference is None else rows.wavelength_m, 0.0))
        corrected |= own
    integer = corrected | (CHANNEL_STEP_HZ[rows.band] == 0)
    return AppliedBiases(tuple(used), np.column_stack(columns), clock_group, integer)


def _matches(rows: Rows, biases: Iterable[Bias]) -> Iterator[tuple[Bias, Mask, Mask | None]]:
    """Yield each usable bias with its rows and those of its reference."""
    for bias in biases:
        if bias.state != "converged":
            continue
        if bias.reference is None:
            yield bias, _rows_of(rows, bias, bias.band, 0), None
        elif CARRIER_HZ[band_id(bias.band)] == CARRIER_HZ[band_id(bias.reference)]:
            yield bias, _rows_of(rows, bias, bias.band, 0), _rows_of(rows, bias, bias.reference, 1)


def _rows_of(rows: Rows, bias: Bias, band: str, place: int) -> Mask:
    """Return the rows of the largest group of a band whose signals the bias names, if it does."""
    fits = (rows.band == band_id(band)) & ~rows.geostationary
    for names, signal in (
        (bias.rover_signals, rows.rover_signal),
        (bias.base_signals, rows.base_signal),
    ):
        if len(names) > place:
            fits &= signal == signal_id(names[place])
    return np.asarray(fits & (rows.group == np.bincount(rows.group[fits], minlength=1).argmax()))
