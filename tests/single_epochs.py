"""Hu's (2021) two experiments: each epoch of a static session solved on its own.

The integers and the position of the whole session are the truth. Every noise model gets the same
observations, so only the weights differ.
"""

import numpy as np

from phasecal.estimation.grouping import members, number_groups
from phasecal.estimation.integer_search import decorrelate
from phasecal.estimation.normal_equations import NormalEquations, without_clocks
from phasecal.gnss.signals import CARRIER_HZ

UPPER_BAND_HZ = 1.5e9  # Hu's L1-B1-E1 case, here with GLONASS L1 too
LARGEST_DOP = 10.0


class SingleEpochs:
    def __init__(self, fit, mask_deg, lowest_hz=0.0):
        phases = fit.problem.phases
        used = (
            np.isfinite(fit.problem.fixed_cycles[phases.arc])
            & (CARRIER_HZ[phases.rows.band] > lowest_hz)
            & (phases.rows.elevation_rad > np.radians(mask_deg))
        )
        self.rows = rows = phases.rows.take(used)
        self._clock = number_groups(rows.group, rows.epoch)
        self._phase_m = fit.error_m[used]
        self._code_m = rows.code_m + rows.direction @ fit.offset_m
        design, _ = without_clocks(rows.direction, self._phase_m, np.ones(len(rows)), self._clock)
        self.epochs = [
            own
            for own in (members(rows.epoch) if len(rows) else [])
            if np.linalg.eigvalsh(design[own].T @ design[own])[0] > LARGEST_DOP**-2
        ]

    def _positions(self, errors_m, variance_m2):
        weight = 1 / variance_m2
        design, errors_m = without_clocks(self.rows.direction, errors_m, weight, self._clock)
        for own in self.epochs:
            yield NormalEquations.of_observations(design[own], errors_m[own], weight[own]).solve()

    def scatter_m(self, noise):
        """Return the three-dimensional scatter of the positions from the fixed phases."""
        positions = self._positions(self._phase_m, noise.variances_m2(self.rows)[1])
        return np.linalg.norm(np.std([each.values for each in positions], axis=0))

    def success_rate(self, noise):
        """Return the share of epochs whose integer least-squares ambiguities are all right."""
        (code_m2, phase_m2), right = noise.variances_m2(self.rows), 0
        for own, position in zip(self.epochs, self._positions(self._code_m, code_m2), strict=True):
            _, first, group = np.unique(self._clock[own], return_index=True, return_inverse=True)
            differencing = np.delete(np.eye(len(own)) - np.eye(len(own))[first[group]], first, 0)
            to_cycles = differencing / self.rows.wavelength_m[own[first[group]]]
            # With one epoch the phases add nothing to the float position.
            geometry = to_cycles @ self.rows.direction[own]
            floats = to_cycles @ self._phase_m[own] - geometry @ position.values
            covariance = to_cycles * phase_m2[own] @ to_cycles.T
            decorrelation = decorrelate(covariance + geometry @ position.covariance @ geometry.T)
            found = decorrelation.search((decorrelation.transform @ floats)[None], 1)
            right += bool(found.complete[0] and not found.integers.any())
        return right / len(self.epochs)
